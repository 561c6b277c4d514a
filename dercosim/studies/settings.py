"""Turns a study's table `scenario` into the settings that override a scenario's keys."""

from typing import Any

from dercosim.scenarios.loading.validation import Document


def dotted_settings(table: Document) -> dict[str, Any]:
    """Flatten nested tables, so that {"time": {"step": "1h"}} becomes {"time.step": "1h"}."""
    settings = {}
    for key, value in table.items():
        if type(value) is dict and value:
            for inner_key, inner_value in dotted_settings(value).items():
                settings[f"{key}.{inner_key}"] = inner_value
        else:
            settings[key] = value
    return settings

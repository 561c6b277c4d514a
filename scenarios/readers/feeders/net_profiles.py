"""The profiles that a net carries in `net.profiles`, in the layout that SimBench gives them."""

from typing import Any

import pandas as pd

from dercosim.scenarios.loading.errors import InvalidInput

# What follows a profile's name in the columns for an element's active and reactive power.
SUFFIXES = {"load": ("_pload", "_qload"), "sgen": ("", ""), "storage": ("_storage", "_storage")}
# Storage and generation use the same names for different profiles, so storage's get a suffix.
_TABLES = {"load": "", "renewables": "", "powerplants": "", "storage": "_storage"}
_STAMP = "%d.%m.%Y %H:%M"


def has_profiles(net: Any) -> bool:
    profiles = net.get("profiles")
    return profiles is not None and len(profiles) > 0


def profile_table(tables: Any) -> pd.DataFrame:
    """Return all the profiles in `net.profiles` side by side, under their stamps as they were written."""
    if not isinstance(tables, dict) or not any(isinstance(tables.get(kind), pd.DataFrame) for kind in _TABLES):
        raise InvalidInput(
            f"its `profiles` has none of SimBench's tables ({', '.join(_TABLES)}); correct it, or delete it"
        )
    parts: list[pd.DataFrame] = []
    for kind, suffix in _TABLES.items():
        table = tables.get(kind)
        if not isinstance(table, pd.DataFrame):
            continue
        values = table.drop(columns="time", errors="ignore")
        if not values.size:
            continue
        stamps = _stamps(kind, table)
        if parts and not stamps.equals(parts[0].index):
            raise InvalidInput(f"its {kind} profiles have other times than the rest; give them all the same")
        try:
            parts.append(values.astype(float).add_suffix(suffix).set_axis(stamps))
        except (TypeError, ValueError):
            raise InvalidInput(f"its {kind} profiles are not all numbers; correct them") from None
    joined = pd.concat(parts, axis=1) if parts else pd.DataFrame(index=pd.DatetimeIndex([]))
    if joined.columns.has_duplicates:
        raise InvalidInput(f"it has two profiles named {joined.columns[joined.columns.duplicated()][0]!r}; rename one")
    return joined


def _stamps(kind: str, table: pd.DataFrame) -> pd.DatetimeIndex:
    """Return the times of a table of profiles, from its column `time` or else from its index."""
    times = pd.Index(table["time"]) if "time" in table else table.index
    if isinstance(times, pd.DatetimeIndex):
        return times
    if not pd.api.types.is_numeric_dtype(times):
        for form in _STAMP, "ISO8601":
            try:
                return pd.DatetimeIndex(pd.to_datetime(times, format=form))
            except (TypeError, ValueError):
                continue
    raise InvalidInput(
        f'its {kind} profiles have no times; give them a column `time` with stamps like "31.01.2016 12:00"'
    )

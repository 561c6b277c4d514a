"""The studies by name. Each is a module with a table `Keys` and a function `conduct`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from dercosim.scenarios.document import override
from dercosim.scenarios.errors import Faults, suggest
from dercosim.scenarios.studies import peak_shaving, unit_commitment
from dercosim.scenarios.studies.common import Findings
from dercosim.scenarios.validation import Document, validated

STUDIES = {"peak-shaving": peak_shaving, "unit-commitment": unit_commitment}


def conduct(name: str, settings: Mapping[str, Any], faults: Faults) -> tuple[Document, Findings]:
    """The keys that were set, and the findings. Raises InputError with these faults and all others."""
    if name not in STUDIES:
        faults.add("", f"there is no such study; {suggest(name, STUDIES)}")
        faults.raise_any()
    document: Document = {}
    override(document, settings, Path.cwd(), faults)
    study = STUDIES[name]
    return document, study.conduct(validated(study.Keys, document, faults, {}), faults)

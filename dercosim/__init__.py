"""Multi-agent co-simulation of distributed energy resources on an AC feeder."""

from importlib import import_module
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dercosim.api import check, init, inspect, plan, report, run, study
    from dercosim.results.folder import Result, load
    from dercosim.results.study import Study
    from dercosim.scenarios.batteries import (
        AaslidPlanner,
        AbugchemPlanner,
        Battery,
        Cell,
        Converter,
        CycleLife,
        FleetBattery,
        LossPlanner,
        ProducerBattery,
        SilvaPlanner,
        TenfenPlanner,
    )
    from dercosim.scenarios.errors import InputError
    from dercosim.scenarios.schema import (
        PV,
        Backup,
        Clearing,
        Coordinator,
        Curtailable,
        Execution,
        Fleet,
        FleetPV,
        FlywheelLog,
        Forecast,
        Generator,
        Market,
        Period,
        Producer,
        Prosumer,
        Scenario,
        Substation,
        Tier,
        Time,
    )
    from dercosim.scenarios.sources import Grid, Series

__version__ = version("dercosim")

# These names are the public interface. Every module is private.
__all__ = [
    "PV",
    "AaslidPlanner",
    "AbugchemPlanner",
    "Backup",
    "Battery",
    "Cell",
    "Clearing",
    "Converter",
    "Coordinator",
    "Curtailable",
    "CycleLife",
    "Execution",
    "Fleet",
    "FleetBattery",
    "FleetPV",
    "FlywheelLog",
    "Forecast",
    "Generator",
    "Grid",
    "InputError",
    "LossPlanner",
    "Market",
    "Period",
    "Producer",
    "ProducerBattery",
    "Prosumer",
    "Result",
    "Scenario",
    "Series",
    "SilvaPlanner",
    "Study",
    "Substation",
    "TenfenPlanner",
    "Tier",
    "Time",
    "check",
    "init",
    "inspect",
    "load",
    "plan",
    "report",
    "run",
    "study",
]
_HOMES = "scenarios.errors", "scenarios.sources", "scenarios.batteries", "scenarios.schema", "results.folder", "api"

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        """Import on first use, as the solvers take seconds."""
        if name not in __all__:
            raise AttributeError(f"module 'dercosim' has no attribute {name!r}")
        modules = (import_module(f"dercosim.{home}") for home in _HOMES)
        return next(getattr(module, name) for module in modules if hasattr(module, name))

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]

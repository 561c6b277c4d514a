"""Multi-agent co-simulation of distributed energy resources on an AC feeder."""

import warnings
from importlib import import_module
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dercosim.api import check, compare, init, inspect, plan, report, run, scale, study, sweep
    from dercosim.outputs import Comparison, Result, Scaling, load
    from dercosim.scenarios.keys.batteries import (
        AaslidPlanner,
        AbugchemPlanner,
        Battery,
        Cell,
        Converter,
        CycleLife,
        FleetBattery,
        LossPlanner,
        OwnPlanner,
        ProducerBattery,
        SilvaPlanner,
        TenfenPlanner,
        WearModel,
    )
    from dercosim.scenarios.keys.channel import Channel, Outage
    from dercosim.scenarios.keys.grid import Feeder, Grid
    from dercosim.scenarios.keys.market import Clearing, Generator, Market, Period
    from dercosim.scenarios.keys.outputs import Audit, Record
    from dercosim.scenarios.keys.plugins import Agent, Connection, Simulator
    from dercosim.scenarios.keys.scenario import Coordinator, Execution, Forecast, Scenario, Time
    from dercosim.scenarios.keys.sites import (
        PV,
        Backup,
        Curtailable,
        Fleet,
        FleetPV,
        FlywheelLog,
        Producer,
        Prosumer,
        Substation,
        Tier,
    )
    from dercosim.scenarios.keys.sources import Series
    from dercosim.scenarios.loading.errors import InputError
    from dercosim.studies.result import Study
    from dercosim.user_world import attach

__version__ = version("dercosim")

# These names are the public interface. So are those of `dercosim.plugins`. Every other module is private.
__all__ = [
    "PV",
    "AaslidPlanner",
    "AbugchemPlanner",
    "Agent",
    "Audit",
    "Backup",
    "Battery",
    "Cell",
    "Channel",
    "Clearing",
    "Comparison",
    "Connection",
    "Converter",
    "Coordinator",
    "Curtailable",
    "CycleLife",
    "Execution",
    "Feeder",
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
    "Outage",
    "OwnPlanner",
    "Period",
    "Producer",
    "ProducerBattery",
    "Prosumer",
    "Record",
    "Result",
    "Scaling",
    "Scenario",
    "Series",
    "SilvaPlanner",
    "Simulator",
    "Study",
    "Substation",
    "TenfenPlanner",
    "Tier",
    "Time",
    "WearModel",
    "attach",
    "check",
    "compare",
    "init",
    "inspect",
    "load",
    "plan",
    "report",
    "run",
    "scale",
    "study",
    "sweep",
]
_KEYS = "sources", "grid", "batteries", "channel", "outputs", "plugins", "market", "sites", "scenario"
_HOMES = "scenarios.loading.errors", *(f"scenarios.keys.{name}" for name in _KEYS), "api", "user_world"

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        """Import on first use, as the solvers take seconds."""
        if name not in __all__:
            raise AttributeError(f"module 'dercosim' has no attribute {name!r}")
        modules = (import_module(f"dercosim.{home}") for home in _HOMES)
        with warnings.catch_warnings():  # the solvers' packages add filters of their own
            return next(getattr(module, name) for module in modules if hasattr(module, name))

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]

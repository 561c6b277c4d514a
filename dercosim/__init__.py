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
    from dercosim.scenarios.keys.fleet_devices import FleetHeatPumps, FleetVehicles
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
    "FleetHeatPumps",
    "FleetPV",
    "FleetVehicles",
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

# The module that each public name is imported from on first use. The imports above say the same to type checkers.
_MODULE_OF = {
    "check": "dercosim.api",
    "compare": "dercosim.api",
    "init": "dercosim.api",
    "inspect": "dercosim.api",
    "plan": "dercosim.api",
    "report": "dercosim.api",
    "run": "dercosim.api",
    "scale": "dercosim.api",
    "study": "dercosim.api",
    "sweep": "dercosim.api",
    "Comparison": "dercosim.outputs",
    "Result": "dercosim.outputs",
    "Scaling": "dercosim.outputs",
    "load": "dercosim.outputs",
    "AaslidPlanner": "dercosim.scenarios.keys.batteries",
    "AbugchemPlanner": "dercosim.scenarios.keys.batteries",
    "Battery": "dercosim.scenarios.keys.batteries",
    "Cell": "dercosim.scenarios.keys.batteries",
    "Converter": "dercosim.scenarios.keys.batteries",
    "CycleLife": "dercosim.scenarios.keys.batteries",
    "FleetBattery": "dercosim.scenarios.keys.batteries",
    "LossPlanner": "dercosim.scenarios.keys.batteries",
    "OwnPlanner": "dercosim.scenarios.keys.batteries",
    "ProducerBattery": "dercosim.scenarios.keys.batteries",
    "SilvaPlanner": "dercosim.scenarios.keys.batteries",
    "TenfenPlanner": "dercosim.scenarios.keys.batteries",
    "WearModel": "dercosim.scenarios.keys.batteries",
    "Channel": "dercosim.scenarios.keys.channel",
    "Outage": "dercosim.scenarios.keys.channel",
    "FleetHeatPumps": "dercosim.scenarios.keys.fleet_devices",
    "FleetVehicles": "dercosim.scenarios.keys.fleet_devices",
    "Feeder": "dercosim.scenarios.keys.grid",
    "Grid": "dercosim.scenarios.keys.grid",
    "Clearing": "dercosim.scenarios.keys.market",
    "Generator": "dercosim.scenarios.keys.market",
    "Market": "dercosim.scenarios.keys.market",
    "Period": "dercosim.scenarios.keys.market",
    "Audit": "dercosim.scenarios.keys.outputs",
    "Record": "dercosim.scenarios.keys.outputs",
    "Agent": "dercosim.scenarios.keys.plugins",
    "Connection": "dercosim.scenarios.keys.plugins",
    "Simulator": "dercosim.scenarios.keys.plugins",
    "Coordinator": "dercosim.scenarios.keys.scenario",
    "Execution": "dercosim.scenarios.keys.scenario",
    "Forecast": "dercosim.scenarios.keys.scenario",
    "Scenario": "dercosim.scenarios.keys.scenario",
    "Time": "dercosim.scenarios.keys.scenario",
    "PV": "dercosim.scenarios.keys.sites",
    "Backup": "dercosim.scenarios.keys.sites",
    "Curtailable": "dercosim.scenarios.keys.sites",
    "Fleet": "dercosim.scenarios.keys.sites",
    "FleetPV": "dercosim.scenarios.keys.sites",
    "FlywheelLog": "dercosim.scenarios.keys.sites",
    "Producer": "dercosim.scenarios.keys.sites",
    "Prosumer": "dercosim.scenarios.keys.sites",
    "Substation": "dercosim.scenarios.keys.sites",
    "Tier": "dercosim.scenarios.keys.sites",
    "Series": "dercosim.scenarios.keys.sources",
    "InputError": "dercosim.scenarios.loading.errors",
    "Study": "dercosim.studies.result",
    "attach": "dercosim.user_world",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        """Import a public name on first use, as the solvers take seconds to import."""
        if name not in _MODULE_OF:
            raise AttributeError(f"module 'dercosim' has no attribute {name!r}")
        with warnings.catch_warnings():  # the solvers' packages add filters of their own
            module = import_module(_MODULE_OF[name])
        return getattr(module, name)

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]

"""All that a user's agent, planner, forecaster or coordinator needs. docs/extending.md explains them."""

from dercosim.agents.contract import Offer, Signal
from dercosim.agents.guests.guard import PluginError
from dercosim.agents.guests.vehicles import Vehicles
from dercosim.agents.protocols import Action, Agent, Forecaster, Horizon, Model, Past, Planner, Store
from dercosim.coordinator.contract import Ask, Coordinator, Disclose, Network, Outcome, Plans, Status, Task, Tell
from dercosim.experiments.conformance import check_agent, check_coordinator

__all__ = [
    "Action",
    "Agent",
    "Ask",
    "Coordinator",
    "Disclose",
    "Forecaster",
    "Horizon",
    "Model",
    "Network",
    "Offer",
    "Outcome",
    "Past",
    "Planner",
    "Plans",
    "PluginError",
    "Signal",
    "Status",
    "Store",
    "Task",
    "Tell",
    "Vehicles",
    "check_agent",
    "check_coordinator",
]

"""All that a user's agent, planner, forecaster or coordinator needs. docs/extending.md explains them."""

from dercosim.agents.contract import Offer, Signal
from dercosim.agents.guests.guard import PluginError
from dercosim.agents.guests.protocols import Action, Agent, Forecaster, Horizon, Model, Past, Planner, Store
from dercosim.agents.guests.vehicles import Vehicles
from dercosim.coordinator.contract import Ask, Network, Plans, Status, Task
from dercosim.coordinator.guest import Coordinator
from dercosim.experiments.conformance import check_agent, check_coordinator

__all__ = [
    "Action",
    "Agent",
    "Ask",
    "Coordinator",
    "Forecaster",
    "Horizon",
    "Model",
    "Network",
    "Offer",
    "Past",
    "Planner",
    "Plans",
    "PluginError",
    "Signal",
    "Status",
    "Store",
    "Task",
    "Vehicles",
    "check_agent",
    "check_coordinator",
]

"""All that a user's agent, planner, forecaster or coordinator needs. docs/extending.md explains them."""

from dercosim.agents.algebra.model import Algebra
from dercosim.agents.contract import Offer, Signal
from dercosim.agents.guests.guard import PluginError
from dercosim.agents.guests.vehicles import Vehicles
from dercosim.agents.planning.balance import stock
from dercosim.agents.planning.premises import Flows, Planner, Premises, SiteHorizon, Store
from dercosim.agents.protocols import Action, Agent, Forecaster, Horizon, Model, Past
from dercosim.coordinator.contract import Ask, Coordinator, Disclose, Network, Outcome, Plans, Status, Task, Tell
from dercosim.experiments.conformance import check_agent, check_coordinator

__all__ = [
    "Action",
    "Agent",
    "Algebra",
    "Ask",
    "Coordinator",
    "Disclose",
    "Flows",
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
    "Premises",
    "Signal",
    "SiteHorizon",
    "Status",
    "Store",
    "Task",
    "Tell",
    "Vehicles",
    "check_agent",
    "check_coordinator",
    "stock",
]

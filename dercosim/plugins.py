"""All that a user's agent, planner, forecaster or coordinator needs. docs/extending.md explains them."""

from dercosim.agents.algebra.model import Algebra
from dercosim.agents.contract import Offer, Schedule, Signal, Statement
from dercosim.agents.guests.guard import PluginError
from dercosim.agents.guests.vehicles import Vehicles
from dercosim.agents.modelled import ModelProblem
from dercosim.agents.planning.balance import stock
from dercosim.agents.planning.premises import Flows, Planner, Premises, SiteHorizon, Store
from dercosim.agents.problem import Problem
from dercosim.agents.protocols import Action, Agent, Forecaster, Horizon, Model, Modelled, Past
from dercosim.coordinator.contract import Ask, Coordinator, Disclose, Network, Outcome, Plans, Status, Task, Tell
from dercosim.experiments.agent_checks import check_agent, check_sites
from dercosim.experiments.coordinator_checks import check_coordinator
from dercosim.scenarios.plugins import built_in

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
    "ModelProblem",
    "Modelled",
    "Network",
    "Offer",
    "Outcome",
    "Past",
    "Planner",
    "Plans",
    "PluginError",
    "Premises",
    "Problem",
    "Schedule",
    "Signal",
    "SiteHorizon",
    "Statement",
    "Status",
    "Store",
    "Task",
    "Tell",
    "Vehicles",
    "built_in",
    "check_agent",
    "check_coordinator",
    "check_sites",
    "stock",
]

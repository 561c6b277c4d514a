"""All that a user's agent, planner, forecaster or coordinator needs. docs/extending.md explains them."""

from dercosim.agents.contract import Offer, Schedule, Signal, Statement
from dercosim.agents.devices.vehicles import Vehicles
from dercosim.agents.optimisation.algebra.model import Algebra
from dercosim.agents.plugin_api import Action, Agent, Forecaster, Horizon, Model, Modelled, Past
from dercosim.agents.plugins.guard import PluginError
from dercosim.agents.plugins.modelled import ModelProblem
from dercosim.agents.problem import Problem
from dercosim.agents.site.general.balance import energy_variable
from dercosim.agents.site.general.premises import BatteryState, Flows, Planner, Premises, SiteHorizon
from dercosim.coordinator.contract import Ask, Coordinator, Disclose, Outcome, Plans, Status, Task, Tell
from dercosim.coordinator.network import Network
from dercosim.scenarios.loading.kinds import built_in
from dercosim.tools.agent_checks import check_agent, check_sites
from dercosim.tools.coordinator_checks import check_coordinator

# These two are also known by the names under which they were first released.
Store = BatteryState
stock = energy_variable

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

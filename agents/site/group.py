"""A group of sites as one object: their data, forecasts, agents, plants and state."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from dercosim.agents.market.auction import Auction, Bid
from dercosim.agents.market.quote import Quote
from dercosim.agents.problem import Problem
from dercosim.agents.site.group_plant import AppliedStep, FedValues, GroupPlant
from dercosim.agents.site.site_agents import SiteAgents
from dercosim.models.checkpointing import Saved
from dercosim.models.site.plant import Reading, SetPoints

# The parts of a group, under whose names a checkpoint has their states.
PROSUMERS = "prosumers"
PRODUCERS = "producers"
PLANTS = "plants"


class AgentsSpec(NamedTuple):
    """How to make the agents of one kind of site in a group."""

    name: str
    rows: slice
    make: Callable[[], SiteAgents]


class SiteGroup:
    """Prosumers, producers and users' agents with their plants. It needs no mosaik, and can be pickled between steps.

    In each control step, it is told to `observe` the last step's reading, to `pose` its problems if there is a
    coordination, and to `apply` set-points. The actual series are the plant's alone. Agents learn them from readings.
    A method that takes `only` acts for all agents, or for those with that name in `agents`.
    """

    def __init__(self, specs: Sequence[AgentsSpec], plant: GroupPlant) -> None:
        self.plant = plant
        self.agents = {spec.name: spec.make() for spec in specs}
        self._specs = specs
        self._rows = {spec.name: spec.rows for spec in specs}

    @property
    def names(self) -> Sequence[str]:
        return self.plant.names

    def observe(self, step: int, reading: Reading, *, only: str | None = None) -> None:
        """Show the agents what the group's meters read in a step that is over."""
        for name, agents in self._chosen(only).items():
            agents.observe(step, reading.take(self._rows[name]))

    def pose(self, step: int, quote: Quote, *, only: str | None = None) -> list[Problem]:
        """The problems of the horizon that begins with a step. They run through the sites in order."""
        return [problem for agents in self._chosen(only).values() for problem in agents.pose(step, quote)]

    def bid(self, auction: Auction, quote: Quote, *, only: str | None = None) -> list[Bid]:
        """The sites' bids in an auction whose gate is closing."""
        return [bid for agents in self._chosen(only).values() for bid in agents.bid(auction, quote)]

    def apply(
        self,
        step: int,
        orders: SetPoints,
        quote: Quote | None = None,
        fed: FedValues | None = None,
        later_orders: SetPoints | None = None,
    ) -> AppliedStep:
        """Have the plants follow one step's set-points. Rows after the group's own are ignored."""
        return self.plant.apply(step, orders.take(slice(len(self.names))), quote, fed or {}, later_orders)

    def drop_warm_starts(self, *, only: str | None = None) -> None:
        """Drop the solvers' warm starts, which `save` leaves out."""
        for agents in self._chosen(only).values():
            agents.drop_warm_starts()

    def save(self) -> Saved:
        """The state, under the keys that a checkpoint has for it. It shares its arrays with the group."""
        return {name: agents.save() for name, agents in self.agents.items()} | {PLANTS: self.plant.save()}

    def restore(self, saved: Saved) -> None:
        for name, agents in self.agents.items():
            agents.restore(saved[name])
        self.plant.restore(saved[PLANTS])

    def __reduce__(self) -> tuple[Any, ...]:
        """Agents hold solvers and views of arrays, which pickling would break, so they are made again and restored."""
        states = {name: agents.save() for name, agents in self.agents.items()}
        return _unpickle, (self._specs, self.plant, states)

    def _chosen(self, only: str | None) -> dict[str, SiteAgents]:
        return self.agents if only is None else {only: self.agents[only]}


def _unpickle(specs: Sequence[AgentsSpec], plant: GroupPlant, states: Saved) -> SiteGroup:
    events = list(plant.event_log.events)
    group = SiteGroup(specs, plant)
    plant.event_log.events = events  # new agents note their first step again
    for name, agents in group.agents.items():
        agents.restore(states[name])
    return group

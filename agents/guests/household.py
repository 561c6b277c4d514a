"""Users' agents as a Problem: alone behind a meter, or with the prosumer whose meter they share."""

from collections.abc import Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import cvxpy as cp
import numpy as np

from dercosim.agents.contract import Offer, Schedule, Solver, Statement
from dercosim.agents.guests.guard import Breach, Guest, Recipe, blaming, checked
from dercosim.agents.owner import Steward
from dercosim.agents.protocols import Action, Agent, Horizon, Model
from dercosim.agents.proximal import MODELLING, ProximalSolver, solve
from dercosim.agents.site import Meter, SiteProblem, one_way
from dercosim.models.arrays import Bools, Floats, Ints
from dercosim.models.clock import Clock
from dercosim.models.plant import SetPoints

_STRAYING = 1e3  # per kWh, from a schedule whose cost is sought


def horizon_of(clock: Clock, step: int, buy: Floats, sell: Floats, series: Mapping[str, Floats]) -> Horizon:
    times, own = clock.times(step, step + len(buy)).tz_convert(clock.zone), {n: v.copy() for n, v in series.items()}
    return Horizon(
        step=step, times=times, hours=clock.hours, import_price=buy.copy(), export_price=sell.copy(), series=own
    )


@dataclass(frozen=True)
class Lodger:
    """An agent as it was when a horizon was posed."""

    label: str
    agent: Agent
    horizon: Horizon

    @cached_property
    def offer(self) -> Offer:
        with blaming(self.label, "rule", self.horizon.step):
            p_kw = checked(self.agent.rule(self.horizon), (len(self.horizon),), "powers")[None]
        with blaming(self.label, "flexible_kw", self.horizon.step):
            sizes = checked([self.agent.flexible_kw, getattr(self.agent, "flexible_kvar", 0)], (2,))
            if sizes[0] <= 0 or sizes[1] < 0:
                raise Breach("must be above 0")
        return Offer(p_kw, 0 * p_kw, sizes[None, :1], sizes[None, 1:], np.array([True]), np.array([False]))

    def statement(self) -> Statement:
        """Without its bill."""
        shape = (len(self.horizon),)
        with blaming(self.label, "state", self.horizon.step):
            if not isinstance(model := self.agent.state(self.horizon), Model):
                raise Breach(f"gave {model!r:.60}; it must give a Model")
            if model.q_kvar is not None and not self.offer.flexible_kvar.any():
                raise Breach("gave q_kvar, so the agent needs a flexible_kvar")
            p_kw, cost = cp.Constant(0) + model.p_kw, cp.Constant(0) + model.cost
            q_kvar = cp.Constant(np.zeros(shape)) if model.q_kvar is None else cp.Constant(0) + model.q_kvar
            if p_kw.shape != shape or q_kvar.shape != shape:
                wrong = q_kvar.shape if p_kw.shape == shape else p_kw.shape
                raise Breach(f"gave a power of the shape {wrong}; it must be {shape}")
            whole = cp.Problem(cp.Minimize(cost), [*model.constraints, p_kw == q_kvar])
            if not whole.is_dcp() or whole.is_mixed_integer():
                raise Breach("gave a model that is not convex; it must follow cvxpy's DCP rules, without integers")
            if any(np.isnan(each.value.sum()) for each in whole.constants()):
                raise Breach("gave a model that holds NaN")
        return Statement(
            cost,
            list(model.constraints),
            p_kw[None],
            q_kvar[None],
            lambda: _schedule(*(np.asarray(e.value)[None] for e in (p_kw, q_kvar))),
        )

    def cost(self, p_kw: Floats) -> float:
        """The least at which it gives this power."""
        with MODELLING:
            own = self.statement()
            model = cp.Problem(cp.Minimize(own.cost + _STRAYING * cp.norm1(own.p_kw[0] - p_kw)), own.constraints)
        solve(model, cp.CLARABEL)
        return float(np.asarray(own.cost.value))


def _schedule(p_kw: Floats, q_kvar: Floats) -> Schedule:
    zero = np.zeros_like(p_kw)
    return Schedule.of(p_kw, q_kvar, zero, zero, SetPoints.of(zero, zero, p_kw, q_kvar), np.zeros(1, dtype=bool))


@dataclass(frozen=True)
class Household:
    hours: float
    buy: Floats
    sell: Floats
    hosts: Sequence[SiteProblem]  # one or none, whose own meter costs nothing
    lodgers: Sequence[Lodger]

    is_whole = True

    def __len__(self) -> int:
        return len(self.hosts) + len(self.lodgers)

    def take(self, rows: slice | Ints) -> Self:
        return self

    def offer(self) -> Offer:
        offer = Offer.stack([*(host.offer() for host in self.hosts), *(lodger.offer for lodger in self.lodgers)])
        return replace(offer, convex=np.full(len(self), (self.sell <= self.buy).all()))

    def statement(self, *, cones: bool = True) -> Statement:
        parts = [*(host.statement(cones=cones) for host in self.hosts), *(each.statement() for each in self.lodgers)]
        p_kw, q_kvar = cp.vstack([part.p_kw for part in parts]), cp.vstack([part.q_kvar for part in parts])
        net_kw, (buy, sell) = cp.sum(p_kw, axis=0), one_way(self.buy, self.sell, self.offer().p_kw.sum(axis=0))
        cost = sum((part.cost for part in parts), self.hours * (sell @ net_kw + (buy - sell) @ cp.pos(net_kw)))
        constraints = [constraint for part in parts for constraint in part.constraints]
        return Statement(cost, constraints, p_kw, q_kvar, lambda: Schedule.stack([part.schedule() for part in parts]))

    def cost(self, schedule: Schedule) -> float:
        net_kw, own_kw = schedule.p_kw.sum(axis=0), schedule.p_kw[len(self.hosts) :]
        bill = self.hours * float(np.where(net_kw > 0, self.buy, self.sell) @ net_kw)
        wear = sum(host.cost(schedule.take(slice(1))) for host in self.hosts)
        return bill + wear + sum(lodger.cost(p_kw) for lodger, p_kw in zip(self.lodgers, own_kw, strict=True))

    def kernel(self) -> Solver:
        return ProximalSolver(self, "clarabel")

    def tightened(self, schedule: Schedule) -> Self:
        return replace(self, hosts=[host.tightened(schedule.take(slice(1))) for host in self.hosts])

    def rule(self) -> Schedule:
        own = [_schedule(lodger.offer.p_kw, lodger.offer.q_kvar) for lodger in self.lodgers]
        others_kw = sum(each.p_kw for each in own)
        hosts = [replace(host, load_kw=host.load_kw + others_kw).rule() for host in self.hosts]
        return Schedule.stack([*(replace(host, p_kw=host.p_kw - others_kw) for host in hosts), *own])


class Device(Guest):
    """A user's agent with its series, which span the clock. It is its own plant."""

    def __init__(self, clock: Clock, recipe: Recipe, series: Mapping[str, Floats]) -> None:
        super().__init__(recipe)
        self._clock, self._series = clock, series

    def lodger(self, step: int, buy: Floats, sell: Floats) -> Lodger:
        with blaming(self.label, "copying it", step):
            return Lodger(self.label, deepcopy(self.own), self._horizon(step, buy, sell))

    def act(self, step: int, buy: Floats, sell: Floats, p_kw: float, q_kvar: float) -> Action:
        with blaming(self.label, "act", step):
            if not isinstance(action := self.own.act(self._horizon(step, buy, sell), p_kw, q_kvar), Action):
                raise Breach(f"gave {action!r:.60}; it must give an Action")
            return Action(**{name: checked(value, (), name).item() for name, value in vars(action).items()})

    def _horizon(self, step: int, buy: Floats, sell: Floats) -> Horizon:
        span = self._clock.span(step, step + len(buy))
        return horizon_of(self._clock, step, buy, sell, {name: values[span] for name, values in self._series.items()})


@dataclass(frozen=True)
class Landlord(Steward):
    """Its last rows are the devices'. A row before them is the prosumer's."""

    rows: slice
    devices: Sequence[Device]

    def pose(self, step: int, standard: SiteProblem, meter: Meter, has_contract: Bools) -> Household:
        buy, sell, host = meter.buy[0], meter.sell[0], standard.take(slice(1))
        unbilled = replace(host, meter=replace(host.meter, buy=0 * host.meter.buy, sell=0 * host.meter.buy))
        lodgers = [device.lodger(step, buy, sell) for device in self.devices]
        return Household(standard.hours, buy, sell, [unbilled] * (len(standard) - len(lodgers)), lodgers)

"""How planners that are not convex answer the rounds of a coordination.

Their discrete choices are first those of their own plan. They choose again, under the signal, ever more rarely, and in
between they answer with what those choices leave free. So the rounds can settle, though not surely at the optimum.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from dercosim.agents.contract import Schedule, Signal, Solver
from dercosim.agents.optimisation.algebra.convex import Decided, Relaxed
from dercosim.agents.optimisation.proximal import ProximalSolver
from dercosim.agents.optimisation.solve import MODELLING
from dercosim.agents.site.general.balance import state_premises
from dercosim.agents.site.general.plan import ConvexFormulation, Plan
from dercosim.agents.site.general.premises import Premises
from dercosim.agents.site.general.search import SmoothSearch, around_battery, asked_plan, mixed_plan, own_plan
from dercosim.models.numerics.arrays import Floats

_SOFTNESS = 0.3  # under the whole pull, a discrete move would seldom pay


class HeuristicResponder:
    def __init__(self, premises: Premises) -> None:
        self._premises, self._round = premises, 0
        self._last_kw: Floats

    def __call__(self, signal: Signal) -> Schedule:
        if signal.breaks_ties:
            return own_plan(self._premises).schedule(self._premises)
        schedule = self._answer(signal)
        self._round, self._last_kw = self._round + 1, schedule.p_kw
        return schedule

    def _answer(self, signal: Signal) -> Schedule:
        raise NotImplementedError

    def _softened(self, signal: Signal, share: float) -> Signal:
        """A weaker pull with the same price at the last plan. It yields most where the coordinator has stiffened."""
        rho_scale = signal.rho_p * self._premises.offer().flexible_kw / self._premises.usual_price
        shares, last_kw = share / np.sqrt(np.maximum(rho_scale, 1)), self._last_kw
        return replace(signal, rho_p=shares * signal.rho_p, target_kw=last_kw + (signal.target_kw - last_kw) / shares)


class ConvexResponder:
    """It is no heuristic: it answers each signal exactly. Only one that can pull hard needs the firm problem."""

    def __init__(self, stated: Callable[[], ConvexFormulation], limit_s: float) -> None:
        self._stated = stated
        self._limit_s = limit_s
        self._solvers: dict[bool, Solver] = {}

    def __call__(self, signal: Signal) -> Schedule:
        if signal.breaks_ties not in self._solvers:
            stated = self._stated() if signal.breaks_ties else self._stated().firm()
            self._solvers[signal.breaks_ties] = ProximalSolver(stated, "clarabel", self._limit_s)
        return self._solvers[signal.breaks_ties](signal)


class MilpResponder(HeuristicResponder):
    def __init__(self, premises: Premises) -> None:
        super().__init__(premises)
        self._decided: Solver | None = None
        self._own_plan: Plan | None = None

    @cached_property
    def _relaxed(self) -> Solver | None:
        with MODELLING:
            state_premises(model := Relaxed(self._premises.steps), self._premises)
        return None if model.has_switches else self._solver(ConvexFormulation(self._premises, Relaxed))

    def _solver(self, stated: ConvexFormulation) -> Solver:
        return ProximalSolver(stated, "clarabel", self._premises.limit_s)

    def _answer(self, signal: Signal) -> Schedule:
        if self._own_plan is None:
            self._own_plan = mixed_plan(self._premises, None)
            self._premises = replace(self._premises, most_missed_kwh=self._own_plan.missed_kwh)
        if not self._decided and self._relaxed and not (schedule := self._relaxed(signal)).loose.any():
            return schedule
        if not self._decided or (self._round >= 4 and self._round.bit_count() == 1):
            plan = self._own_plan
            if self._round:
                plan = mixed_plan(self._premises, (self._softened(signal, _SOFTNESS), self._last_kw))
            self._decided = self._solver(
                ConvexFormulation(self._premises, partial(Decided, choices=plan.choices), plan.gap)
            )
        return self._decided(signal)


class CustomResponder(HeuristicResponder):
    """It has no discrete choices, so it is asked in each round."""

    def _answer(self, signal: Signal) -> Schedule:
        return asked_plan(self._premises, signal).with_reactive_support(self._premises, signal).schedule(self._premises)


class DpResponder(HeuristicResponder):
    _plan: Plan

    def _answer(self, signal: Signal) -> Schedule:
        premises, count = self._premises, self._round
        if count == 0:
            self._plan = asked_plan(premises, None)
        elif count % (1 + count // 10) == 0:
            self._plan = asked_plan(premises, self._softened(signal, _SOFTNESS * np.sqrt(count)))
        plan = around_battery(premises, self._plan.battery_kw, self._plan.path_kwh, signal)
        return plan.with_reactive_support(premises, signal).schedule(premises)


class NlpResponder(HeuristicResponder):
    """It has no discrete choices, so it answers each round in full, from where it ended the last."""

    @cached_property
    def _search(self) -> SmoothSearch:
        return SmoothSearch(self._premises)

    def _answer(self, signal: Signal) -> Schedule:
        return self._search(signal).with_reactive_support(self._premises, signal).schedule(self._premises)

"""How premises answer the rounds of a coordination, with one responder for each family of planners.

Planners that are not convex answer by heuristics. Their discrete choices are first those of their own plan. They choose
again, under the signal, ever more rarely, and in between they optimise only what those choices leave free. So the
rounds can settle, though not surely at the optimum.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from dercosim.agents.contract import Schedule, Signal, Solver
from dercosim.agents.optimisation.algebra.convex import FixedChoiceModel, RelaxedModel
from dercosim.agents.optimisation.proximal import ProximalSolver
from dercosim.agents.optimisation.solve import MODELLING
from dercosim.agents.site.general import holding
from dercosim.agents.site.general.balance import state_premises
from dercosim.agents.site.general.formulation import ConvexFormulation
from dercosim.agents.site.general.plan import Plan
from dercosim.agents.site.general.premises import Premises
from dercosim.agents.site.general.search import (
    NlpSearch,
    ProximalChords,
    custom_plan,
    milp_plan,
    own_plan,
    plan_around_battery,
)
from dercosim.agents.site.outcomes import SiteOutcomes
from dercosim.models.numerics.arrays import Floats

_RHO_SHARE = 0.3  # of the signal's ρ: under the whole proximal term, a discrete move would seldom pay


def responder_for(premises: Premises, outcomes: SiteOutcomes | None = None) -> Solver:
    """Return the responder that answers signals for the premises' family of planners."""
    if holding.needs_held_batteries(premises):
        return HeldBatteryResponder(premises)
    if premises.family == "convex":
        return ConvexResponder(partial(ConvexFormulation.of, premises, outcomes), premises.limit_s)
    by_family = {"mixed": MilpResponder, "own": CustomResponder, "finite": DpResponder, "smooth": NlpResponder}
    return by_family[premises.family](premises)


class ConvexResponder:
    """The responder of convex premises, which answers each signal exactly.

    A signal that only breaks ties is too weak to make the site miss its own limits. Only the others need the limits
    on what may be missed, which take one more solve.
    """

    def __init__(self, formulate: Callable[[], ConvexFormulation], limit_s: float) -> None:
        self._formulate = formulate
        self._limit_s = limit_s
        self._solvers: dict[bool, Solver] = {}  # by whether the signal only breaks ties

    def __call__(self, signal: Signal) -> Schedule:
        if signal.breaks_ties not in self._solvers:
            formulation = self._formulate()
            formulation = formulation.with_load_first() if signal.breaks_ties else formulation.with_miss_limits()
            self._solvers[signal.breaks_ties] = ProximalSolver(formulation, "clarabel", self._limit_s)
        return self._solvers[signal.breaks_ties](signal)


class HeuristicResponder:
    """The base of the responders that are not exact. It counts the rounds, and keeps the last net power.

    A signal that only breaks ties is answered with the premises' own plan, and is no round.
    """

    def __init__(self, premises: Premises) -> None:
        self._premises = premises
        self._round = 0
        self._last_kw: Floats

    def __call__(self, signal: Signal) -> Schedule:
        if signal.breaks_ties:
            return self._own_schedule(signal)
        schedule = self._answer(signal)
        self._round += 1
        self._last_kw = schedule.p_kw
        return schedule

    def _own_schedule(self, tie_break: Signal) -> Schedule:
        """Return the schedule of the premises' own plan."""
        return own_plan(self._premises).schedule(self._premises)

    def _answer(self, signal: Signal) -> Schedule:
        """Return the schedule for one round."""
        raise NotImplementedError

    @property
    def _chooses_again(self) -> bool:
        """Whether this round is one of 4, 8, 16 and so on, counted from 0."""
        return self._round >= 4 and self._round.bit_count() == 1

    def _weaker_signal(self, signal: Signal, share: float) -> Signal:
        """Return a signal with a smaller ρ, and with the same price ρ·(P − target) at the last plan's power P.

            ρ ← s·ρ,   target ← P + (target − P)/s,   s = share/√max(rho_scale, 1)

        `rho_scale` is ρ in units of the usual price over the site's flexibility. So the signal is weakened most where
        the coordinator has raised ρ.
        """
        rho_scale = signal.rho_p * self._premises.offer().flexible_kw / self._premises.usual_price
        shares = share / np.sqrt(np.maximum(rho_scale, 1))
        target_kw = self._last_kw + (signal.target_kw - self._last_kw) / shares
        return replace(signal, rho_p=shares * signal.rho_p, target_kw=target_kw)


class HeldBatteryResponder(HeuristicResponder):
    """The responder of premises in which a planner of one site has more than that at its meter.

    The battery is held to its plan, and all else answers each signal. It is planned again in rounds 4, 8, 16 and so on.
    """

    _rest: Solver

    def _own_schedule(self, tie_break: Signal) -> Schedule:
        return responder_for(holding.with_held_batteries(self._premises))(tie_break)

    def _answer(self, signal: Signal) -> Schedule:
        if self._round == 0:
            self._rest = responder_for(holding.with_held_batteries(self._premises))
        elif self._chooses_again:
            weaker_signal = self._weaker_signal(signal, _RHO_SHARE)
            self._rest = responder_for(holding.with_held_batteries(self._premises, self._last_kw, weaker_signal))
        return self._rest(signal)


class MilpResponder(HeuristicResponder):
    """The responder of mixed-integer premises.

    It answers with the convex relaxation for as long as that is exact. After that it fixes the binaries, and optimises
    only the continuous variables. The MILP chooses the binaries again in rounds 4, 8, 16 and so on, counted from 0.
    While it chooses, the devices are held at their last power.
    """

    def __init__(self, premises: Premises) -> None:
        super().__init__(premises)
        self._fixed_solver: Solver | None = None  # of the problem with its binaries fixed
        self._own_plan: Plan | None = None

    @cached_property
    def _relaxed_solver(self) -> Solver | None:
        """The solver of the relaxation, or None if the model has binaries whose relaxation is seldom exact."""
        with MODELLING:
            model = RelaxedModel(self._premises.steps)
            state_premises(model, self._premises)
        if model.has_switches:
            return None
        return self._solver(ConvexFormulation(premises=self._premises, make_model=RelaxedModel))

    def _solver(self, formulation: ConvexFormulation) -> Solver:
        return ProximalSolver(formulation, "clarabel", self._premises.limit_s)

    def _own_schedule(self, tie_break: Signal) -> Schedule:
        if not self._premises.has_devices:
            return super()._own_schedule(tie_break)
        formulation = holding.formulation_around(self._premises, holding.searched_plan(self._premises))
        return self._solver(formulation.with_load_first())(tie_break)

    def _answer(self, signal: Signal) -> Schedule:
        """Return the relaxation's schedule while it is exact, and then the best one under the latest binaries."""
        if self._own_plan is None:
            self._own_plan = holding.searched_plan(self._premises)
            self._premises = replace(self._premises, most_missed_kwh=self._own_plan.missed_kwh)
        if self._fixed_solver is None and self._relaxed_solver is not None:
            schedule = self._relaxed_solver(signal)
            if not schedule.loose.any():
                return schedule
        if self._fixed_solver is None or self._chooses_again:
            if self._round == 0:
                plan = self._own_plan
            else:
                chords = ProximalChords(signal=self._weaker_signal(signal, _RHO_SHARE), centre_kw=self._last_kw)
                plan = milp_plan(holding.with_held_devices(self._premises, self._last_kw), chords)
            make_model = partial(FixedChoiceModel, choices=plan.choices)
            formulation = ConvexFormulation(premises=self._premises, make_model=make_model, gap=plan.gap)
            self._fixed_solver = self._solver(formulation)
        return self._fixed_solver(signal)


class CustomResponder(HeuristicResponder):
    """The responder of a planner with a method of its own and no discrete choices, which is asked in each round."""

    def _answer(self, signal: Signal) -> Schedule:
        plan = custom_plan(self._premises, signal)
        return plan.with_reactive_support(self._premises, signal).schedule(self._premises)


class DpResponder(HeuristicResponder):
    """The responder of a planner with a few power levels, such as the dynamic programme.

    The battery starts with its own plan. It is planned again in each round up to the tenth, then in every second
    round, then in every third, and so on. The rest of the site is dispatched around the battery in each round.
    """

    _battery_plan: Plan

    def _answer(self, signal: Signal) -> Schedule:
        premises = self._premises
        rounds_between_plans = 1 + self._round // 10
        if self._round == 0:
            self._battery_plan = custom_plan(premises, None)
        elif self._round % rounds_between_plans == 0:
            weaker_signal = self._weaker_signal(signal, _RHO_SHARE * np.sqrt(self._round))
            self._battery_plan = custom_plan(premises, weaker_signal)
        plan = plan_around_battery(premises, self._battery_plan.battery_kw, self._battery_plan.path_kwh, signal)
        return plan.with_reactive_support(premises, signal).schedule(premises)


class NlpResponder(HeuristicResponder):
    """The responder of a smooth planner. It has no discrete choices, so it solves its programme in each round.

    Each solve starts where the last one ended.
    """

    @cached_property
    def _search(self) -> NlpSearch:
        return NlpSearch(self._premises)

    def _answer(self, signal: Signal) -> Schedule:
        plan = self._search.plan(signal)
        return plan.with_reactive_support(self._premises, signal).schedule(self._premises)

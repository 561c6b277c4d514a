"""How each family of planners finds its plan, with or without the proximal term of a signal."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dercosim.agents.contract import Signal
from dercosim.agents.optimisation.algebra.convex import CvxpyModel, RelaxedModel
from dercosim.agents.optimisation.algebra.ipopt import IPOPT, IpoptModel
from dercosim.agents.optimisation.algebra.model import NEGLIGIBLE, Algebra
from dercosim.agents.optimisation.algebra.scip import ScipModel
from dercosim.agents.optimisation.solve import MODELLING
from dercosim.agents.site.general.balance import dispatch, state_premises
from dercosim.agents.site.general.plan import Plan
from dercosim.agents.site.general.premises import FAMILIES_WITH_PLAN, BatteryState, Flows, Premises, SiteHorizon
from dercosim.models.battery.parameters import Batteries
from dercosim.models.numerics.arrays import Floats

_CHORD_POINTS = np.array([-3, -1, -0.4, -0.1, 0, 0.1, 0.4, 1, 3])[:, None]  # times a site's flexibility


def own_plan(premises: Premises) -> Plan:
    """Return the plan that premises make without any signal, or raise SolveError if their solver finds none."""
    if premises.family == "smooth":
        return NlpSearch(premises).plan(None)
    if premises.family in FAMILIES_WITH_PLAN:
        return custom_plan(premises, None)
    return milp_plan(premises, None)


class ProximalChords(NamedTuple):
    """A signal's proximal term as chords around given net powers, which keeps a mixed-integer programme linear."""

    signal: Signal
    centre_kw: Floats  # shape (assets, steps)

    def spend(self, model: Algebra, premises: Premises, flows: list[Flows]) -> None:
        """Add the chords of hours·ρ/2·(P − target)² to a model's cost, for each asset that can move."""
        flexible_kw = premises.offer().flexible_kw
        for row in np.flatnonzero(flexible_kw):
            points_kw = self.centre_kw[row] + flexible_kw[row] * _CHORD_POINTS
            costs_per_hour = self.signal.rho_p[row] / 2 * (points_kw - self.signal.target_kw[row]) ** 2
            above_least = costs_per_hour - costs_per_hour.min(axis=0)
            model.spend_on_chords(premises.hours, flows[row].p_kw, points_kw, above_least)


def milp_plan(premises: Premises, chords: ProximalChords | None) -> Plan:
    """Return the best plan of premises that are mixed-integer or convex.

    The relaxation is solved first, unless it has binaries whose relaxation is seldom exact. If it is not exact, HiGHS
    searches a linear model, and SCIP one with squares or curves.
    """

    def state(model: Algebra) -> list[Flows]:
        with MODELLING:
            flows = state_premises(model, premises)
            if chords is not None:
                chords.spend(model, premises, flows)
        return flows

    def solve(model: Algebra, flows: list[Flows]) -> Plan:
        gap = model.minimise(premises.typical_step_cost, premises.limit_s)
        return Plan.read(model, premises, flows, gap)

    relaxation = RelaxedModel(premises.steps)
    relaxed_flows = state(relaxation)
    if not relaxation.has_switches:
        plan = solve(relaxation, relaxed_flows)
        if plan.is_exact or not plan.choices:
            return plan
    needs_scip = relaxation.has_squares or relaxation.has_curves
    exact_model = ScipModel(premises.steps) if needs_scip else CvxpyModel(premises.steps)
    exact_flows = state(exact_model)
    return solve(exact_model, exact_flows)


def custom_plan(premises: Premises, signal: Signal | None) -> Plan:
    """Return the plan of a single asset whose planner has a method of its own."""
    (asset,) = premises.assets
    assert asset.storage
    battery, planner = asset.storage
    outcomes = [(premises, signal)]
    if premises.errors_kw is not None:
        outcomes = [_with_error(premises, signal, error_kw) for error_kw in premises.errors_kw]

    def step_costs(battery_kw: Floats) -> Floats:
        rows_kw = np.reshape(battery_kw, (-1, premises.steps))
        wear_per_hour = battery.wear_per_kwh * np.maximum(-rows_kw, 0) + battery.wear_per_kw2h * rows_kw**2
        supply_costs = sum(dispatch(outcome, rows_kw, its_signal).cost for outcome, its_signal in outcomes)
        costs = supply_costs / len(outcomes) + premises.hours * wear_per_hour
        return np.reshape(costs, np.shape(battery_kw))

    # The planner may be a user's, so it is given copies.
    horizon = SiteHorizon(
        step=premises.first,
        times=premises.times,
        hours=float(premises.hours[0]),
        import_price=premises.buy.copy(),
        export_price=premises.sell.copy(),
        series={"load_kw": asset.load_kw + asset.other_kw, "available_kw": asset.available_kw.copy()},
        costs=step_costs,
        miss_price=premises.miss_price,
        end_value=premises.end_value,
    )
    if signal:
        target_kw = signal.target_kw[0] - premises.idle_kw[0]
        rho = signal.rho_p[0].copy()
    else:
        target_kw = np.zeros(premises.steps)
        rho = np.zeros(premises.steps)

    answer = planner.plan(horizon, battery, target_kw, rho)
    wanted_kw = np.atleast_2d(answer)[0]
    allowed_kw = np.clip(wanted_kw, *asset.battery_range_kw)
    if answer.ndim == 2 and np.abs(wanted_kw - allowed_kw).max() <= NEGLIGIBLE * battery.power_kw:
        battery_kw, after_kwh = answer
    else:
        battery_kw, after_kwh = follow_with_linear_losses(battery, allowed_kw, horizon.hours)
    path_kwh = np.append(battery.energy_kwh, after_kwh)
    return plan_around_battery(premises, battery_kw[None], path_kwh[None], signal)


def _with_error(premises: Premises, signal: Signal | None, error_kw: Floats) -> tuple[Premises, Signal | None]:
    """Return a single asset's premises in one outcome, and the signal, which still pulls on the expected power."""
    (asset,) = premises.assets
    outcome = replace(premises, assets=(replace(asset, load_kw=asset.load_kw + error_kw),))
    return outcome, replace(signal, target_kw=signal.target_kw + error_kw) if signal else None


def follow_with_linear_losses(battery: BatteryState, wanted_kw: Floats, hours: float) -> tuple[Floats, Floats]:
    """Return the power in each step and the energy after it, of a battery that follows a plan as far as it can."""
    linear_battery = Batteries(
        capacity_kwh=np.array(battery.capacity_kwh),
        power_kw=np.array(battery.power_kw),
        min_kwh=np.array(battery.min_kwh),
        max_kwh=np.array(battery.max_kwh),
        initial_kwh=np.array(battery.energy_kwh),
        final_kwh=np.array(battery.final_kwh),
        charge_efficiency=np.array(battery.charge_efficiency),
        discharge_efficiency=np.array(battery.discharge_efficiency),
        wear_per_kwh=np.array(battery.wear_per_kwh),
        wear_per_kw2h=np.array(battery.wear_per_kw2h),
        charge_share=np.array(battery.charge_share),
        discharge_share=np.array(battery.discharge_share),
        self_discharge_per_h=np.array(0.0),
    )
    battery_kw = np.empty(len(wanted_kw))
    after_kwh = np.empty(len(wanted_kw))
    energy_kwh = linear_battery.initial_kwh
    for t in range(len(wanted_kw)):
        power_kw = linear_battery.clip_kw(wanted_kw[t], energy_kwh, hours)
        energy_kwh = energy_kwh + hours * linear_battery.stored_kw(power_kw)
        battery_kw[t] = power_kw
        after_kwh[t] = energy_kwh
    return battery_kw, after_kwh


def plan_around_battery(premises: Premises, battery_kw: Floats, path_kwh: Floats, signal: Signal | None) -> Plan:
    """Return the best plan of a single asset whose battery's power and energy are given."""
    supplies = dispatch(premises, battery_kw, signal)
    zero = np.zeros_like(battery_kw)
    return Plan(
        pv_kw=supplies.pv_kw,
        battery_kw=battery_kw,
        served=np.ones_like(battery_kw),
        unserved_kw=supplies.unserved_kw,
        backup_kw=supplies.backup_kw,
        pv_kvar=zero,
        battery_kvar=zero,
        path_kwh=path_kwh,
        held_kw=premises.assets[0].other_kw[None],
    )


class NlpSearch:
    """The non-linear programme of a single asset, on the planner's own steps, which may merge several control steps.

    A signal's proximal term enters as hours·(ρ/2·P² − ρ·target·P). Its two coefficients are parameters, so the
    programme is compiled only once.
    """

    def __init__(self, premises: Premises) -> None:
        (planner,) = premises.planners
        self._premises = premises
        self._starts = planner.starts(premises)
        self._lengths = np.diff(self._starts, append=premises.steps)  # of the merged steps, in control steps
        exports_when_idle = premises.idle_kw[0] < premises.contract_kw
        self._merged = premises.with_meter_directions(exports_when_idle).with_merged_steps(self._starts)
        self._rho = np.zeros(self._merged.steps)
        self._rho_times_target = np.zeros(self._merged.steps)
        with IPOPT:
            self._model = IpoptModel(self._merged.steps)
            self._flows = state_premises(self._model, self._merged)
            p_kw = self._flows[0].p_kw
            quadratic_term = self._model.parameter(self._rho) / 2 * p_kw**2
            linear_term = self._model.parameter(self._rho_times_target) * p_kw
            self._model.spend(self._merged.hours, quadratic_term - linear_term)

    def plan(self, signal: Signal | None) -> Plan:
        """Return a locally optimal plan on the control steps. The search starts where the last one ended."""
        merged = self._merged
        if signal:
            # Each control step's net power lies off its merged step's mean as it would when idle.
            target_kw = signal.target_kw[0] - self._premises.idle_kw[0] + merged.idle_kw[0].repeat(self._lengths)
            self._rho[:] = np.add.reduceat(signal.rho_p[0], self._starts) / self._lengths
            self._rho_times_target[:] = np.add.reduceat(signal.rho_p[0] * target_kw, self._starts) / self._lengths
        with IPOPT:
            gap = self._model.minimise(merged.typical_step_cost, merged.limit_s)
            plan = Plan.read(self._model, merged, self._flows, gap)
        return self._on_control_steps(plan)

    def _on_control_steps(self, plan: Plan) -> Plan:
        """Return a plan that was made on the merged steps, spread over the control steps.

        Powers are held, PV keeps its share of what is available, and the stored energy is interpolated.
        """

        def hold(values: Floats) -> Floats:
            return values.repeat(self._lengths, axis=1)

        steps = self._premises.steps
        available_kw = self._merged.assets[0].available_kw
        pv_share = np.divide(plan.pv_kw, available_kw, out=np.ones_like(plan.pv_kw), where=available_kw > 0)
        path_kwh = np.interp(np.arange(steps + 1), [*self._starts, steps], plan.path_kwh[0])
        return replace(
            plan,
            pv_kw=hold(pv_share) * self._premises.assets[0].available_kw,
            battery_kw=hold(plan.battery_kw),
            served=hold(plan.served),
            unserved_kw=hold(plan.unserved_kw),
            backup_kw=hold(plan.backup_kw),
            pv_kvar=hold(plan.pv_kvar),
            battery_kvar=hold(plan.battery_kvar),
            path_kwh=path_kwh[None],
            held_kw=self._premises.assets[0].other_kw[None],
        )

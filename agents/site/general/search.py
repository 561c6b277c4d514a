"""How each family of planner finds its plan, with or without the pull of a signal."""

from dataclasses import fields, replace

import numpy as np

from dercosim.agents.contract import Signal
from dercosim.agents.optimisation.algebra.convex import CvxpyModel, Relaxed
from dercosim.agents.optimisation.algebra.ipopt import IPOPT, IpoptModel
from dercosim.agents.optimisation.algebra.model import Algebra
from dercosim.agents.optimisation.algebra.scip import ScipModel
from dercosim.agents.optimisation.solve import MODELLING
from dercosim.agents.site.general.balance import dispatch, state_premises
from dercosim.agents.site.general.plan import Plan
from dercosim.agents.site.general.premises import PLANNING, BatteryState, Flows, Premises, SiteHorizon
from dercosim.models.battery.parameters import Batteries
from dercosim.models.numerics.arrays import Floats

_PULL_POINTS = np.array([-3, -1, -0.4, -0.1, 0, 0.1, 0.4, 1, 3])[:, None]  # times a site's flexibility


def own_plan(premises: Premises) -> Plan:
    """The plan that no one pulls on. Raises SolveError."""
    if premises.family == "smooth":
        return SmoothSearch(premises)(None)
    return asked_plan(premises, None) if premises.family in PLANNING else mixed_plan(premises, None)


def mixed_plan(premises: Premises, pull: tuple[Signal, Floats] | None) -> Plan:
    """The relaxation goes first, where it is often exact. A pull is taken as chords around given net powers."""

    def stated(model: Algebra) -> list[Flows]:
        with MODELLING:
            flows = state_premises(model, premises)
            if pull:
                signal, flexible_kw = pull[0], premises.offer().flexible_kw
                for row in np.flatnonzero(flexible_kw):
                    points_kw = pull[1][row] + flexible_kw[row] * _PULL_POINTS
                    rates = signal.rho_p[row] / 2 * (points_kw - signal.target_kw[row]) ** 2
                    model.spend_on_chords(premises.hours, flows[row].p_kw, points_kw, rates - rates.min(axis=0))
            return flows

    def solved(model: Algebra, flows: list[Flows]) -> Plan:
        return Plan.read(model, premises, flows, model.minimise(premises.unit, premises.limit_s))

    flows = stated(relaxed := Relaxed(premises.steps))
    if not relaxed.has_switches and ((plan := solved(relaxed, flows)).is_exact or not plan.choices):
        return plan
    model = (ScipModel if relaxed.has_squares or relaxed.has_curves else CvxpyModel)(premises.steps)
    return solved(model, stated(model))


def asked_plan(premises: Premises, signal: Signal | None) -> Plan:
    """The plan of a single asset whose planner has a method of its own."""
    (asset,) = premises.assets
    assert asset.storage
    (battery, planner), steps = asset.storage, premises.steps

    def costs(battery_kw: Floats) -> Floats:
        rows_kw = np.reshape(battery_kw, (-1, steps))
        wear = battery.wear_per_kwh * np.maximum(-rows_kw, 0) + battery.wear_per_kw2h * rows_kw**2
        return np.reshape(dispatch(premises, rows_kw, signal).cost + premises.hours * wear, np.shape(battery_kw))

    horizon = SiteHorizon(
        step=premises.first,
        times=premises.times,
        hours=float(premises.hours[0]),
        import_price=premises.buy.copy(),
        export_price=premises.sell.copy(),
        series={"load_kw": asset.load_kw.copy(), "available_kw": asset.available_kw.copy()},
        costs=costs,
        miss_price=premises.miss_price,
        end_value=premises.end_value,
    )
    pull = (signal.target_kw[0] - premises.idle_kw[0], signal.rho_p[0].copy()) if signal else np.zeros((2, steps))
    planned = planner.plan(horizon, battery, *pull)
    battery_kw, after_kwh = planned if planned.ndim == 2 else _followed(battery, planned, horizon.hours)
    return around_battery(premises, battery_kw[None], np.append(battery.energy_kwh, after_kwh)[None], signal)


def _followed(battery: BatteryState, wanted_kw: Floats, hours: float) -> Floats:
    """The power and the energy of a battery with linear losses that follows a plan as far as it can."""
    sizes = battery._asdict() | {"initial_kwh": battery.energy_kwh}
    linear, rows = Batteries(**{field.name: np.array(sizes[field.name]) for field in fields(Batteries)}), []
    energy_kwh = linear.initial_kwh
    for kw in wanted_kw:
        power_kw = linear.clip_kw(kw, energy_kwh, hours)
        rows.append((power_kw, energy_kwh := energy_kwh + hours * linear.stored_kw(power_kw)))
    return np.transpose(rows)


def around_battery(premises: Premises, battery_kw: Floats, path_kwh: Floats, signal: Signal | None) -> Plan:
    """The best plan of a single asset whose battery's is given."""
    best, zero = dispatch(premises, battery_kw, signal), np.zeros_like(battery_kw)
    return Plan(best.pv_kw, battery_kw, zero + 1, best.unserved_kw, best.backup_kw, zero, zero, path_kwh)


class SmoothSearch:
    """The non-linear programme of a single asset, on the planner's own steps."""

    def __init__(self, premises: Premises) -> None:
        (planner,) = premises.planners
        self._premises, self._starts = premises, planner.starts(premises)
        self._merged = merged = premises.one_way(premises.idle_kw[0] < premises.contract_kw).merged(self._starts)
        self._rho, self._pull = np.zeros((2, merged.steps))
        with IPOPT:
            self._model = model = IpoptModel(merged.steps)
            self._flows = state_premises(model, merged)
            p_kw = self._flows[0].p_kw
            model.spend(merged.hours, model.parameter(self._rho) / 2 * p_kw**2 - model.parameter(self._pull) * p_kw)

    def __call__(self, signal: Signal | None) -> Plan:
        premises, merged, starts = self._premises, self._merged, self._starts
        counts = np.diff(starts, append=premises.steps)
        if signal:  # each control step's net power lies off its longer step's mean as it would when idle
            target_kw = signal.target_kw[0] - premises.idle_kw[0] + merged.idle_kw[0].repeat(counts)
            self._rho[:] = np.add.reduceat(signal.rho_p[0], starts) / counts
            self._pull[:] = np.add.reduceat(signal.rho_p[0] * target_kw, starts) / counts
        with IPOPT:
            plan = Plan.read(self._model, merged, self._flows, self._model.minimise(merged.unit, merged.limit_s))
        available_kw = merged.assets[0].available_kw
        used = np.divide(plan.pv_kw, available_kw, out=np.ones_like(plan.pv_kw), where=available_kw > 0)
        held = ("battery_kw", "served", "unserved_kw", "backup_kw", "pv_kvar", "battery_kvar")
        return replace(
            plan,
            pv_kw=used.repeat(counts, axis=1) * premises.assets[0].available_kw,
            path_kwh=np.interp(np.arange(premises.steps + 1), [*starts, premises.steps], plan.path_kwh[0])[None],
            **{name: getattr(plan, name).repeat(counts, axis=1) for name in held},
        )

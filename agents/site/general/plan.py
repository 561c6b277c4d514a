"""A plan for premises, and their statement in cvxpy."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Self

import cvxpy as cp
import numpy as np

from dercosim.agents.contract import Offer, Schedule, Signal, Statement
from dercosim.agents.optimisation.algebra.convex import CvxpyModel
from dercosim.agents.optimisation.algebra.model import NEGLIGIBLE, Algebra, Choices
from dercosim.agents.optimisation.solve import MODELLING
from dercosim.agents.site.general.balance import state_premises
from dercosim.agents.site.general.premises import Flows, Premises
from dercosim.agents.site.standard import pv_cap_kw, state_inverter
from dercosim.models.numerics.arrays import Floats
from dercosim.models.site.inverter import Inverters
from dercosim.models.site.plant import SetPoints


@dataclass(frozen=True)
class Plan:
    """Arrays have the shape (assets, steps)."""

    pv_kw: Floats
    battery_kw: Floats
    served: Floats
    unserved_kw: Floats
    backup_kw: Floats
    pv_kvar: Floats
    battery_kvar: Floats
    path_kwh: Floats  # one longer: before the first step, and after each
    is_exact: bool = True
    cost: float = np.nan  # as its planner reckons it
    gap: float = 0.0
    choices: Choices = field(default_factory=dict)
    missed_kwh: Mapping[str, float] = field(default_factory=dict)  # of the site's own limits and targets, by kind

    @classmethod
    def read(cls, model: Algebra, premises: Premises, flows: list[Flows], gap: float = 0.0) -> Self:
        def rows(name: str) -> Floats:
            return np.array([model.value(getattr(each, name)) for each in flows])

        paths_kwh = [
            a.storage[1].energy_kwh(a.storage[0], model.value(own.path)) if a.storage else np.zeros(model.steps + 1)
            for a, own in zip(premises.assets, flows, strict=True)
        ]
        rated_kw = np.array([[asset.power_kw] for asset in premises.assets])
        unserved_kw, backup_kw = (
            np.where(kw > NEGLIGIBLE**1.5 * premises.size_kw, kw, 0) for kw in map(rows, ("unserved_kw", "backup_kw"))
        )
        return cls(
            np.clip(rows("pv_kw"), 0, [asset.available_kw for asset in premises.assets]),
            np.clip(rows("battery_kw"), -rated_kw, rated_kw),
            rows("served").round(),
            unserved_kw,
            backup_kw,
            rows("pv_kvar"),
            rows("battery_kvar"),
            np.array(paths_kwh),
            model.is_exact,
            model.value(model.cost).item(),
            gap,
            model.choices(),
            model.missed(),
        )

    def with_reactive_support(self, premises: Premises, signal: Signal) -> Self:
        """With the reactive power that a signal asks for, as far as it fits beside the active power."""
        pv, battery = _inverters(premises)
        rooms_kvar = np.array([pv.headroom_kvar(self.pv_kw), battery.headroom_kvar(self.battery_kw)])
        wanted_kvar, room_kvar = signal.target_kvar - [a.load_kvar for a in premises.assets], rooms_kvar.sum(axis=0)
        share = np.divide(wanted_kvar, room_kvar, out=np.zeros_like(room_kvar), where=room_kvar > 0).clip(-1, 1)
        return replace(self, pv_kvar=share * rooms_kvar[0], battery_kvar=share * rooms_kvar[1])

    def schedule(self, premises: Premises) -> Schedule:
        assets, (pv, battery) = premises.assets, _inverters(premises)
        loads = ([getattr(asset, name) for asset in assets] for name in ("load_kw", "load_kvar", "available_kw"))
        load_kw, load_kvar, available_kw = map(np.array, loads)
        on = np.where(load_kw > 0, self.served, 1)
        pv_kvar = pv.clip_kvar(self.pv_kw, self.pv_kvar)
        battery_kvar = battery.clip_kvar(self.battery_kw, self.battery_kvar)
        orders = SetPoints.of(pv_cap_kw(self.pv_kw, available_kw, pv), pv_kvar, self.battery_kw, battery_kvar)
        targets_kwh = [
            a.storage[0].final_kwh - 10 * NEGLIGIBLE * a.storage[0].capacity_kwh if a.storage else 0 for a in assets
        ]
        return Schedule(
            p_kw=on * load_kw - self.unserved_kw - self.backup_kw - self.pv_kw + self.battery_kw,
            q_kvar=on * load_kvar + pv_kvar + battery_kvar,
            pv_kw=self.pv_kw,
            energy_kwh=self.path_kwh[:, 1:],
            orders=replace(orders, shed=1 - self.served, unserved_kw=self.unserved_kw, backup_kw=self.backup_kw),
            loose=np.full(len(assets), not self.is_exact),
            gap=np.full(len(assets), self.gap),
            short=self.path_kwh[:, -1] < targets_kwh,
        )


def _inverters(premises: Premises) -> tuple[Inverters, Inverters]:
    assets = premises.assets
    return Inverters.stack([a.pv_inverter for a in assets]), Inverters.stack([a.battery_inverter for a in assets])


@dataclass(frozen=True)
class ConvexFormulation:
    """Premises as a convex problem, with the inverters' circles."""

    premises: Premises
    model: Callable[[int], CvxpyModel]
    gap: float = 0.0  # of the search that made the model's choices

    def offer(self) -> Offer:
        return self.premises.offer()

    def firm(self) -> Self:
        """The same problem, in which no price can make the site miss more of its own limits than it would alone."""
        premises = self.premises
        with MODELLING:
            model = self.model(premises.steps)
            state_premises(model, premises)
        if not model.missed_kwh:
            return self
        model.minimise(premises.unit, premises.limit_s)
        return replace(self, premises=replace(premises, most_missed_kwh=model.missed()))

    def statement(self, *, cones: bool = True) -> Statement:
        premises, model = self.premises, self.model(self.premises.steps)
        flows, q_kvar = state_premises(model, premises), []
        for asset, own in zip(premises.assets, flows, strict=True):
            inverters = {
                "pv": (asset.pv_inverter, asset.available_kw),
                "battery": (asset.battery_inverter, asset.power_kw),
            }
            for device, (inverter, reach_kw) in inverters.items():
                if inverter.max_kvar.any():
                    power_kw = cp.vstack([getattr(own, f"{device}_kw")])
                    kvar, limits = state_inverter(inverter, power_kw, reach_kw + np.zeros(power_kw.shape), cones)
                    model.require(*limits)
                    if own.dictated.any():
                        model.require((kvar[0] - getattr(own, f"{device}_kvar"))[own.dictated] == 0)
                    setattr(own, f"{device}_kvar", kvar[0])
            on = model.times(asset.load_kw > 0, own.served - 1) + 1
            q_kvar.append(model.times(asset.load_kvar, on) + own.pv_kvar + own.battery_kvar)

        def schedule() -> Schedule:
            return Plan.read(model, premises, flows, self.gap).schedule(premises)

        hours, p_kw = float(premises.hours[0]), cp.vstack([each.p_kw for each in flows])
        return Statement(hours, model.cost, model.constraints, p_kw, cp.vstack(q_kvar), schedule)

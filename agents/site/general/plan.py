"""A plan for premises: how it is read from a solved model, and turned into a schedule."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from dercosim.agents.contract import Schedule, Signal
from dercosim.agents.optimisation.algebra.model import NEGLIGIBLE, Algebra, Choices
from dercosim.agents.site.general.premises import Asset, Flows, Premises
from dercosim.agents.site.pv_battery import pv_cap_kw
from dercosim.models.numerics.arrays import Floats
from dercosim.models.site.inverter import Inverters
from dercosim.models.site.plant import SetPoints


@dataclass(frozen=True)
class Plan:
    """The planned use of every device behind one meter. Arrays have the shape (assets, steps)."""

    pv_kw: Floats
    battery_kw: Floats
    served: Floats  # 0 where a load is switched off, else 1
    unserved_kw: Floats
    backup_kw: Floats
    pv_kvar: Floats
    battery_kvar: Floats
    path_kwh: Floats  # one longer: before the first step, and after each
    held_kw: Floats | float = 0.0  # of devices or other sites, which the plan took as given
    is_exact: bool = True  # no relaxation in its model was slack
    cost: float = np.nan  # as its planner reckons it
    gap: float = 0.0  # that the time limit left
    choices: Choices = field(default_factory=dict)
    missed_kwh: Mapping[str, float] = field(default_factory=dict)  # of the site's own limits and targets, by kind

    @classmethod
    def read(cls, model: Algebra, premises: Premises, flows: list[Flows], gap: float = 0.0) -> Self:
        """Return the plan in a solved model, without the solver's rounding around bounds and binaries."""

        def values(name: str) -> Floats:
            return np.array([model.value(getattr(asset_flows, name)) for asset_flows in flows])

        def without_rounding(power_kw: Floats) -> Floats:
            return np.where(power_kw > NEGLIGIBLE**1.5 * premises.size_kw, power_kw, 0)

        assets = premises.assets
        paths_kwh = [
            _read_path_kwh(model, asset, asset_flows) for asset, asset_flows in zip(assets, flows, strict=True)
        ]
        lowest_kw, highest_kw = np.stack([asset.battery_range_kw for asset in assets], axis=1)
        return cls(
            pv_kw=np.clip(values("pv_kw"), 0, [asset.available_kw for asset in assets]),
            battery_kw=np.clip(values("battery_kw"), lowest_kw, highest_kw),
            served=values("served").round(),
            unserved_kw=without_rounding(values("unserved_kw")),
            backup_kw=without_rounding(values("backup_kw")),
            pv_kvar=values("pv_kvar"),
            battery_kvar=values("battery_kvar"),
            path_kwh=np.array(paths_kwh),
            held_kw=np.array([np.zeros(model.steps) if asset.held_kw is None else asset.held_kw for asset in assets]),
            is_exact=model.is_exact,
            cost=model.value(model.cost).item(),
            gap=gap,
            choices=model.choices(),
            missed_kwh=model.missed(),
        )

    def with_reactive_support(self, premises: Premises, signal: Signal) -> Self:
        """Return the plan with the reactive power that a signal asks for, as far as it fits beside the active power.

        An asset's two inverters each give the same share of their headroom.
        """
        pv_inverters, battery_inverters = _inverters(premises)
        pv_room_kvar = pv_inverters.headroom_kvar(self.pv_kw)
        battery_room_kvar = battery_inverters.headroom_kvar(self.battery_kw)
        room_kvar = pv_room_kvar + battery_room_kvar
        wanted_kvar = signal.target_kvar - [asset.load_kvar for asset in premises.assets]
        share = np.divide(wanted_kvar, room_kvar, out=np.zeros_like(room_kvar), where=room_kvar > 0).clip(-1, 1)
        return replace(self, pv_kvar=share * pv_room_kvar, battery_kvar=share * battery_room_kvar)

    def schedule(self, premises: Premises) -> Schedule:
        """Return the net powers and the devices' set-points that carry out the plan."""
        assets = premises.assets
        load_kw = np.array([asset.load_kw for asset in assets])
        load_kvar = np.array([asset.load_kvar for asset in assets])
        available_kw = np.array([asset.available_kw for asset in assets])
        on = np.where(load_kw > 0, self.served, 1)  # a negative load is never shed
        pv_inverters, battery_inverters = _inverters(premises)
        pv_kvar = pv_inverters.clip_kvar(self.pv_kw, self.pv_kvar)
        battery_kvar = battery_inverters.clip_kvar(self.battery_kw, self.battery_kvar)
        orders = SetPoints.of(
            pv_cap_kw=pv_cap_kw(self.pv_kw, available_kw, pv_inverters),
            pv_kvar=pv_kvar,
            battery_kw=self.battery_kw,
            battery_kvar=battery_kvar,
        )
        return Schedule(
            p_kw=on * load_kw - self.unserved_kw - self.backup_kw - self.pv_kw + self.battery_kw + self.held_kw,
            q_kvar=on * load_kvar + pv_kvar + battery_kvar,
            pv_kw=self.pv_kw,
            energy_kwh=self.path_kwh[:, 1:],
            orders=replace(orders, shed=1 - self.served, unserved_kw=self.unserved_kw, backup_kw=self.backup_kw),
            loose=np.full(len(assets), not self.is_exact),
            gap=np.full(len(assets), self.gap),
            short=self.path_kwh[:, -1] < [_least_end_kwh(asset) for asset in assets],
        )


def _read_path_kwh(model: Algebra, asset: Asset, flows: Flows) -> Floats:
    """Return an asset's stored energy in a solved model, before the first step and after each."""
    if not asset.storage:
        return np.zeros(model.steps + 1)
    battery, planner = asset.storage
    return planner.energy_kwh(battery, model.value(flows.path))


def _least_end_kwh(asset: Asset) -> float:
    """Return the energy below which an asset's battery counts as short of its end target."""
    if not asset.battery:
        return 0.0
    return asset.battery.final_kwh - 10 * NEGLIGIBLE * asset.battery.capacity_kwh


def _inverters(premises: Premises) -> tuple[Inverters, Inverters]:
    """Return the PV inverters and the battery inverters, each with one row an asset."""
    pv_inverters = Inverters.stack([asset.pv_inverter for asset in premises.assets])
    battery_inverters = Inverters.stack([asset.battery_inverter for asset in premises.assets])
    return pv_inverters, battery_inverters

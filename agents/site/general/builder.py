"""The agent of premises: it carries their state from step to step, and poses their problem."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dercosim.agents.problem import Problem
from dercosim.agents.site.general.loads import SwitchableLoad
from dercosim.agents.site.general.premises import Asset, BatteryState, Planner, Premises, SiteConstraint
from dercosim.agents.site.general.problem import PremisesProblem
from dercosim.agents.site.site_agents import ProblemBuilder
from dercosim.agents.site.standard import SiteProblem
from dercosim.models.checkpointing import Saved
from dercosim.models.clock import Clock
from dercosim.models.numerics.arrays import Bools, Floats
from dercosim.models.site.connection import Connections
from dercosim.models.site.plant import Reading


@dataclass(frozen=True)
class MeterLayout:
    """Sites behind one meter that the standard problem cannot describe. Sequences have one entry a site."""

    rows: slice
    connections: Connections
    planners: Sequence[Planner | None]
    loads: Sequence[SwitchableLoad | None]  # whose `allowed` spans the clock
    site_constraints: Sequence[SiteConstraint]
    has_kernel: bool  # it is one standard site but for its meter's limits


class PremisesBuilder(ProblemBuilder):
    def __init__(self, clock: Clock, layout: MeterLayout) -> None:
        self.rows, self._clock, self._layout = layout.rows, clock, layout
        self._planners, self._loads = list(layout.planners), list(layout.loads)
        self._fitted_kwh, self._last_kw, self._drained_kwh = np.zeros((3, len(self._loads)))
        self._net_kw = np.nan

    def observe(self, step: int, reading: Reading) -> None:
        self._last_kw, self._net_kw = reading.battery_kw[:, 0], float(reading.p_kw.sum())
        drained_kwh = self._clock.hours * np.maximum(reading.battery_loss_kw - reading.battery_kw, 0)[:, 0]
        self._drained_kwh = (self._drained_kwh + drained_kwh) * (self._clock.date(step) == self._clock.date(step + 1))
        self._loads = [
            load and load.after(is_on=not shed_kw)
            for load, shed_kw in zip(self._loads, reading.shed_kw[:, 0], strict=True)
        ]

    def save(self) -> Saved:
        loads = [load and [bool(load.is_on), load.since] for load in self._loads]
        return {"last_kw": self._last_kw, "net_kw": self._net_kw, "drained_kwh": self._drained_kwh, "loads": loads}

    def restore(self, saved: Saved) -> None:
        self._last_kw, self._net_kw, self._drained_kwh = saved["last_kw"], saved["net_kw"], saved["drained_kwh"]
        pairs = zip(self._loads, saved["loads"], strict=True)
        self._loads = [load and load._replace(is_on=own[0], since=own[1]) for load, own in pairs]

    def pose(self, step: int, standard: SiteProblem, has_contract: Bools, later_price: Floats) -> Problem | None:
        if self._layout.has_kernel and standard.fits_limits().all():
            return None
        meter = standard.meter
        clock, connections, steps = self._clock, self._layout.connections, standard.load_kw.shape[1]
        span = clock.span(step, step + steps)
        terms = "import_kw", "export_kw", "unserved_per_kwh", "tier_kw", "tier_fee"
        premises = Premises(
            times=clock.local_times(step, step + steps),
            hours=np.full(steps, clock.hours),
            assets=tuple(self._asset(row, standard.take(slice(row, row + 1)), span) for row in range(len(standard))),
            buy=meter.buy[0],
            sell=meter.sell[0],
            contract_kw=meter.contract_kw[0],
            has_contract=has_contract,
            site_constraints=tuple(site_constraint.during(span) for site_constraint in self._layout.site_constraints),
            first=step,
            last_kw=self._net_kw,
            **{name: getattr(connections, name)[0, 0].item() for name in terms},
        )
        for site_constraint in premises.site_constraints:
            premises = site_constraint.amended(premises)
        return PremisesProblem(premises, standard)

    def _asset(self, row: int, site: SiteProblem, span: slice) -> Asset:
        devices, connections, load, storage = site.devices, self._layout.connections, self._loads[row], None
        if planner := self._planners[row]:
            shared = (name for name in BatteryState._fields if hasattr(devices.battery, name))
            battery = BatteryState(
                **{name: getattr(devices.battery, name).item() for name in shared},
                kva=devices.battery_inverter.kva.item(),
                energy_kwh=site.energy_kwh.item(),
                last_kw=self._last_kw[row].item(),
                drained_kwh=self._drained_kwh[row].item(),
            )
            if battery.capacity_kwh != self._fitted_kwh[row]:
                self._planners[row] = planner = planner.fitted(battery, site.hours)
                self._fitted_kwh[row] = battery.capacity_kwh
            storage = battery, planner
        return Asset(
            site.load_kw[0],
            site.load_kvar[0],
            site.available_kw[0],
            devices.pv_inverter,
            devices.battery_inverter,
            storage,
            load and load._replace(allowed=load.allowed[span]),
            connections.backup_kw[row].item(),
            connections.backup_per_kwh[row].item(),
        )

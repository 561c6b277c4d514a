"""The builder of a meter's general problem, which carries the meter's state from step to step."""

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
    """The sites behind one meter that the standard problem cannot describe. Sequences have one entry a site."""

    rows: slice
    connections: Connections
    planners: Sequence[Planner | None]
    loads: Sequence[SwitchableLoad | None]  # whose `allowed` spans the clock
    site_constraints: Sequence[SiteConstraint]
    has_kernel: bool  # it is one standard site but for its meter's limits


class PremisesBuilder(ProblemBuilder):
    """The builder that poses one meter's `PremisesProblem` in each control step.

    It remembers what planners need of the past: the last powers, the energy that each battery has given since
    midnight, and the status of each switchable load.
    """

    def __init__(self, clock: Clock, layout: MeterLayout) -> None:
        self.rows = layout.rows
        self._clock = clock
        self._layout = layout
        self._planners = list(layout.planners)
        self._loads = list(layout.loads)
        site_count = len(layout.loads)
        self._fitted_capacity_kwh = np.zeros(site_count)  # for which each planner was last fitted
        self._last_battery_kw = np.zeros(site_count)
        self._drained_kwh = np.zeros(site_count)
        self._last_net_kw = np.nan

    def observe(self, step: int, reading: Reading) -> None:
        """Take in what the meter's sites did in a step."""
        self._last_battery_kw = reading.battery_kw[:, 0]
        self._last_net_kw = float(reading.p_kw.sum())
        if self._clock.date(step) == self._clock.date(step + 1):
            drain_kw = np.maximum(reading.battery_loss_kw - reading.battery_kw, 0)[:, 0]
            self._drained_kwh = self._drained_kwh + self._clock.hours * drain_kw
        else:
            self._drained_kwh = np.zeros_like(self._drained_kwh)
        self._loads = [
            load.after(is_on=not shed_kw) if load else None
            for load, shed_kw in zip(self._loads, reading.shed_kw[:, 0], strict=True)
        ]

    def save(self) -> Saved:
        return {
            "last_kw": self._last_battery_kw,
            "net_kw": self._last_net_kw,
            "drained_kwh": self._drained_kwh,
            "loads": [[bool(load.is_on), load.since] if load else None for load in self._loads],
        }

    def restore(self, saved: Saved) -> None:
        self._last_battery_kw = saved["last_kw"]
        self._last_net_kw = saved["net_kw"]
        self._drained_kwh = saved["drained_kwh"]
        for row, (load, status) in enumerate(zip(self._loads, saved["loads"], strict=True)):
            if load:
                is_on, since = status
                self._loads[row] = load._replace(is_on=is_on, since=since)

    def pose(self, step: int, standard: SiteProblem, has_contract: Bools, later_price: Floats) -> Problem | None:
        """Return the meter's general problem, or None if `standard` describes its site over this horizon."""
        if self._layout.has_kernel and standard.fits_limits().all():
            return None
        clock = self._clock
        meter = standard.meter
        connections = self._layout.connections
        steps = standard.load_kw.shape[1]
        span = clock.span(step, step + steps)
        sites = [standard.take(slice(row, row + 1)) for row in range(len(standard))]
        # The meter's prices and limits are those of its first site.
        premises = Premises(
            times=clock.local_times(step, step + steps),
            hours=np.full(steps, clock.hours),
            assets=tuple(self._asset(row, site, span) for row, site in enumerate(sites)),
            buy=meter.buy[0],
            sell=meter.sell[0],
            contract_kw=meter.contract_kw[0],
            has_contract=has_contract,
            site_constraints=tuple(site_constraint.during(span) for site_constraint in self._layout.site_constraints),
            import_kw=connections.import_kw[0, 0].item(),
            export_kw=connections.export_kw[0, 0].item(),
            unserved_per_kwh=connections.unserved_per_kwh[0, 0].item(),
            tier_kw=connections.tier_kw[0, 0].item(),
            tier_fee=connections.tier_fee[0, 0].item(),
            first=step,
            last_kw=self._last_net_kw,
        )
        for site_constraint in premises.site_constraints:
            premises = site_constraint.amend(premises)
        return PremisesProblem(premises=premises, standard=standard)

    def _asset(self, row: int, site: SiteProblem, span: slice) -> Asset:
        """Return the site in one row as an asset, over the steps of `span`."""
        connections = self._layout.connections
        load = self._loads[row]
        return Asset(
            load_kw=site.load_kw[0],
            load_kvar=site.load_kvar[0],
            available_kw=site.available_kw[0],
            pv_inverter=site.devices.pv_inverter,
            battery_inverter=site.devices.battery_inverter,
            storage=self._storage(row, site),
            curtailable=load._replace(allowed=load.allowed[span]) if load else None,
            backup_kw=connections.backup_kw[row].item(),
            backup_per_kwh=connections.backup_per_kwh[row].item(),
        )

    def _storage(self, row: int, site: SiteProblem) -> tuple[BatteryState, Planner] | None:
        """Return a site's battery with its planner, which is fitted again whenever the capacity has changed."""
        planner = self._planners[row]
        if planner is None:
            return None
        parameters = site.devices.battery
        battery = BatteryState(
            capacity_kwh=parameters.capacity_kwh.item(),
            power_kw=parameters.power_kw.item(),
            kva=site.devices.battery_inverter.kva.item(),
            min_kwh=parameters.min_kwh.item(),
            max_kwh=parameters.max_kwh.item(),
            final_kwh=parameters.final_kwh.item(),
            charge_efficiency=parameters.charge_efficiency.item(),
            discharge_efficiency=parameters.discharge_efficiency.item(),
            wear_per_kwh=parameters.wear_per_kwh.item(),
            wear_per_kw2h=parameters.wear_per_kw2h.item(),
            energy_kwh=site.energy_kwh.item(),
            last_kw=self._last_battery_kw[row].item(),
            drained_kwh=self._drained_kwh[row].item(),
        )
        if battery.capacity_kwh != self._fitted_capacity_kwh[row]:
            planner = planner.fitted(battery, site.hours)
            self._planners[row] = planner
            self._fitted_capacity_kwh[row] = battery.capacity_kwh
        return battery, planner

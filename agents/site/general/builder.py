"""The builder of the problem of a meter that the kernel cannot solve. It carries the meter's state between steps."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dercosim.agents.devices.store_problem import StoreProblem
from dercosim.agents.plugins.device import Device
from dercosim.agents.plugins.guard import ContractViolation, blame_plugin
from dercosim.agents.problem import Problem
from dercosim.agents.site.general.device import MeterDevice
from dercosim.agents.site.general.loads import SwitchableLoad
from dercosim.agents.site.general.premises import Asset, BatteryState, Planner, Premises, SiteConstraint
from dercosim.agents.site.general.problem import PremisesProblem
from dercosim.agents.site.outcomes import OutcomeSampler
from dercosim.agents.site.site_agents import ProblemBuilder
from dercosim.agents.site.standard import SiteProblem
from dercosim.agents.site.stochastic import StochasticSiteProblem
from dercosim.models.checkpointing import Saved
from dercosim.models.clock import Clock
from dercosim.models.numerics.arrays import Bools, Floats
from dercosim.models.site.connection import Connections
from dercosim.models.site.plant import Reading


@dataclass(frozen=True, kw_only=True)
class MeterLayout:
    """The sites behind one meter. Sequences have one entry a site."""

    rows: slice
    all_connections: Connections  # of which the meter has these rows
    planners: Sequence[Planner | None]
    loads: Sequence[SwitchableLoad | None]  # whose `allowed` spans the clock
    plug_ins: Sequence[Device | None]
    site_constraints: Sequence[SiteConstraint]
    sampler: OutcomeSampler | None
    is_general: bool  # it needs the general site model even where its load keeps its limits
    list_position: int | None = None  # see `ProblemBuilder`

    @cached_property
    def connections(self) -> Connections:
        return self.all_connections.take(self.rows)


class MeterBuilder(ProblemBuilder):
    """The builder that poses one meter's problem, which is in the general site model unless a simpler one will do.

    It remembers what planners need of the past: the last powers, the energy that each battery has given since
    midnight, and the status of each switchable load.
    """

    def __init__(self, clock: Clock, layout: MeterLayout) -> None:
        self.rows = layout.rows
        self.is_fallback = not (layout.is_general or layout.sampler)
        self.has_state = layout.is_general and any([*layout.planners, *layout.loads])
        self.list_position = layout.list_position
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

    def pose(self, step: int, standard: SiteProblem, has_contract: Bools, later_price: Floats) -> Problem:
        """Return the problem of all sites behind the meter. Users' agents pose theirs on copies."""
        layout = self._layout
        meter = standard.meter
        outcomes = layout.sampler.draw(step, standard) if layout.sampler else None
        is_limited = min(layout.connections.import_kw[0, 0], layout.connections.export_kw[0, 0]) < np.inf
        if outcomes and not (layout.is_general or is_limited):
            return StochasticSiteProblem.of(standard, outcomes)

        lone_plug_in = layout.plug_ins[0] if len(standard) == 1 else None
        if lone_plug_in:
            horizon = lone_plug_in.horizon(step, meter.buy[0], meter.sell[0], later_price)
            own = lone_plug_in.pose(lone_plug_in.copied(step), horizon)
            if not meter.peak_fee_per_kw.any() or own.offer().heuristic.any():
                return own

        premises = self._with_devices(self._premises(step, standard, has_contract), standard, later_price)
        if outcomes and premises.family != "convex":
            idle_kw = outcomes.at_meter(outcomes.conditions.load_kw - outcomes.conditions.available_kw)
            errors_kw = idle_kw - (standard.load_kw - standard.available_kw).sum(axis=0)
            return PremisesProblem(premises=replace(premises, errors_kw=errors_kw), standard=standard)
        return PremisesProblem(premises=premises, standard=standard, outcomes=outcomes)

    def _with_devices(self, premises: Premises, standard: SiteProblem, later_price: Floats) -> Premises:
        """Return the premises with the problem of each plug-in, and of each site's stores, in its asset."""
        step = premises.first
        assets = list(premises.assets)
        for row, plug_in in enumerate(self._layout.plug_ins):
            problem: Problem
            if plug_in:
                horizon = plug_in.horizon(step, standard.meter.buy[0], standard.meter.sell[0], later_price)
                problem = plug_in.pose_unbilled(plug_in.copied(step), horizon)
                if problem.offer().heuristic.any():
                    with blame_plugin(plug_in.label, "pose", step):
                        cure = "give it a `bus` in place of `behind`"
                        raise ContractViolation(f"gave a heuristic problem, which cannot share a meter; {cure}")
            elif standard.stores is not None and row in standard.stores.site:
                stores = standard.stores.of_sites(np.array([row]))
                problem = StoreProblem(stores=stores, site_count=1, hours=standard.hours)
            else:
                continue
            device = MeterDevice(problem=problem, concave_steps=premises.sell > premises.buy)
            assets[row] = replace(assets[row], device=device)
        return replace(premises, assets=tuple(assets))

    def _premises(self, step: int, standard: SiteProblem, has_contract: Bools) -> Premises:
        """Return the meter and its sites, still without their devices."""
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
            peak_fee_per_kw=meter.peak_fee_per_kw[0, 0].item(),
            paid_peak_kw=meter.paid_peak_kw[0, 0].item(),
            new_periods=meter.new_periods,
            first=step,
            last_kw=self._last_net_kw,
        )
        for site_constraint in premises.site_constraints:
            premises = site_constraint.amend(premises)
        return premises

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
            charge_share=parameters.charge_share.item(),
            discharge_share=parameters.discharge_share.item(),
            output_limit_kw=site.devices.output_limit_kw.item(),
            intake_limit_kw=site.devices.intake_limit_kw.item(),
        )
        if battery.capacity_kwh != self._fitted_capacity_kwh[row]:
            planner = planner.fitted(battery, site.hours)
            self._planners[row] = planner
            self._fitted_capacity_kwh[row] = battery.capacity_kwh
        return battery, planner

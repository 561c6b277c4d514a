"""The compiled solvers of the site model. They lay a problem out for the kernels, and keep their warm starts."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dercosim.agents.contract import LOWEST_LOSS_PRICE, Signal
from dercosim.agents.devices.stores import NEGLIGIBLE_WASTE_H, Stores
from dercosim.agents.site.kernel import horizon, meters, store
from dercosim.agents.site.kernel.device_solves import Hosts, PackedStores
from dercosim.agents.site.meter import Meter
from dercosim.agents.site.pv_battery import PvBatteries
from dercosim.models.numerics.arrays import Bools, Floats, Ints

_LATER_TIE_BREAK = 1e-6  # share of the usual price, at a store's full power


class KernelAnswer(NamedTuple):
    """What the kernels found for some sites."""

    powers: Floats  # laid out as `horizon.solve_sites` does, with a site's stores in place of its battery
    wasteful_rows: Ints  # of the sites whose stores charge and discharge at once
    unsettled_rows: Ints  # of the sites whose meter's prices were not found, so that their powers are not the best


class LoneSiteSolver:
    """The solver of sites that each have a meter to themselves, with no store and no fee. It needs no iteration."""

    def __init__(self, sites: PvBatteries, meter: Meter) -> None:
        self._sites = sites
        self._buy = _per_step(meter.buy, sites)
        self._sell = _per_step(meter.sell, sites)
        self._contract_kw = meter.contract_kw
        self._devices = sites.kernel_devices()
        self._steps = sites.kernel_steps(meter)
        self._warm_start = np.zeros((*sites.load_kw.shape, 3))

    def __call__(self, signal: Signal) -> KernelAnswer:
        """Return the best powers under a signal."""
        sites = self._sites
        steps = self._steps
        exchange_kw = _per_step(signal.target_kw - self._contract_kw, sites)
        wanted_kvar = _per_step(signal.target_kvar - sites.load_kvar, sites)
        rho_p = _per_step(signal.rho_p, sites)
        rho_q = _per_step(signal.rho_q, sites)
        horizon.write_signal(steps, self._buy, self._sell, exchange_kw, wanted_kvar, rho_p, rho_q)
        powers = np.empty((5, *sites.load_kw.shape))
        horizon.solve_sites(self._devices, steps, sites.hours, sites.end_value, self._warm_start, powers)
        no_rows = np.zeros(0, dtype=np.int64)
        return KernelAnswer(powers=powers, wasteful_rows=no_rows, unsettled_rows=no_rows)


class MeterSolver:
    """The solver of any other meters, which coordinates the devices behind each through its marginal prices."""

    def __init__(self, sites: PvBatteries, meter: Meter, stores: Stores | None, size_kw: Floats) -> None:
        """`size_kw` bounds each site's net power. No site's stores may compete for its limit."""
        self._sites = sites
        self._meter_of_site = meter.of_site
        self._meters = _laid_out_meters(meter, sites.idle_kw, size_kw)
        no_limit_kw = np.full_like(meter.import_limit_kw, np.inf)
        unmetered = replace(
            meter, contract_kw=np.zeros_like(meter.buy), import_limit_kw=no_limit_kw, export_limit_kw=no_limit_kw
        )
        self._hosts = Hosts(
            devices=sites.kernel_devices(),
            steps=sites.kernel_steps(unmetered),
            hours=sites.hours,
            end_value=sites.end_value,
            memory=np.zeros((*sites.load_kw.shape, 3)),
            can_move=(sites.devices.pv_inverter.kva + sites.devices.battery_inverter.kva)[:, 0] > 0,
        )
        steps = sites.load_kw.shape[1]
        stores = stores or Stores.of(np.zeros(0, dtype=np.int64), steps, steps)
        active = np.flatnonzero(stores.is_active[:, :steps].any(axis=1))
        stores = stores.take(active[np.argsort(stores.site[active], kind="stable")])
        self._stores = _packed(stores, len(sites), self._meters.terms[meter.of_site[stores.site], meters.USUAL_PRICE])
        self._site_of_store = stores.site
        self._rated_kw = stores.rated_kw
        self.solves = np.zeros(len(meter.owners), dtype=np.int64)  # of each meter's devices, for the last signal

    def __call__(self, signal: Signal) -> KernelAnswer:
        """Return the best powers under a signal."""
        self._hosts.steps[..., horizon.WANTED_KVAR] = signal.target_kvar - self._sites.load_kvar
        self._hosts.steps[..., horizon.RHO_Q] = signal.rho_q
        powers = np.zeros((5, *self._sites.load_kw.shape))
        target_kw = _per_step(signal.target_kw, self._sites)
        rho = _per_step(signal.rho_p, self._sites)
        meters.solve_meters(self._meters, self._hosts, self._stores, target_kw, rho, powers, self.solves)
        return KernelAnswer(
            powers=powers,
            wasteful_rows=self._site_of_store[self._wastes()],
            unsettled_rows=np.flatnonzero(self.solves[self._meter_of_site] == 0),
        )

    def _wastes(self) -> Bools:
        """Mark the stores that gained less in the last solve than their power would give them."""
        stores = self._stores
        if not len(stores.intervals):
            return np.zeros(0, dtype=bool)
        wasted_kwh = self._sites.hours * np.add.reduceat(stores.answer[:, store.WASTED_KW], stores.edges[:-1])
        return np.asarray(wasted_kwh > NEGLIGIBLE_WASTE_H * self._rated_kw)


def _per_step(values: Floats, sites: PvBatteries) -> Floats:
    """Return a value for each site and step, in the one layout for which the kernels are compiled."""
    if values.shape != sites.load_kw.shape:
        values = np.broadcast_to(values, sites.load_kw.shape)
    return np.require(values, np.float64, ["C", "W"])


def _laid_out_meters(meter: Meter, idle_kw: Floats, size_kw: Floats) -> meters.Meters:
    """Return the meters as the kernel reads them. Their first prices are those at the sites' idle power."""
    owners = meter.take(meter.owners)
    usual_prices = np.maximum(np.abs(owners.buy), np.abs(owners.sell)).mean(axis=1, keepdims=True)
    terms = {
        meters.IMPORT_LIMIT_KW: owners.import_limit_kw,
        meters.EXPORT_LIMIT_KW: owners.export_limit_kw,
        meters.TIER_KW: owners.tier_kw,
        meters.TIER_FEE: owners.tier_fee,
        meters.PEAK_FEE_PER_KW: owners.peak_fee_per_kw,
        meters.PAID_PEAK_KW: owners.paid_peak_kw,
        meters.SIZE_KW: meter.total(size_kw),
        meters.USUAL_PRICE: np.where(usual_prices > 0, usual_prices, LOWEST_LOSS_PRICE),
    }
    return meters.Meters(
        edges=np.append(meter.owners, len(idle_kw)),
        buy=owners.buy,
        sell=owners.sell,
        contract_kw=owners.contract_kw,
        terms=np.hstack([terms[column] for column in sorted(terms)]),
        period_edges=np.array([0, *meter.new_periods, idle_kw.shape[1]]),
        price=np.where(meter.total(idle_kw) >= owners.contract_kw, owners.buy, owners.sell),
    )


def _packed(stores: Stores, site_count: int, price: Floats) -> PackedStores:
    """Return stores, which are in the order of their sites, as the kernel reads them. `price` is each one's usual."""
    is_active = stores.is_active
    is_packed = stores.is_under_way
    rated_kw = stores.rated_kw[:, None]
    columns = {
        store.HOURS: stores.hours,
        store.CHARGE_KW: np.minimum(stores.charge_kw, stores.limit_kw),
        store.DISCHARGE_KW: np.minimum(stores.discharge_kw, stores.limit_kw),
        store.CHARGE_GAIN: stores.charge_gain,
        store.KEPT: stores.kept,
        store.DRIFT_KWH: stores.drift_kwh,
        store.LOW_KWH: np.where(is_active, stores.low_kwh, -np.inf),
        store.HIGH_KWH: np.where(is_active, stores.high_kwh, np.inf),
        store.PRICE: stores.later_price,
        store.RHO: np.broadcast_to(_LATER_TIE_BREAK * price[:, None] / rated_kw, is_packed.shape),
    }
    intervals = np.column_stack([columns[column][is_packed] for column in sorted(columns)])
    constants = {
        store.START_KWH: stores.start_kwh,
        store.DISCHARGE_GAIN: stores.discharge_gain,
        store.WEAR: stores.wear_per_kwh,
        store.OUTSIDE_PRICE: stores.outside_price,
        store.DUE_KWH: stores.due_kwh,
        store.SHORTFALL_PRICE: stores.shortfall_price,
        store.END_VALUE: stores.end_value,
        store.PRICE_SCALE: price[:, None],
    }
    return PackedStores(
        site_edges=np.searchsorted(stores.site, np.arange(site_count + 1)),
        edges=np.append(0, is_packed.sum(axis=1).cumsum()),
        first_step=is_packed.argmax(axis=1),
        overlap=stores.overlapping_sites(site_count),
        constants=np.hstack([constants[column] for column in sorted(constants)]),
        intervals=intervals,
        answer=np.zeros((len(intervals), store.WASTED_KW + 1)),
    )

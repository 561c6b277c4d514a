"""The plants of batteries and sites: their limits, and their equations against SciPy's integrals."""

from dataclasses import replace

import numpy as np
import pytest
import rainflow
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

from dercosim.models.battery.ageing import Life, Rainflow
from dercosim.models.battery.cell import CURRENT, RANGE, VOLTAGE, modelled_cell
from dercosim.models.battery.converter import modelled_converter
from dercosim.models.battery.dynamics import CellDynamics, InverterDynamics, LossDynamics, Packs, Response, Taper
from dercosim.models.battery.losses import Losses
from dercosim.models.battery.plants import BatteryPlantSpec
from dercosim.models.site.plant import Conditions, SetPoints, SitePlant

from support.connections import plain_connections
from support.sites import random_sites

LIFE = Life(factor=5.24e-4, exponent=2.03, end_share=0.8)  # the stress function of Tziovani 2023, chapter 6
CELL = modelled_cell()
CONVERTER = modelled_converter()
STORES = {
    **{
        kind: LossDynamics(Losses.of(kind, (0.9, 0.8), 0.1, 0.05))
        for kind in ("lossless", "linear", "self-discharging", "quadratic")
    },
    "inverter": InverterDynamics(CONVERTER, Taper(soc=0.7, share=0.8)),
    "cell": CellDynamics(CELL, CONVERTER, dc_coupled=False),
    "dc cell": CellDynamics(CELL, CONVERTER, dc_coupled=True),
}


def run(kind, energy_kwh, wanted_kw, hours, pv_kw=0.0, power_kw=5.0, kva=5.0, low_kwh=0.0):
    """Return what one battery of 10 kWh does in one step, with a number for each field in place of an array."""
    packs = Packs(
        capacity_kwh=as_array(10),
        min_kwh=as_array(low_kwh),
        max_kwh=as_array(10),
        power_kw=as_array(power_kw),
        kva=as_array(kva),
    )
    response = STORES[kind].run(packs, as_array(energy_kwh), as_array(wanted_kw), as_array(pv_kw), hours)
    return Response._make(column[0] for column in response)


def as_array(number):
    return np.array([number], dtype=float)


def site_plant(sites, connections, kind):
    rows = np.flatnonzero(sites.devices.battery.power_kw)
    specs = {row: BatteryPlantSpec(store=STORES[kind], life=LIFE) for row in rows}
    return SitePlant(sites.devices, connections, specs, sites.hours)


def random_orders(rng, size_kw):
    pv_cap_kw, pv_kvar, battery_kw, battery_kvar = size_kw * rng.normal(size=(4, *size_kw.shape))
    return SetPoints.of(pv_cap_kw=np.abs(pv_cap_kw), pv_kvar=pv_kvar, battery_kw=battery_kw, battery_kvar=battery_kvar)


def assert_within_power_limits(devices, got, pv_loss_kw=0):
    battery = devices.battery
    assert np.all(-got.battery_kw <= battery.discharge_kw + 1e-9)
    assert np.all(got.battery_kw <= battery.charge_kw + pv_loss_kw + 1e-9)
    assert np.all(got.pv_kw - got.battery_kw <= devices.output_limit_kw + 1e-9)
    assert np.all(got.battery_kw - got.pv_kw <= devices.intake_limit_kw + 1e-9)


@pytest.mark.parametrize("kind", STORES)
def test_plants_keep_every_limit_under_wild_orders(kind):
    """Random orders, often beyond the ratings, must break no limit of a device or a meter."""
    sites = random_sites(len(kind), 60, 12)
    rng = np.random.default_rng(0)
    devices = sites.devices
    battery = devices.battery
    limit_kw = np.maximum(sites.meter.import_limit_kw, sites.meter.export_limit_kw)
    plant = site_plant(sites, plain_connections(limit_kw), kind)
    energy_kwh = battery.initial_kwh
    for t in range(12):
        now = Conditions(sites.load_kw, sites.load_kvar, sites.available_kw).during(slice(t, t + 1))
        orders = random_orders(rng, battery.power_kw + devices.pv_inverter.kva)
        got = plant.run(now, orders).reading
        assert np.all((got.pv_kw >= -1e-9) & (got.pv_kw <= now.available_kw + 1e-9))
        assert np.all((got.pv_kw <= orders.pv_cap_kw + 1e-9) | np.isfinite(limit_kw))
        assert np.all(np.abs(got.p_kw) <= limit_kw + 1e-9)
        assert np.all(np.hypot(got.pv_kw, got.pv_kvar) <= devices.pv_inverter.kva + 1e-9)
        assert np.all(np.hypot(got.battery_kw, got.battery_kvar) <= devices.battery_inverter.kva + 1e-9)
        # What PV loses in a shared converter, which is at most 3.1% of its rating, counts as the battery's power.
        assert_within_power_limits(devices, got, pv_loss_kw=(kind == "dc cell") * 0.031 * devices.battery_inverter.kva)
        assert np.all(got.energy_kwh <= np.maximum(battery.max_kwh, energy_kwh) + 1e-9)
        kept = np.exp(-0.05 * sites.hours) if kind == "self-discharging" else 1
        assert np.all(got.energy_kwh >= np.minimum(battery.min_kwh, kept * energy_kwh) - 1e-9)
        assert np.all(got.battery_loss_kw >= -1e-4 * battery.power_kw - 1e-9)
        energy_kwh = got.energy_kwh


@pytest.mark.parametrize("seed", range(3))
def test_sites_behind_one_meter_keep_its_limits_together(seed):
    """Groups of three sites share a meter that may neither import nor export."""
    sites = random_sites(seed, 60, 12)
    rng = np.random.default_rng(seed)
    battery = sites.devices.battery
    meters = replace(
        plain_connections(np.zeros((60, 1))), behind=np.arange(60)[:, None] % 3 > 0, backup_kw=battery.power_kw / 4
    )
    plant = site_plant(sites, meters, "linear")
    for t in range(12):
        now = Conditions(np.abs(sites.load_kw), sites.load_kvar, sites.available_kw).during(slice(t, t + 1))
        got = plant.run(now, random_orders(rng, battery.power_kw)).reading
        assert got.p_kw.reshape(20, 3).sum(axis=1) == pytest.approx(0, abs=1e-7)
        assert_within_power_limits(sites.devices, got)
        assert got.demand_kw == pytest.approx(now.load_kw)
        assert np.all((got.unserved_kw < 1e-9) | np.isclose(got.backup_kw, meters.backup_kw))


@pytest.mark.parametrize("kind", STORES)
@pytest.mark.parametrize(("energy_kwh", "wanted_kw"), [(5, -3), (5, 0), (2, 2), (6.5, 3)])
def test_one_long_step_ends_where_many_short_ones_do(kind, energy_kwh, wanted_kw):
    long = run(kind, energy_kwh, wanted_kw, 1)
    for _ in range(12):
        energy_kwh = run(kind, energy_kwh, wanted_kw, 1 / 12).energy_kwh
    assert energy_kwh == pytest.approx(long.energy_kwh, abs=1e-6)


@pytest.mark.parametrize(
    ("kind", "rate"), [("self-discharging", lambda e: 0.9 * 2 - 0.05 * e), ("quadratic", lambda e: 2 - 0.02 * 4)]
)
def test_loss_models_integrate_their_equations(kind, rate):
    path = solve_ivp(lambda _, energy: rate(energy) + 0 * energy, (0, 2), [3.0], rtol=1e-10)
    assert run(kind, 3, 2, 2).energy_kwh == pytest.approx(path.y[0, -1], abs=1e-7)


def test_the_taper_follows_its_line_through_the_converter():
    def rate(_, energy_kwh):
        ac = 0.8 * min((1 - energy_kwh[0] / 10) / 0.3, 1)
        return [5 * (ac - 0.003 - 0.008 * ac - 0.02 * ac**2)]

    path = solve_ivp(rate, (0, 1.5), [5.0], rtol=1e-9, max_step=0.01)
    assert run("inverter", 5, 5, 1.5).energy_kwh == pytest.approx(path.y[0, -1], abs=5e-3)
    assert run("inverter", 5, 0, 24).energy_kwh == 5


@pytest.mark.parametrize("ac_kw", [4, -4])
def test_the_cell_integrates_its_current_at_constant_power(ac_kw):
    dc_kw = ac_kw - 5 * CONVERTER.loss(np.array(ac_kw / 5))

    def current(_, charge):
        voltage = CELL.voltages(charge[0])
        return [brentq(lambda c: 10 * c * voltage(c) / CELL.mean_v - dc_kw, -3, 1.5)]

    path = solve_ivp(current, (0, 0.75), [float(CELL.charge(0.5))], rtol=1e-9)
    got = run("cell", 5, ac_kw, 0.75)
    assert got.energy_kwh == pytest.approx(10 * CELL.energy(path.y[0, -1]), abs=1e-3)
    assert (got.power_kw, got.clipped_kwh.sum()) == (pytest.approx(ac_kw), 0)


@pytest.mark.parametrize(
    ("energy_kwh", "wanted_kw", "low_kwh", "bound"),
    [(3, 25, 0, CURRENT), (9.5, 10, 0, VOLTAGE), (2.1, -25, 0, VOLTAGE), (5, -10, 4.5, RANGE)],
)
def test_a_cell_clips_at_each_limit_and_accounts_for_it(energy_kwh, wanted_kw, low_kwh, bound):
    got = run("cell", energy_kwh, wanted_kw, 0.1, power_kw=25.0, kva=25.0, low_kwh=low_kwh)
    assert got.clipped_kwh.argmax() == bound
    assert got.clipped_kwh.sum() == pytest.approx(0.1 * abs(wanted_kw - got.power_kw))
    if bound == CURRENT:
        assert CELL.charge(got.energy_kwh / 10) - CELL.charge(0.3) == pytest.approx(0.1 * CELL.max_c)


def test_pv_on_the_dc_side_reaches_the_cells_without_the_converters_loss_but_leaves_within_its_rating():
    assert run("dc cell", 3, 4, 0.5, pv_kw=4.0).energy_kwh > run("cell", 3, 4, 0.5, pv_kw=4.0).energy_kwh + 0.03
    got = run("dc cell", 3, 2, 0.5, pv_kw=12.0)
    assert got.pv_kw - got.power_kw == pytest.approx(5)


def test_rainflow_gives_the_reference_wear():
    """The path has the cycles of Fig. 6.2 in Tziovani 2023: halves of depth 0.6 and 0.5, and a whole one of 0.4.

    Worked out from those, it has 0.6/2 + 0.4 + 0.5/2 cycles, and 10⁶·(Φ(0.6)/2 + Φ(0.4) + Φ(0.5)/2) by eq. 6.9.
    """
    cycles, life_used = Rainflow(LIFE, 0.2).extend(np.array([0.8, 0.4, 0.8, 0.3]))
    assert (cycles, 1e6 * life_used) == pytest.approx((0.95, 238.60), abs=0.005)


@pytest.mark.parametrize("seed", range(20))
def test_counting_in_pieces_is_counting_the_whole(seed):
    rng = np.random.default_rng(seed)
    socs = (0.5 + rng.normal(0, 0.3, 200)).clip(0, 1).round(1)
    counter = Rainflow(LIFE, socs[0])
    for piece in np.split(socs[1:], np.unique(rng.integers(1, 199, 30))):
        _, life_used = counter.extend(piece)
    assert life_used == pytest.approx(sum(n * 5.24e-4 * depth**2.03 for depth, n in rainflow.count_cycles(socs)))

"""Seeded synthetic scenarios, built in Python."""

import numpy as np
import pandas as pd

import dercosim as dc

from support.feeders import street

START = pd.Timestamp("2022-06-15", tz="Europe/Madrid")
TIMES = pd.date_range(START - pd.Timedelta(days=9), START + pd.Timedelta(days=3), freq="15min", inclusive="left")
HOURS = (TIMES.hour + TIMES.minute / 60).to_numpy()


def series(values):
    return pd.Series(np.broadcast_to(values, len(TIMES)).astype(float), TIMES)


def sunshine(rng):
    clouds = rng.uniform(0.75, 1, len(TIMES) // 4).repeat(4)
    return np.maximum(np.sin((HOURS - 7) / 14 * np.pi), 0) * clouds


def prices(rng, level=0.12):
    hourly = level + 0.07 * np.cos((np.floor(HOURS) - 21) / 12 * 2 * np.pi * 0.5)
    return series(hourly + rng.normal(0, 0.015, len(TIMES) // 4).repeat(4))


def prosumer(rng, bus, size_kw):
    battery = dc.Battery(capacity_kwh=1.2 * size_kw, power_kw=0.5 * size_kw, initial_soc=0.3)
    return dc.Prosumer(
        name=f"at{bus}",
        bus=bus,
        load=series(size_kw * rng.uniform(0.03, 0.3, len(TIMES))),
        power_factor=0.95,
        pv=dc.PV(power=series(size_kw * sunshine(rng)), inverter_kva=size_kw),
        battery=battery,
    )


def producer(bus=1, seed=0, **changes):
    wind = 12 + 10 * np.sin(np.random.default_rng(seed).normal(0, 0.15, len(TIMES)).cumsum())
    battery = dc.ProducerBattery(capacity_kwh=30, power_kw=15, replacement_per_kwh=100, segments=10)
    given = {"name": "wind", "bus": bus, "power": series(wind), "inverter_kva": 25, "export_limit_kw": 20}
    return dc.Producer(**given | {"battery": battery} | changes)


def flywheel(**changes):
    return dc.Substation(**{"name": "wheel", "capacity_kwh": 15, "power_kw": 50, "horizon": "1h"} | changes)


def village(seed=0, net=None, step="1h", level=0.12, size_kw=45, **changes):
    """A street with more PV than its transformer and cables can carry."""
    rng, net = np.random.default_rng(seed), net or street(4, seed)
    buses = net.bus.index[net.bus.in_service].tolist()[-4:]
    given = {
        "time": dc.Time(start=START, zone="Europe/Madrid", step=step, secondary_step="150s"),
        "grid": dc.Grid(source=net, v_min=0.95, v_max=1.05),
        "market": dc.Market(day_ahead=prices(rng, level), import_fee=0.05),
        "prosumers": [prosumer(rng, bus, size_kw * rng.uniform(0.7, 1.3)) for bus in buses],
    }
    return dc.Scenario(**given | changes)


def household(**changes):
    """One battery beside a load of 1 kW, for four hours and with no grid."""
    price = pd.Series([0.1, 0.3, 0.2, 0.4], pd.date_range(START, periods=4, freq="h"))
    ideal = {"charge_efficiency": 1, "discharge_efficiency": 1, "min_soc": 0, "initial_soc": 0}
    return dc.Scenario(
        time=dc.Time(start=START, step="1h", duration="4h", horizon="4h"),
        market=dc.Market(day_ahead=price),
        prosumers=[dc.Prosumer(name="home", load=1, battery=dc.Battery(capacity_kwh=1, power_kw=1, **ideal))],
        **changes,
    )


def warned(result):
    return {warning["kind"]: warning for warning in result.summary["warnings"]}


def turnover(result):
    return result.sites.bill.abs().sum()

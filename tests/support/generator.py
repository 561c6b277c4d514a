"""Seeded, synthetic, small scenarios that mix all features. Some have limits that no plan can keep."""

import datetime as dt
from functools import cache

import numpy as np
import pandas as pd

import dercosim as dc

from support.feeders import street

START = pd.Timestamp("2022-06-15", tz="UTC")
CURRENCIES = {"EUR": 1.0, "HUF": 400.0, "KWD": 0.3, "XAU": 0.001}  # units to a euro


class _Draws:
    """Every sum of money is in euros times `rate`. The draws do not depend on that."""

    def __init__(self, seed, rate):
        self.rng = np.random.default_rng([seed, 14])
        self.rate = rate
        self.step_h = self.pick(1, 2, 2)
        self.times = pd.date_range(START, periods=72 // self.step_h, freq=f"{self.step_h}h")
        self.hour = self.times.hour.to_numpy()

    def pick(self, *values):
        return values[self.rng.integers(len(values))]

    def chance(self, probability):
        return self.rng.random() < probability

    def uniform(self, low, high):
        return float(self.rng.uniform(low, high))

    def series(self, values):
        return pd.Series(values, self.times, dtype=float)

    def noise(self, low, high):
        return self.rng.uniform(low, high, len(self.times))

    def market(self):
        price = (
            self.pick(0.15, 0.15, 0.15, 0.03) + 0.07 * np.cos((self.hour - 20) * np.pi / 12) + self.noise(-0.02, 0.02)
        )
        keys = {"day_ahead": self.series(self.rate * price), "min_loss_price": 0.01 * self.rate}
        tariff = self.pick("spot", "fee", "fee", "feed-in", "night")
        if tariff == "fee":
            keys["import_fee"] = 0.1 * self.rate
        elif tariff == "feed-in":
            keys |= {"import_fee": 0.15 * self.rate, "export_price": 0.05 * self.rate}
        elif tariff == "night":
            keys["periods"] = [dc.Period(start=dt.time(0), end=dt.time(6), import_price=0.06 * self.rate)]
            keys["import_fee"] = 0.02 * self.rate
        return dc.Market(**keys)

    def battery(self, size_kw):
        efficiency = self.pick(0.9, 0.96, 1.0)
        return dc.Battery(
            capacity_kwh=size_kw * self.uniform(0.5, 3),
            power_kw=size_kw * self.pick(0.25, 0.5, 1),
            charge_efficiency=efficiency,
            discharge_efficiency=efficiency,
            initial_soc=self.pick(0.1, 0.5, 0.5, 1.0),
            wear_per_kwh=self.rate * self.pick(0, 0, 0.02),
        )

    def sunshine(self, size_kw):
        return self.series(size_kw * np.maximum(np.sin((self.hour - 5) * np.pi / 14), 0) * self.noise(0.6, 1))

    def prosumer(self, name, bus):
        size_kw = self.pick(0.05, 3, 8, 8, 20, 45)
        load_kw = size_kw * self.noise(0.05, 0.4) * (1 + 1.5 * (abs(self.hour - 19) < 3))
        keys = {"name": name, "bus": bus, "load": self.series(load_kw), "power_factor": self.pick(0.9, 1.0)}
        if self.chance(0.7):
            keys["pv"] = dc.PV(power=self.sunshine(size_kw), inverter_kva=size_kw, min_power_factor=self.pick(0.9, 1))
        if self.chance(0.7):
            keys["battery"] = self.battery(size_kw)
        if self.chance(0.2):
            keys["export_limit_kw"] = size_kw * self.pick(0, 0.2, 0.6)
        if self.chance(0.2):
            keys["import_limit_kw"] = load_kw.max() * self.pick(0.6, 0.9, 1.1)
        if self.chance(0.1):
            keys["tier"] = dc.Tier(above_kw=0.3 * size_kw, fee=0.05 * self.rate)
        return dc.Prosumer(**keys)

    def vehicles(self, name, place):
        visits = []
        for _ in range(self.pick(1, 1, 3)):
            arrive = self.pick(0, 1, 8, 14)
            visit = {"arrive": dt.time(arrive), "depart": dt.time(arrive + self.pick(3, 6, 9))}
            visit |= {"energy_kwh": self.uniform(2, 35), "power_kw": self.pick(3.7, 11, 22)}
            if self.chance(0.25):
                visit |= {"discharge_kw": 3.7, "below_kwh": 5}
            visits.append(visit)
        parameters = {"visits": visits, "wear_per_kwh": 0.03 * self.rate, "limit_kw": self.pick(None, None, 11)}
        return dc.Agent(name=name, kind="vehicles", parameters=parameters, **place)

    def producer(self, bus):
        size_kw = self.pick(20, 60) if bus else self.pick(20, 5000)
        battery = dc.ProducerBattery(
            capacity_kwh=size_kw, power_kw=size_kw / 2, replacement_per_kwh=100 * self.rate, segments=4
        )
        power = self.series(size_kw * self.noise(0, 1))
        return dc.Producer(name="wind", bus=bus, power=power, inverter_kva=size_kw, battery=self.pick(None, battery))


@cache
def mixed_scenario(seed, currency=None):
    """One day with perfect forecasts. `currency` replaces the drawn one, and changes nothing else."""
    currency = currency or list(CURRENCIES)[seed % len(CURRENCIES)]
    draws = _Draws(seed, CURRENCIES[currency])
    houses = draws.pick(2, 4, 6)
    has_grid = draws.chance(0.7)

    def bus():
        drawn = int(draws.rng.integers(2, houses + 2))
        return drawn if has_grid else None

    keys = {"market": draws.market(), "prosumers": [draws.prosumer(f"home{k}", bus()) for k in range(houses)]}
    if draws.chance(0.5):
        keys["agents"] = [draws.vehicles("cars", {"behind": "home0"} if seed % 2 else {"bus": bus()})]
    if draws.chance(0.25):
        keys["producers"] = [draws.producer(draws.pick(None, bus()))]
    if has_grid:
        low, high = draws.pick((0.9, 1.1), (0.95, 1.05), (0.95, 1.05), (0.98, 1.03), (1.005, 1.015))
        limits = {"import_limit_kw": draws.pick(None, None, None, 10, 40)}
        keys["grid"] = dc.Grid(source=street(houses, seed), v_min=low, v_max=high, **limits)
        if draws.chance(0.2):
            mode = draws.pick("follower", "site")
            keys["substations"] = [dc.Substation(name="wheel", mode=mode, capacity_kwh=8, power_kw=20, horizon="2h")]
    time = dc.Time(start=START, step=f"{draws.step_h}h", mpc_step="30min", secondary_step="15min")
    return dc.Scenario(time=time, currency=currency, execution=dc.Execution(backend="local", workers=1), **keys)

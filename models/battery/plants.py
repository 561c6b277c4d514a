"""The batteries of all sites as plants, with the wear that they gather."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dercosim.models.battery.ageing import Life, Rainflow, Segments, TenfenWear
from dercosim.models.battery.dynamics import BatteryDynamics, LossStore, Packs, Response
from dercosim.models.battery.losses import Losses
from dercosim.models.battery.parameters import Batteries
from dercosim.models.checkpointing import Saved, restore_each
from dercosim.models.numerics.arrays import Floats, Ints


@dataclass(frozen=True)
class BatteryPlantSpec:
    """What one battery really is."""

    store: BatteryDynamics
    life: Life
    fades: bool = False
    segments: Segments | None = None  # if its cycles have a price
    wear_model: TenfenWear | None = None  # if its state of charge and its power have a price


class Health(NamedTuple):
    """Of each battery, since the start."""

    cycles: Floats
    life_used: Floats
    capacity_kwh: Floats


class BatteryPlants:
    """Powers and energies are columns of shape (sites, 1). `builds` are by site, in order."""

    def __init__(self, batteries: Batteries, kva: Floats, builds: Mapping[int, BatteryPlantSpec], hours: float) -> None:
        self.batteries, self.energy_kwh = batteries, batteries.initial_kwh
        self._new_kwh, self._kva, self._hours = batteries.capacity_kwh, kva, hours
        self._rows, self._stores = np.array(list(builds), dtype=np.int64), _batched(builds)
        self._counters = [Rainflow(b.life, soc) for b, soc in zip(builds.values(), self._soc(), strict=True)]
        self._fade = np.array([build.fades * (1 - build.life.end_share) for build in builds.values()])
        self._socs: list[Floats] = []
        self._segments = {row: build.segments for row, build in builds.items() if build.segments}
        self._held_kwh = {row: segments.fill(self.energy_kwh[row, 0]) for row, segments in self._segments.items()}
        wear_models = {row: build.wear_model for row, build in builds.items() if build.wear_model}
        self._wear_rows = np.array(list(wear_models), dtype=np.int64)
        self._wear_model = TenfenWear(*np.transpose(list(wear_models.values())))

    def respond(self, wanted_kw: Floats, pv_kw: Floats) -> Response:
        """What the batteries would do in the next step."""
        batteries, zero = self.batteries, np.zeros_like(wanted_kw)
        done = Response(zero, zero.copy(), pv_kw.copy(), np.zeros((len(zero), 4)))
        ratings = batteries.capacity_kwh, batteries.min_kwh, batteries.max_kwh, batteries.power_kw, self._kva
        for rows, store in self._stores:
            packs = Packs(*(column[rows, 0] for column in ratings))
            response = store.run(packs, self.energy_kwh[rows, 0], wanted_kw[rows, 0], pv_kw[rows, 0], self._hours)
            for whole, part in zip(done, response, strict=True):
                whole[rows] = part.reshape(len(rows), -1)
        return done

    def run(self, wanted_kw: Floats, pv_kw: Floats) -> tuple[Response, Floats]:
        """Take the step. Returns the cost of the batteries' wear too."""
        batteries, done = self.batteries, self.respond(wanted_kw, pv_kw)
        wear_cost = self._hours * batteries.wear_per_hour(done.power_kw)
        for row, segments in self._segments.items():
            change_kwh = (done.energy_kwh[row] - self.energy_kwh[row]).item()
            self._held_kwh[row], wear_cost[row] = segments.cycle(self._held_kwh[row], change_kwh)
        if self._wear_rows.size:
            wear_cost[self._wear_rows, 0] += self._modelled_wear_cost(done.power_kw)
        self.energy_kwh = done.energy_kwh
        self._socs.append(self._soc())
        return done, wear_cost

    def _modelled_wear_cost(self, power_kw: Floats) -> Floats:
        """Of the step that is about to be taken, for the batteries that have a wear model."""
        capacity_kwh = self.batteries.capacity_kwh[self._wear_rows, 0]
        soc = self.energy_kwh[self._wear_rows, 0] / capacity_kwh
        return self._hours * self._wear_model.cost_per_hour(capacity_kwh, soc, power_kw[self._wear_rows, 0])

    def age(self) -> Health:
        """Count the cycles since the last call. A battery that fades loses capacity, and the energy that was in it."""
        paths, self._socs = np.transpose(self._socs), []
        wear = [counter.extend(path) for counter, path in zip(self._counters, paths, strict=True)]
        cycles, life_used = np.reshape(wear, (-1, 2)).T
        if self._fade.any():
            capacity_kwh, self.energy_kwh = self._new_kwh.copy(), self.energy_kwh.copy()
            capacity_kwh[self._rows, 0] *= 1 - self._fade * np.minimum(life_used, 1)
            self.energy_kwh[self._rows] *= capacity_kwh[self._rows] / self.batteries.capacity_kwh[self._rows]
            self.batteries = self.batteries.faded(capacity_kwh)
        return Health(cycles, life_used, self.batteries.capacity_kwh[self._rows, 0])

    def save(self) -> Saved:
        wear = {
            "socs": np.array(self._socs),
            "cycles": [each.save() for each in self._counters],
            "held_kwh": list(self._held_kwh.values()),
        }
        return {"batteries": self.batteries.save(), "energy_kwh": self.energy_kwh} | wear

    def restore(self, saved: Saved) -> None:
        self.batteries, self.energy_kwh = replace(self.batteries, **saved["batteries"]), saved["energy_kwh"]
        self._socs, self._held_kwh = list(saved["socs"]), dict(zip(self._held_kwh, saved["held_kwh"], strict=True))
        restore_each(self._counters, saved["cycles"])

    def _soc(self) -> Floats:
        return (self.energy_kwh[self._rows] / self.batteries.capacity_kwh[self._rows]).ravel()


def _batched(builds: Mapping[int, BatteryPlantSpec]) -> Sequence[tuple[Ints, BatteryDynamics]]:
    """Plain stores run as one batch, and each other kind as a batch of the batteries that share it."""
    plain = {row: build.store.losses for row, build in builds.items() if isinstance(build.store, LossStore)}
    shared: dict[BatteryDynamics, list[int]] = {}
    for row, build in builds.items():
        if row not in plain:
            shared.setdefault(build.store, []).append(row)
    batches = [(np.array(rows), store) for store, rows in shared.items()]
    return [*batches, (np.array(list(plain)), LossStore(Losses.stack(list(plain.values()))))] if plain else batches

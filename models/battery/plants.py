"""The batteries of all sites as plants, with the wear that they gather."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dercosim.models.battery.ageing import Life, Rainflow, Segments, TenfenWear
from dercosim.models.battery.dynamics import BatteryDynamics, LossDynamics, Packs, Response
from dercosim.models.battery.losses import Losses
from dercosim.models.battery.parameters import Batteries
from dercosim.models.checkpointing import Saved, restore_each
from dercosim.models.numerics.arrays import Floats, Ints


@dataclass(frozen=True)
class BatteryPlantSpec:
    """The models that simulate one battery: its dynamics, its cycle life, and the prices of its wear."""

    store: BatteryDynamics
    life: Life
    fades: bool = False
    segments: Segments | None = None  # if its cycles have a price
    wear_model: TenfenWear | None = None  # if its state of charge and its power have a price


class Health(NamedTuple):
    """The wear of each battery since the start of the run, and the capacity that it has left."""

    cycles: Floats
    life_used: Floats
    capacity_kwh: Floats


class BatteryPlants:
    """The simulated batteries of all sites, with their stored energy and their wear.

    Powers and energies are columns of shape (sites, 1). `builds` maps the row of each site that has a battery to its
    models, in the order of the rows.
    """

    def __init__(self, batteries: Batteries, kva: Floats, builds: Mapping[int, BatteryPlantSpec], hours: float) -> None:
        self.batteries = batteries
        self.energy_kwh = batteries.initial_kwh
        self._new_capacity_kwh = batteries.capacity_kwh
        self._kva = kva
        self._hours = hours
        self._rows = np.array(list(builds), dtype=np.int64)
        self._batches = _batches(builds)

        specs = builds.values()
        self._counters = [Rainflow(spec.life, soc) for spec, soc in zip(specs, self._soc(), strict=True)]
        self._lifetime_fade = np.array([1 - spec.life.end_share if spec.fades else 0.0 for spec in specs])
        self._uncounted_socs: list[Floats] = []

        self._segments = {row: spec.segments for row, spec in builds.items() if spec.segments}
        self._held_kwh = {row: segments.fill(self.energy_kwh[row, 0]) for row, segments in self._segments.items()}
        wear_models = {row: spec.wear_model for row, spec in builds.items() if spec.wear_model}
        self._wear_rows = np.array(list(wear_models), dtype=np.int64)
        wear_columns = zip(TenfenWear._fields, np.transpose(list(wear_models.values())), strict=False)
        self._wear_model = TenfenWear(**dict(wear_columns))

    def respond(self, wanted_kw: Floats, pv_kw: Floats) -> Response:
        """Return what the batteries would do in the next step, without taking it."""
        all_sites = Response(
            power_kw=np.zeros_like(wanted_kw),
            energy_kwh=np.zeros_like(wanted_kw),
            pv_kw=pv_kw.copy(),
            clipped_kwh=np.zeros((len(wanted_kw), 4)),
        )
        for rows, store in self._batches:
            packs = self._packs(rows)
            batch = store.run(packs, self.energy_kwh[rows, 0], wanted_kw[rows, 0], pv_kw[rows, 0], self._hours)
            all_sites.power_kw[rows, 0] = batch.power_kw
            all_sites.energy_kwh[rows, 0] = batch.energy_kwh
            all_sites.pv_kw[rows, 0] = batch.pv_kw
            all_sites.clipped_kwh[rows] = batch.clipped_kwh
        return all_sites

    def run(self, wanted_kw: Floats, pv_kw: Floats) -> tuple[Response, Floats]:
        """Take the next step, and return what the batteries did and the cost of their wear."""
        response = self.respond(wanted_kw, pv_kw)
        wear_cost = self._hours * self.batteries.wear_per_hour(response.power_kw)
        for row, segments in self._segments.items():
            change_kwh = (response.energy_kwh[row] - self.energy_kwh[row]).item()
            self._held_kwh[row], wear_cost[row] = segments.cycle(self._held_kwh[row], change_kwh)
        if self._wear_rows.size:
            wear_cost[self._wear_rows, 0] += self._modelled_wear_cost(response.power_kw)
        self.energy_kwh = response.energy_kwh
        self._uncounted_socs.append(self._soc())
        return response, wear_cost

    def age(self) -> Health:
        """Count the cycles since the last call. A battery that fades loses capacity, and the energy that was in it.

        Its capacity is the new capacity times 1 − (1 − end_share)·min(life used, 1).
        """
        paths = np.transpose(self._uncounted_socs)
        self._uncounted_socs = []
        wear = [counter.extend(path) for counter, path in zip(self._counters, paths, strict=True)]
        cycles, life_used = np.reshape(wear, (-1, 2)).T
        if self._lifetime_fade.any():
            capacity_kwh = self._new_capacity_kwh.copy()
            capacity_kwh[self._rows, 0] *= 1 - self._lifetime_fade * np.minimum(life_used, 1)
            self.energy_kwh = self.energy_kwh.copy()
            self.energy_kwh[self._rows] *= capacity_kwh[self._rows] / self.batteries.capacity_kwh[self._rows]
            self.batteries = self.batteries.faded(capacity_kwh)
        return Health(cycles=cycles, life_used=life_used, capacity_kwh=self.batteries.capacity_kwh[self._rows, 0])

    def save(self) -> Saved:
        return {
            "batteries": self.batteries.save(),
            "energy_kwh": self.energy_kwh,
            "socs": np.array(self._uncounted_socs),
            "cycles": [counter.save() for counter in self._counters],
            "held_kwh": list(self._held_kwh.values()),
        }

    def restore(self, saved: Saved) -> None:
        self.batteries = replace(self.batteries, **saved["batteries"])
        self.energy_kwh = saved["energy_kwh"]
        self._uncounted_socs = list(saved["socs"])
        self._held_kwh = dict(zip(self._held_kwh, saved["held_kwh"], strict=True))
        restore_each(self._counters, saved["cycles"])

    def _packs(self, rows: Ints) -> Packs:
        batteries = self.batteries
        return Packs(
            capacity_kwh=batteries.capacity_kwh[rows, 0],
            min_kwh=batteries.min_kwh[rows, 0],
            max_kwh=batteries.max_kwh[rows, 0],
            power_kw=batteries.power_kw[rows, 0],
            kva=self._kva[rows, 0],
        )

    def _modelled_wear_cost(self, power_kw: Floats) -> Floats:
        """Return the cost of the step that is about to be taken, for the batteries that have a wear model."""
        capacity_kwh = self.batteries.capacity_kwh[self._wear_rows, 0]
        soc = self.energy_kwh[self._wear_rows, 0] / capacity_kwh
        return self._hours * self._wear_model.cost_per_hour(capacity_kwh, soc, power_kw[self._wear_rows, 0])

    def _soc(self) -> Floats:
        return (self.energy_kwh[self._rows] / self.batteries.capacity_kwh[self._rows]).ravel()


def _batches(specs: Mapping[int, BatteryPlantSpec]) -> Sequence[tuple[Ints, BatteryDynamics]]:
    """Return the groups of rows that run together, each with its dynamics.

    All loss stores run as one batch, and each other model as a batch of the batteries that share it.
    """
    losses_by_row: dict[int, Losses] = {}
    rows_by_store: dict[BatteryDynamics, list[int]] = {}
    for row, spec in specs.items():
        if isinstance(spec.store, LossDynamics):
            losses_by_row[row] = spec.store.losses
        else:
            rows_by_store.setdefault(spec.store, []).append(row)
    batches = [(np.array(rows), store) for store, rows in rows_by_store.items()]
    if losses_by_row:
        losses = Losses.stack(list(losses_by_row.values()))
        batches.append((np.array(list(losses_by_row)), LossDynamics(losses)))
    return batches

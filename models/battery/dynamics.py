"""The plants of batteries: what each really does with an order for one step. Arrays have one entry a battery."""

import math
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from dercosim.models.battery.cell import FREE, RANGE, CellModel, draw
from dercosim.models.battery.converter import ConverterModel, ac_power, dc_power
from dercosim.models.battery.losses import Losses
from dercosim.models.numerics.arrays import Floats, compiled

DEAD_BAND = 1e-3  # an inverter that can switch off does so below this share of its rating
_INVERTER_TICK_S = 10


class Packs(NamedTuple):
    capacity_kwh: Floats
    min_kwh: Floats
    max_kwh: Floats
    power_kw: Floats
    kva: Floats


class Response(NamedTuple):
    power_kw: Floats  # the mean at the terminals
    energy_kwh: Floats
    pv_kw: Floats  # less than was offered where it must pass the battery's converter
    clipped_kwh: Floats  # by a cell, with a column for each bound


class BatteryDynamics(Protocol):
    def run(self, packs: Packs, energy_kwh: Floats, wanted_kw: Floats, pv_kw: Floats, hours: float) -> Response:
        """`wanted_kw` is within the packs' ratings."""


@dataclass(frozen=True)
class LossStore:
    """Plain stores of energy."""

    losses: Losses

    def run(self, packs: Packs, energy_kwh: Floats, wanted_kw: Floats, pv_kw: Floats, hours: float) -> Response:
        rated_kw = packs.power_kw
        wanted, energy, low, high = (each / rated_kw for each in (wanted_kw, energy_kwh, packs.min_kwh, packs.max_kwh))
        power, energy = self.losses.follow(wanted, energy, low, high, hours)
        power_kw = np.where(power == wanted, wanted_kw, rated_kw * power)
        return Response(power_kw, rated_kw * energy, pv_kw, np.zeros((len(power), 4)))


class Taper(NamedTuple):
    """Constant current, then a power that falls in a line to nothing when full (Tenfen et al. 2016, eq. 8)."""

    soc: float  # where it begins to fall
    share: float  # of the rated power, until then


@dataclass(frozen=True, eq=False)
class InverterStore:
    """A store whose only losses are those of an efficiency curve, and whose charge tapers. Idle, it is off."""

    converter: ConverterModel
    taper: Taper

    def run(self, packs: Packs, energy_kwh: Floats, wanted_kw: Floats, pv_kw: Floats, hours: float) -> Response:
        power_kw, energy_kwh = _run_inverters(self.converter, self.taper, packs, energy_kwh, wanted_kw, hours)
        return Response(power_kw, energy_kwh, pv_kw, np.zeros((len(power_kw), 4)))


@compiled
def _run_inverters(
    converter: ConverterModel, taper: Taper, packs: Packs, start_kwh: Floats, wanted_kw: Floats, hours: float
) -> tuple[Floats, Floats]:
    ticks = math.ceil(3600 * hours / _INVERTER_TICK_S - 1e-9)
    power_kw, energy_kwh = np.zeros_like(wanted_kw), start_kwh.copy()
    for k in range(len(wanted_kw)):
        kva, low_kwh, high_kwh = packs.kva[k], min(packs.min_kwh[k], start_kwh[k]), max(packs.max_kwh[k], start_kwh[k])
        for _ in range(ticks):
            room = (1 - energy_kwh[k] / packs.capacity_kwh[k]) / (1 - taper.soc)
            ac_kw = min(wanted_kw[k], taper.share * packs.power_kw[k] * min(max(room, 0.0), 1.0))
            if abs(ac_kw) < DEAD_BAND * kva:
                break
            change_kwh = hours / ticks * kva * dc_power(converter, ac_kw / kva)
            allowed_kwh = min(max(change_kwh, low_kwh - energy_kwh[k]), high_kwh - energy_kwh[k])
            power_kw[k] += ac_kw / ticks * (1.0 if allowed_kwh == change_kwh else allowed_kwh / change_kwh)
            energy_kwh[k] += allowed_kwh
    return power_kw, energy_kwh


@dataclass(frozen=True, eq=False)
class CellStore:
    """Cells behind a converter that is always on, integrated at 1 s (Aaslid et al. 2020, section 4.2).

    With `dc_coupled`, the site's PV passes that converter too, and its losses there count as the battery's.
    """

    cell: CellModel
    converter: ConverterModel
    dc_coupled: bool

    def run(self, packs: Packs, energy_kwh: Floats, wanted_kw: Floats, pv_kw: Floats, hours: float) -> Response:
        cell, capacity_kwh = self.cell, packs.capacity_kwh
        charge, low, high = (cell.charge(each / capacity_kwh) for each in (energy_kwh, packs.min_kwh, packs.max_kwh))
        shared_kw = pv_kw * self.dc_coupled
        power_kw, passed_kw, clipped_kwh = _run_cells(
            cell, self.converter, packs, charge, low, high, wanted_kw, shared_kw, round(3600 * hours)
        )
        return Response(power_kw, capacity_kwh * cell.energy(charge), pv_kw - shared_kw + passed_kw, clipped_kwh)


@compiled
def _run_cells(
    cell: CellModel,
    converter: ConverterModel,
    packs: Packs,
    charge: Floats,
    low: Floats,
    high: Floats,
    wanted_kw: Floats,
    pv_kw: Floats,
    seconds: int,
) -> tuple[Floats, Floats, Floats]:
    """Moves `charge` on in place."""
    power_kw, passed_kw, clipped_kwh = np.zeros_like(charge), np.zeros_like(charge), np.zeros((len(charge), 4))
    for k in range(len(charge)):
        kva, capacity_kwh = packs.kva[k], packs.capacity_kwh[k]
        offered_kw = min(pv_kw[k], wanted_kw[k] + kva)
        wanted_dc_kw = offered_kw + kva * dc_power(converter, (wanted_kw[k] - offered_kw) / kva)
        for _ in range(seconds):
            current, voltage, bound = draw(cell, charge[k], wanted_dc_kw / capacity_kwh, True)
            allowed = min(max(current, 3600 * min(low[k] - charge[k], 0.0)), 3600 * max(high[k] - charge[k], 0.0))
            if allowed != current:  # the limit is met within this second, for the rest of which the cell stands
                current, bound = allowed, RANGE
            ac_kw, used_kw = wanted_kw[k] - offered_kw, offered_kw
            if bound != FREE:
                dc_kw = capacity_kwh * current * voltage / cell.mean_v
                ac_kw = kva * ac_power(converter, (dc_kw - offered_kw) / kva)
                if ac_kw < -kva:
                    ac_kw, used_kw = -kva, dc_kw - kva * dc_power(converter, -1.0)
                elif ac_kw > 0 and wanted_dc_kw < 0:  # rather than run on the grid's power, the converter sleeps
                    current = ac_kw = used_kw = 0.0
                clipped_kwh[k, bound] += abs(ac_kw + used_kw - wanted_kw[k]) / 3600
            charge[k] += current / 3600
            power_kw[k] += (ac_kw + used_kw) / seconds
            passed_kw[k] += used_kw / seconds
    return power_kw, passed_kw, clipped_kwh

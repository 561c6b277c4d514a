"""The plants of batteries: what each really does with an order for one step. Arrays have one entry a battery."""

import math
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from dercosim.models.battery.cell import FREE, RANGE, CellModel, draw
from dercosim.models.battery.converter import ConverterModel, ac_power, dc_power
from dercosim.models.battery.losses import Losses
from dercosim.models.numerics.arrays import Floats, compiled
from dercosim.models.numerics.newton import clip

DEAD_BAND = 1e-3  # an inverter that can switch off does so below this share of its rating
_INVERTER_TICK_S = 10


class Packs(NamedTuple):
    """The sizes, energy ranges and ratings of some batteries."""

    capacity_kwh: Floats
    min_kwh: Floats
    max_kwh: Floats
    power_kw: Floats
    kva: Floats


class Response(NamedTuple):
    """What some batteries did in one step. Their energy is that at its end."""

    power_kw: Floats  # the mean at the terminals
    energy_kwh: Floats
    pv_kw: Floats  # less than was offered where it must pass the battery's converter
    clipped_kwh: Floats  # what a cell's limits kept it from, with a column for each limit in cell.py


class BatteryDynamics(Protocol):
    """A model of what batteries do with an order for one step."""

    def run(self, packs: Packs, energy_kwh: Floats, wanted_kw: Floats, pv_kw: Floats, hours: float) -> Response:
        """Return what the packs do from this energy when asked for `wanted_kw`, which is within their ratings."""


@dataclass(frozen=True)
class LossDynamics:
    """Stores of energy with one of the loss models of Tziovani 2023 (eqs. 3.1 and 3.3 to 3.6).

        dE/dt = P − losses(P) − self_discharge·E

    It is integrated exactly, with P held over the step.
    """

    losses: Losses

    def run(self, packs: Packs, energy_kwh: Floats, wanted_kw: Floats, pv_kw: Floats, hours: float) -> Response:
        rated_kw = packs.power_kw
        wanted = wanted_kw / rated_kw
        power, energy = self.losses.follow(
            wanted, energy_kwh / rated_kw, packs.min_kwh / rated_kw, packs.max_kwh / rated_kw, hours
        )
        # An order that was followed comes back without the rounding of its scaling.
        power_kw = np.where(power == wanted, wanted_kw, rated_kw * power)
        clipped_kwh = np.zeros((len(power), 4))
        return Response(power_kw=power_kw, energy_kwh=rated_kw * energy, pv_kw=pv_kw, clipped_kwh=clipped_kwh)


class Taper(NamedTuple):
    """A limit on charging that is constant, and then falls in a line to nothing when full (Tenfen et al. 2016, eq. 8).

    The limit is share·rated power·min(1, (1 − SoC)/(1 − soc)).
    """

    soc: float  # where it begins to fall
    share: float  # of the rated power, until then


@dataclass(frozen=True, eq=False)
class InverterDynamics:
    """A store whose only losses are those of an efficiency curve, and whose charge tapers. Idle, it is off.

        dE/dt = P − kva·loss(P/kva),   with P = min(order, the taper's limit)

    It is integrated by Euler's method, in ticks of at most 10 s. The loss is a `ConverterModel`, the limit a `Taper`.
    """

    converter: ConverterModel
    taper: Taper

    def run(self, packs: Packs, energy_kwh: Floats, wanted_kw: Floats, pv_kw: Floats, hours: float) -> Response:
        power_kw, energy_kwh = _run_inverters(self.converter, self.taper, packs, energy_kwh, wanted_kw, hours)
        return Response(power_kw=power_kw, energy_kwh=energy_kwh, pv_kw=pv_kw, clipped_kwh=np.zeros((len(power_kw), 4)))


@compiled
def _run_inverters(
    converter: ConverterModel, taper: Taper, packs: Packs, start_kwh: Floats, wanted_kw: Floats, hours: float
) -> tuple[Floats, Floats]:
    """Return the mean AC power of each `InverterDynamics` over a step, and its energy at the end."""
    ticks = math.ceil(3600 * hours / _INVERTER_TICK_S - 1e-9)
    power_kw = np.zeros_like(wanted_kw)
    energy_kwh = start_kwh.copy()
    for k in range(len(wanted_kw)):
        kva = packs.kva[k]
        low_kwh = min(packs.min_kwh[k], start_kwh[k])
        high_kwh = max(packs.max_kwh[k], start_kwh[k])
        for _ in range(ticks):
            room = (1 - energy_kwh[k] / packs.capacity_kwh[k]) / (1 - taper.soc)
            ac_kw = min(wanted_kw[k], taper.share * packs.power_kw[k] * clip(room, 0.0, 1.0))
            if abs(ac_kw) < DEAD_BAND * kva:
                break
            change_kwh = hours / ticks * kva * dc_power(converter, ac_kw / kva)
            allowed_kwh = clip(change_kwh, low_kwh - energy_kwh[k], high_kwh - energy_kwh[k])
            share_of_tick = 1.0 if allowed_kwh == change_kwh else allowed_kwh / change_kwh
            power_kw[k] += ac_kw / ticks * share_of_tick
            energy_kwh[k] += allowed_kwh
    return power_kw, energy_kwh


@dataclass(frozen=True, eq=False)
class CellDynamics:
    """Cells behind a converter that is always on, integrated at 1 s (Aaslid et al. 2020, section 4.2).

        d(charge)/dt = current,   where capacity·current·voltage(charge, current)/mean_v = P − kva·loss(P/kva)

    With `dc_coupled`, the site's PV passes that converter too, and its losses there count as the battery's.
    """

    cell: CellModel
    converter: ConverterModel
    dc_coupled: bool

    def run(self, packs: Packs, energy_kwh: Floats, wanted_kw: Floats, pv_kw: Floats, hours: float) -> Response:
        """Return what the packs do in one step, with their energies converted to the cells' charge and back."""
        cell = self.cell
        capacity_kwh = packs.capacity_kwh
        charge = cell.charge(energy_kwh / capacity_kwh)
        low_charge = cell.charge(packs.min_kwh / capacity_kwh)
        high_charge = cell.charge(packs.max_kwh / capacity_kwh)
        dc_pv_kw = pv_kw if self.dc_coupled else np.zeros_like(pv_kw)
        power_kw, used_pv_kw, clipped_kwh = _run_cells(
            cell, self.converter, packs, charge, low_charge, high_charge, wanted_kw, dc_pv_kw, round(3600 * hours)
        )
        return Response(
            power_kw=power_kw,
            energy_kwh=capacity_kwh * cell.energy(charge),
            pv_kw=pv_kw - dc_pv_kw + used_pv_kw,
            clipped_kwh=clipped_kwh,
        )


@compiled
def _run_cells(
    cell: CellModel,
    converter: ConverterModel,
    packs: Packs,
    charge: Floats,
    low_charge: Floats,
    high_charge: Floats,
    wanted_kw: Floats,
    pv_kw: Floats,
    seconds: int,
) -> tuple[Floats, Floats, Floats]:
    """Advance `charge` in place, and return the mean power, the mean PV power used, and the energy clipped.

    `pv_kw` is what PV offers on the DC side.
    """
    power_kw = np.zeros_like(charge)
    used_pv_kw = np.zeros_like(charge)
    clipped_kwh = np.zeros((len(charge), 4))
    for k in range(len(charge)):
        kva = packs.kva[k]
        capacity_kwh = packs.capacity_kwh[k]
        offered_kw = min(pv_kw[k], wanted_kw[k] + kva)
        wanted_dc_kw = offered_kw + kva * dc_power(converter, (wanted_kw[k] - offered_kw) / kva)
        for _ in range(seconds):
            current, voltage, bound = draw(cell, charge[k], wanted_dc_kw / capacity_kwh, True)
            lowest_current = 3600 * min(low_charge[k] - charge[k], 0.0)
            highest_current = 3600 * max(high_charge[k] - charge[k], 0.0)
            allowed_current = clip(current, lowest_current, highest_current)
            if allowed_current != current:  # the limit is met within this second, for the rest of which the cell stands
                current = allowed_current
                bound = RANGE
            ac_kw = wanted_kw[k] - offered_kw
            used_kw = offered_kw
            if bound != FREE:
                dc_kw = capacity_kwh * current * voltage / cell.mean_v
                ac_kw = kva * ac_power(converter, (dc_kw - offered_kw) / kva)
                if ac_kw < -kva:  # PV is curtailed to what the converter and the cells can take
                    ac_kw = -kva
                    used_kw = dc_kw - kva * dc_power(converter, -1.0)
                elif ac_kw > 0 and wanted_dc_kw < 0:  # rather than run on the grid's power, the converter sleeps
                    current = 0.0
                    ac_kw = 0.0
                    used_kw = 0.0
                clipped_kwh[k, bound] += abs(ac_kw + used_kw - wanted_kw[k]) / 3600
            charge[k] += current / 3600
            power_kw[k] += (ac_kw + used_kw) / seconds
            used_pv_kw[k] += used_kw / seconds
    return power_kw, used_pv_kw, clipped_kwh

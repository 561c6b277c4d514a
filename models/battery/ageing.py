"""A battery's wear.

Cycles are counted by the rainflow method, or priced in depth segments (Tziovani 2023, section 6.3.2, after Xu et al.
2018). The state of charge and the charging power are priced by eq. 1 of Tenfen et al. 2016.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import rainflow

from dercosim.models.checkpointing import Saved
from dercosim.models.numerics.arrays import Floats

TENFEN_PRICE_PER_KWH = 400.0  # the price of the battery for which Tenfen et al. state their coefficients


def life_lost(depth: Floats, factor: float, exponent: float) -> Floats:
    """Return the share of its life that a battery loses in one cycle of a depth.

    It is Φ(depth) = factor·depth^exponent (Tziovani 2023, eq. 6.9).
    """
    return factor * depth**exponent


class Life(NamedTuple):
    """A battery's cycle life: one cycle of a depth uses the share factor·depth^exponent of it."""

    factor: float
    exponent: float
    end_share: float  # of its capacity that a battery has left at the end of its life


def fit_life(depth: Floats, cycles: Floats, end_share: float) -> Life:
    """Return the power law that fits the cycles which a battery lasts at each depth, by least squares on logarithms."""
    exponent, log_factor = np.polyfit(np.log(depth), -np.log(cycles), 1)
    return Life(factor=float(np.exp(log_factor)), exponent=float(exponent), end_share=end_share)


class Rainflow:
    """Counts the cycles of a state of charge that arrives in pieces (Tziovani 2023, eqs. 6.8 and 6.9).

        full cycles = Σ count·depth        life used = Σ count·life_lost(depth)

    The count is 1 for a closed cycle and 1/2 for an open one. Only the turning points of open cycles are kept.
    """

    def __init__(self, life: Life, soc: float) -> None:
        self._life = life
        self._open_socs = np.array([soc])
        self._closed_wear = np.zeros(2)  # full cycles, and life used

    def save(self) -> Saved:
        return {"open": self._open_socs.tolist(), "closed": self._closed_wear.tolist()}

    def restore(self, saved: Saved) -> None:
        self._open_socs = np.array(saved["open"])
        self._closed_wear = np.array(saved["closed"])

    def extend(self, socs: Floats) -> Floats:
        """Add states of charge, and return the equivalent full cycles so far and the share of life that they cost."""
        path = np.append(self._open_socs, socs)
        open_turns: set[int] = set()
        open_wear = np.zeros(2)
        for depth, _, count, start, end in rainflow.extract_cycles(path.tolist()):
            life_used = life_lost(depth, self._life.factor, self._life.exponent)
            wear = count * np.array([depth, life_used])
            if count == 1:
                self._closed_wear += wear
            else:
                open_wear += wear
                open_turns.update((start, end))
        self._open_socs = path[sorted(open_turns)]
        return self._closed_wear + open_wear


@dataclass(frozen=True)
class Segments:
    """A battery's capacity cut into equal segments, each dearer to discharge than the one before.

    With N segments, and Φ the life lost in a cycle, a kWh taken from segment n costs

        replacement_per_kwh · N · (Φ(n/N) − Φ((n − 1)/N))

    This is eq. 6.17 of Tziovani 2023, per kWh stored rather than per kWh delivered.
    """

    size_kwh: float
    cost_per_kwh: Floats  # of stored energy taken out

    @classmethod
    def of(
        cls, capacity_kwh: float, replacement_per_kwh: float, factor: float, exponent: float, count: int
    ) -> "Segments":
        """Return `count` segments for a battery with this replacement cost and cycle life."""
        lost = life_lost(np.linspace(0, 1, count + 1), factor, exponent)
        return cls(size_kwh=capacity_kwh / count, cost_per_kwh=replacement_per_kwh * count * np.diff(lost))

    def fill(self, energy_kwh: float) -> Floats:
        """Return the energy in each segment when the cheapest are filled first."""
        return _cheapest_first(energy_kwh, np.full(len(self.cost_per_kwh), self.size_kwh))

    def cycle(self, held_kwh: Floats, change_kwh: float) -> tuple[Floats, float]:
        """Return the energy in each segment after a change in stored energy, and the cost of that change.

        On a closed cycle this is rainflow counting.
        """
        if change_kwh >= 0:
            return held_kwh + _cheapest_first(change_kwh, self.size_kwh - held_kwh), 0.0
        taken_kwh = _cheapest_first(-change_kwh, held_kwh)
        return held_kwh - taken_kwh, float(self.cost_per_kwh @ taken_kwh)


class TenfenWear(NamedTuple):
    """The cost of an hour of a battery's use (Tenfen et al. 2016, eq. 1).

        cost = price/400 · (BB·E·(SoC − AB)² + FB·P_discharge + GB·P_charge + HB·P_charge²/E)

    E is the capacity, and SoC is the state of charge as a step begins. The paper leaves E out of the first term, but
    the costs in its Table 2 need it. The defaults are its Table 1. For several batteries, each field is an array.
    """

    price_per_kwh: float = TENFEN_PRICE_PER_KWH  # of a new battery
    best_soc: float = 0.37  # AB
    soc_cost_per_kwh_h: float = 0.42  # BB
    discharge_cost_per_kwh: float = 0.0  # FB
    charge_cost_per_kwh: float = 0.006  # GB
    fast_charge_cost_per_kwh: float = 0.0065  # HB

    def cost_per_hour(self, capacity_kwh: Floats | float, soc: Floats | float, power_kw: Floats | float) -> Floats:
        """Return the cost of an hour at this state of charge and power. Charging is positive."""
        charge_kw = np.maximum(power_kw, 0)
        discharge_kw = charge_kw - power_kw
        resting = self.soc_cost_per_kwh_h * capacity_kwh * (soc - self.best_soc) ** 2
        discharging = self.discharge_cost_per_kwh * discharge_kw
        charging = self.charge_cost_per_kwh * charge_kw + self.fast_charge_cost_per_kwh * charge_kw**2 / capacity_kwh
        return np.asarray(self.price_per_kwh / TENFEN_PRICE_PER_KWH * (resting + discharging + charging))


def _cheapest_first(amount_kwh: float, room_kwh: Floats) -> Floats:
    """Split an amount among the segments in their order, each taking as much as it has room for."""
    return np.clip(amount_kwh - (np.cumsum(room_kwh) - room_kwh), 0, room_kwh)

"""The powers and energies that batteries can reach over a horizon, within the limits of their inverters and meters."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dercosim.agents.site.energy_paths import eased_range_kwh, lacking_kwh
from dercosim.agents.site.meter import Meter
from dercosim.models.battery.parameters import Batteries
from dercosim.models.numerics.arrays import Bools, Floats

_ROUNDING = 1e-6  # share of a battery's capacity or rating, by which a limit may be out of reach
_ALMOST_FULL_POWER = 1 - 1e-7  # keeps a bound that only full power reaches strictly feasible


@dataclass(frozen=True, kw_only=True)
class BatteryReach:
    """What each site's battery can do while all stores behind its meter rest. The fields are as in `PvBatteries`."""

    hours: float
    battery: Batteries
    meter: Meter
    load_kw: Floats
    available_kw: Floats
    joint_range_kw: tuple[Floats, Floats]  # the bounds on P_battery − P_pv
    energy_kwh: Floats
    direction: Floats

    @cached_property
    def energy_range_kwh(self) -> tuple[Floats, Floats]:
        """The lower and upper bounds on the stored energy after each step.

        Where a bound is out of reach, it is eased so that the battery heads for it at full power. For a load that
        passes a limit of the meter, it is eased by no more than rounding.
        """
        low_kwh, high_kwh = self._own_range_kwh
        if not self._is_constrained.any():
            return low_kwh, high_kwh
        rounding_kwh = _ROUNDING * self.battery.capacity_kwh
        limited_low_kwh, limited_high_kwh = self._limited_range_kwh
        low_kwh = np.maximum(limited_low_kwh, low_kwh - rounding_kwh)
        return low_kwh, np.minimum(limited_high_kwh, high_kwh + rounding_kwh)

    @cached_property
    def _own_range_kwh(self) -> tuple[Floats, Floats]:
        """The energy's bounds, as far as each battery can reach them if it need not make up for any load.

        Batteries that share a meter can charge each other, so its limits ease the bounds of a single one only.
        """
        battery = self.battery
        lowest_kw, highest_kw = self._battery_room_kw
        if self.has_other_batteries.any():
            own_lowest_kw, own_highest_kw = self._directed(*self._battery_range_kw)
            lowest_kw = np.where(self.has_other_batteries[:, None], own_lowest_kw, lowest_kw)
            highest_kw = np.where(self.has_other_batteries[:, None], own_highest_kw, highest_kw)
        low_kwh = np.repeat(battery.min_kwh, self.load_kw.shape[1], axis=1)
        low_kwh[:, -1:] = np.maximum(battery.min_kwh, battery.final_kwh)
        high_kwh = np.repeat(battery.max_kwh, self.load_kw.shape[1], axis=1)
        least_change_kwh = self._change_kwh(_ALMOST_FULL_POWER * np.minimum(lowest_kw, 0))
        most_change_kwh = self._change_kwh(_ALMOST_FULL_POWER * np.maximum(highest_kw, 0))
        return eased_range_kwh(*self._start_and_kept, least_change_kwh, most_change_kwh, low_kwh, high_kwh)

    @cached_property
    def _limited_range_kwh(self) -> tuple[Floats, Floats]:
        """`_own_range_kwh`, as far as each battery can reach it while it does its part to keep the meter's limits."""
        least_change_kwh, most_change_kwh = map(self._change_kwh, self._battery_room_kw)
        return eased_range_kwh(*self._start_and_kept, least_change_kwh, most_change_kwh, *self._own_range_kwh)

    def lacking_kw(self) -> Floats:
        """Return the power that each battery lacks the energy for, of its part in keeping the import limit."""
        _, highest_kw = self._battery_room_kw
        lacking = lacking_kwh(*self._start_and_kept, self._change_kwh(highest_kw), *self._own_range_kwh)
        _, gain = self.battery.decay(self.hours)
        return lacking / gain * self.battery.discharge_efficiency

    @property
    def _start_and_kept(self) -> tuple[Floats, Floats]:
        """Each battery's first energy, and the share of its energy that it keeps over a step, as new vectors."""
        kept, _ = self.battery.decay(self.hours)
        return self.energy_kwh[:, 0].astype(np.float64), kept[:, 0].astype(np.float64)

    def _change_kwh(self, battery_kw: Floats) -> Floats:
        """Return what a step at this power adds to the stored energy."""
        battery = self.battery
        _, gain = battery.decay(self.hours)
        return np.ascontiguousarray(gain * battery.stored_kw(battery_kw))

    @cached_property
    def room_kw(self) -> tuple[Floats, Floats]:
        """What idle batteries leave of each meter's import limit with all PV on, and of its export limit with none."""
        meter = self.meter
        joint_low_kw, _ = self.joint_range_kw
        idle_kw = self.load_kw + np.maximum(-self.available_kw, joint_low_kw)
        import_room_kw = meter.import_limit_kw[meter.owners] - meter.total(idle_kw)
        export_room_kw = meter.export_limit_kw[meter.owners] + meter.total(self.load_kw)
        return import_room_kw, export_room_kw

    @cached_property
    def _is_limited(self) -> Bools:
        """Whether each site's meter has a limit."""
        meter = self.meter
        return meter.any(np.isfinite(np.minimum(meter.import_limit_kw, meter.export_limit_kw)))

    @cached_property
    def passes_limits(self) -> Bools:
        """Whether the load alone passes a limit of each site's meter in any step."""
        if not self._is_limited.any():
            return self._is_limited
        return np.asarray((np.minimum(*self.room_kw) < 0).any(axis=1))[self.meter.of_site]

    @cached_property
    def has_other_batteries(self) -> Bools:
        """Whether each site's meter has more than one battery behind it."""
        of_site = self.meter.of_site
        return np.asarray(np.bincount(of_site, self.battery.power_kw[:, 0] > 0)[of_site] > 1)

    @property
    def _is_constrained(self) -> Bools:
        """Whether the limits of each site's meter may keep a battery from `_own_range_kwh`."""
        return self.passes_limits | (self.has_other_batteries & self._is_limited)

    @property
    def _battery_range_kw(self) -> tuple[Floats, Floats]:
        """The lowest and the highest power that each battery may have beside its PV, whatever the meter's limits."""
        battery = self.battery
        joint_low_kw, joint_high_kw = self.joint_range_kw
        lowest_kw = -np.clip(-joint_low_kw, 0, battery.discharge_kw) + np.zeros_like(self.load_kw)
        return lowest_kw, np.clip(joint_high_kw + self.available_kw, 0, battery.charge_kw)

    @property
    def _relief_kw(self) -> tuple[Floats, Floats]:
        """How far each battery can lower the import with all PV on, and how far the export with none."""
        battery = self.battery
        joint_low_kw, joint_high_kw = self.joint_range_kw
        giving_kw = np.clip(-joint_low_kw - self.available_kw, 0, battery.discharge_kw)
        return giving_kw, np.clip(joint_high_kw, 0, battery.charge_kw) + np.zeros_like(self.load_kw)

    @property
    def beyond_batteries_kw(self) -> tuple[Floats, Floats]:
        """By how much each meter's load passes its import limit, and its export limit, with batteries at full power."""
        import_room_kw, export_room_kw = self.room_kw
        giving_kw, taking_kw = map(self.meter.total, self._relief_kw)
        return np.maximum(-import_room_kw - giving_kw, 0), np.maximum(-export_room_kw - taking_kw, 0)

    @cached_property
    def _battery_room_kw(self) -> tuple[Floats, Floats]:
        """The lowest and the highest power of each battery with which its meter keeps its limits, as far as it can.

        Several batteries behind one meter get parts of its room in proportion to their ratings, which is safe but may
        be stricter than the limits are.
        """
        lowest_kw, highest_kw = self._battery_range_kw
        if self._is_limited.any():
            share = self.meter.share
            import_room_kw, export_room_kw = self.room_kw
            joint_low_kw, _ = self.joint_range_kw
            clipped_pv_kw = np.clip(self.available_kw + joint_low_kw, 0, highest_kw)  # which needs no room
            highest_kw = clipped_pv_kw + share(import_room_kw, highest_kw - clipped_pv_kw)
            lowest_kw = -share(export_room_kw, -lowest_kw)
            if self.passes_limits.any():
                giving_kw, taking_kw = self._relief_kw
                highest_kw -= share(-import_room_kw, giving_kw)
                lowest_kw += share(-export_room_kw, taking_kw)
        return self._directed(lowest_kw, highest_kw)

    def _directed(self, lowest_kw: Floats, highest_kw: Floats) -> tuple[Floats, Floats]:
        """Return a range of the batteries' powers without the part that their directions forbid."""
        if not self.direction.any():
            return lowest_kw, highest_kw
        lowest_kw = np.where(self.direction > 0, np.maximum(lowest_kw, 0), lowest_kw)
        return lowest_kw, np.where(self.direction < 0, np.minimum(highest_kw, 0), highest_kw)

    def fits_limits(self) -> Bools:
        """Mark the sites whose batteries are sure to have a plan that keeps their meter's limits and their own."""
        if not self._is_constrained.any():
            return np.ones(len(self.load_kw), dtype=bool)
        meter = self.meter
        battery = self.battery
        low_kwh, high_kwh = self._own_range_kwh
        limited_low_kwh, limited_high_kwh = self._limited_range_kwh
        lowest_kw, highest_kw = self._battery_room_kw
        misses = np.maximum(low_kwh - limited_low_kwh, limited_high_kwh - high_kwh) > _ROUNDING * battery.capacity_kwh
        misses |= lowest_kw - highest_kw > _ROUNDING * battery.power_kw
        lacks_power = np.maximum(*self.beyond_batteries_kw) > _ROUNDING * meter.total(np.abs(self.load_kw))
        return ~meter.any(misses | lacks_power[meter.of_site])

"""Volt-VAr and Volt-Watt control of PV inverters. Each acts on its own voltage."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from dercosim.models.numerics.arrays import Floats
from dercosim.models.site.plant import Devices, Reading

_TRIALS = 500
_SETTLED = 1e-5  # share of an inverter's rating


@dataclass(frozen=True)
class Droop:
    """PV inverters that follow piecewise-linear curves of their own voltage u. Absorbed reactive power is positive.

        Q = max_kvar·(ramp(u; u3, u4) − (1 − ramp(u; u1, u2)))
        P = min(offered, kva·(1 − ramp(u; w1, w2)), √(kva² − Q²))

    A ramp rises from 0 at its first voltage to 1 at its second. `volt_var_pu` holds u1 to u4, and `volt_watt_pu` w1 and
    w2. Each has a row for each site, or one row for all.

    The curve of a hybrid inverter limits what PV and battery give together, as a share of that inverter's rating.
    Neither curve takes from a battery the PV power that it may not draw from the grid instead.
    """

    volt_var_pu: Floats  # full injection, the dead band's ends, and full absorption
    volt_watt_pu: Floats  # from which active power falls, and at which it is nothing
    devices: Devices
    voltages_pu: Callable[[Floats, Floats], Floats]  # of the sites under their net powers, or NaN where there is none

    def settled(self, free: Reading) -> tuple[Reading, bool]:
        """Return the reading at which the inverters and the grid agree, and whether the iteration converged.

        `free` is the reading without droop control. The method is a damped fixed-point iteration on PV's P and Q.
        """
        kva = np.maximum(self.devices.pv_inverter.kva, 1e-9)
        powers = np.stack([free.pv_kw, free.pv_kvar])
        step_size = 0.5
        last_gap = np.inf
        for _ in range(_TRIALS):
            reading = _with_pv(free, pv_kw=powers[0], pv_kvar=powers[1])
            vm_pu = self.voltages_pu(reading.p_kw[:, 0], reading.q_kvar[:, 0])
            wanted = self._response(free, vm_pu[:, None])
            gap = np.abs((wanted - powers) / kva).max()
            if gap <= _SETTLED:
                return reading, True
            # Steep curves on a weak feeder overshoot, as real inverters would without their filters.
            if gap >= last_gap:
                step_size *= 0.6
            last_gap = gap
            powers = powers + step_size * (wanted - powers)
        return reading, False

    def _response(self, free: Reading, vm_pu: Floats) -> Floats:
        """Return the inverters' active and reactive power at these voltages. Reactive power has priority."""
        devices = self.devices
        kva = devices.pv_inverter.kva
        injection = 1 - _ramp(vm_pu, self.volt_var_pu[:, :2])
        absorption = _ramp(vm_pu, self.volt_var_pu[:, 2:])
        pv_kvar = devices.pv_inverter.max_kvar * np.nan_to_num(absorption - injection)
        share = np.nan_to_num(1 - _ramp(vm_pu, self.volt_watt_pu), nan=1)
        is_hybrid = np.isfinite(devices.output_limit_kw)
        cap_kw = share * np.where(is_hybrid, devices.output_limit_kw, kva) + is_hybrid * free.battery_kw
        circle_kw = np.sqrt(kva**2 - pv_kvar**2)
        needed_kw = devices.needed_pv_kw(free.battery_kw)
        pv_kw = np.minimum(free.pv_kw, np.maximum(np.minimum(cap_kw, circle_kw), needed_kw))
        return np.stack([pv_kw, devices.pv_inverter.clip_kvar(needed_kw, pv_kvar)])


def _ramp(vm_pu: Floats, ends_pu: Floats) -> Floats:
    """Return 0 up to the first voltage of each row, 1 from the second, and a straight line between them."""
    start_pu = ends_pu[:, :1]
    end_pu = ends_pu[:, 1:]
    return np.asarray(np.clip((vm_pu - start_pu) / (end_pu - start_pu), 0, 1))


def _with_pv(free: Reading, pv_kw: Floats, pv_kvar: Floats) -> Reading:
    """Return the reading with other powers of PV, and the net powers and curtailment that follow from them."""
    cut_kw = free.pv_kw - pv_kw
    return replace(
        free,
        p_kw=free.p_kw + cut_kw,
        q_kvar=free.q_kvar + pv_kvar - free.pv_kvar,
        pv_kw=pv_kw,
        pv_kvar=pv_kvar,
        curtailed_kw=free.curtailed_kw + cut_kw,
    )

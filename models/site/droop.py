"""Volt-VAr and Volt-Watt control of PV inverters. Each acts on its own voltage."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from dercosim.models.numerics.arrays import Floats
from dercosim.models.site.inverter import Inverters
from dercosim.models.site.plant import Reading

_TRIALS = 500
_SETTLED = 1e-5  # share of an inverter's rating


@dataclass(frozen=True)
class Droop:
    """Each curve has a row of voltages for each site, or one row for all."""

    volt_var_pu: Floats  # full injection, the dead band's ends, and full absorption
    volt_watt_pu: Floats  # from which active power falls, and at which it is nothing
    inverters: Inverters
    voltages_pu: Callable[[Floats, Floats], Floats]  # of the sites under their net powers, or NaN where there is none

    def settled(self, free: Reading) -> tuple[Reading, bool]:
        """The reading at which inverters and grid agree, and whether they came to."""
        kva = np.maximum(self.inverters.kva, 1e-9)
        now, pace, last = np.stack([free.pv_kw, free.pv_kvar]), 0.5, np.inf
        for _ in range(_TRIALS):
            reading = _with_pv(free, *now)
            wanted = self._response(free.pv_kw, self.voltages_pu(reading.p_kw[:, 0], reading.q_kvar[:, 0])[:, None])
            if (apart := np.abs((wanted - now) / kva).max()) <= _SETTLED:
                return reading, True
            # Steep curves on a weak feeder overshoot, as real inverters would without their filters.
            pace, last = pace * (0.6 if apart >= last else 1), apart
            now = now + pace * (wanted - now)
        return reading, False

    def _response(self, offered_kw: Floats, vm_pu: Floats) -> Floats:
        """Reactive power has priority."""
        kva = self.inverters.kva
        injection = 1 - _ramp(vm_pu, self.volt_var_pu[:, :2])
        absorption = _ramp(vm_pu, self.volt_var_pu[:, 2:])
        pv_kvar = self.inverters.max_kvar * np.nan_to_num(absorption - injection)
        cap_kw = kva * np.nan_to_num(1 - _ramp(vm_pu, self.volt_watt_pu), nan=1)
        return np.stack([np.minimum(offered_kw, np.minimum(cap_kw, np.sqrt(kva**2 - pv_kvar**2))), pv_kvar])


def _ramp(vm_pu: Floats, ends_pu: Floats) -> Floats:
    """0 up to the first voltage of each row, 1 from the second, and a straight line between them."""
    start_pu, end_pu = ends_pu[:, :1], ends_pu[:, 1:]
    return np.asarray(np.clip((vm_pu - start_pu) / (end_pu - start_pu), 0, 1))


def _with_pv(free: Reading, pv_kw: Floats, pv_kvar: Floats) -> Reading:
    cut_kw, q_kvar = free.pv_kw - pv_kw, free.q_kvar + pv_kvar - free.pv_kvar
    return replace(
        free,
        p_kw=free.p_kw + cut_kw,
        q_kvar=q_kvar,
        pv_kw=pv_kw,
        pv_kvar=pv_kvar,
        curtailed_kw=free.curtailed_kw + cut_kw,
    )

"""How a site's PV and battery, as `horizon.py` has planned them, respond to small changes in prices.

At a fixed value of stored energy, a step's cost has this Hessian in the powers (g, b) of PV and battery:

    [ρ + A_g,  C − ρ]        A = its own curvature + ρq·τ² + σ·kva²/headroom³,   C = ρq·τ_g·τ_b
    [C − ρ,  ρ + A_b]        τ = power/headroom on an inverter's circle, and 0 off it

The responses follow from its inverse, for those of the two that are not held at a bound or a corner.
"""

from typing import NamedTuple

from dercosim.agents.site.kernel import horizon
from dercosim.agents.site.kernel.sensitivity import CROSS, ENDS_BLOCK, KEPT_SHARE, OWN, STORAGE
from dercosim.agents.site.kernel.step import Inverter, headroom_kvar
from dercosim.models.numerics.arrays import Floats, compiled_in_place

_ON_BOUND = 1e-7  # share of the site's size
_RIGID = 1e9  # times ρ, for a net power that is held at its own bound


class _Curvature(NamedTuple):
    """What an inverter's circle adds to one device's terms."""

    is_at_knee: bool
    tangent: float
    added: float


@compiled_in_place
def _on_circle(inverter: Inverter, power_kw: float, rho_q: float, price_q: float, tolerance_kw: float) -> _Curvature:
    beyond_knee_kw = abs(power_kw) - inverter.knee_kw
    if price_q <= 0 or inverter.max_kvar == 0 or beyond_knee_kw < -tolerance_kw:
        return _Curvature(is_at_knee=False, tangent=0.0, added=0.0)
    room_kvar = max(headroom_kvar(inverter, power_kw), tolerance_kw)
    tangent = power_kw / room_kvar
    added = rho_q * tangent**2 + price_q * inverter.kva**2 / room_kvar**3
    return _Curvature(is_at_knee=beyond_knee_kw <= tolerance_kw, tangent=tangent, added=added)


@compiled_in_place
def host_responses(device: Floats, steps: Floats, hours: float, answer: Floats, responses: Floats) -> None:
    """Write each step's responses into `responses`, from the site's rows of the arrays of `horizon.solve_sites`."""
    site = horizon.site_ratings(device, steps)
    tolerance_kw = _ON_BOUND * (site.pv.kva + site.power_kw)
    energy_kwh = device[horizon.START_KWH]
    for t in range(len(steps)):
        step = horizon.read_step(steps, t)
        pv_kw = answer[horizon.PV_KW, t]
        battery_kw = answer[horizon.BATTERY_KW, t]
        short_kvar = step.wanted_kvar - headroom_kvar(site.pv, pv_kw) - headroom_kvar(site.battery, battery_kw)
        pv = _on_circle(site.pv, pv_kw, step.rho_q, step.rho_q * short_kvar, tolerance_kw)
        battery = _on_circle(site.battery, battery_kw, step.rho_q, step.rho_q * short_kvar, tolerance_kw)
        pv_is_free = 0 < pv_kw < step.available_kw and not pv.is_at_knee
        battery_is_free = (
            battery_kw != 0 and -site.discharge_kw < battery_kw < site.charge_kw and not battery.is_at_knee
        )
        net_kw = step.load_kw - pv_kw + battery_kw
        is_held = not step.low_kw + tolerance_kw < net_kw < step.high_kw - tolerance_kw
        rho = _RIGID * step.rho if is_held else step.rho
        battery_curvature = site.curvature + battery.added

        own = 0.0
        cross = 0.0
        storage = 0.0
        if pv_is_free and battery_is_free:
            mixed = step.rho_q * pv.tangent * battery.tangent
            apart = pv.added + battery_curvature + 2 * mixed
            determinant = rho * apart + pv.added * battery_curvature - mixed**2
            own = apart / determinant
            cross = (pv.added + mixed) / determinant
            storage = (rho + pv.added) / determinant
        elif battery_is_free:
            own = 1 / (rho + battery_curvature)
            cross = own
            storage = own
        elif pv_is_free:
            own = 1 / (rho + pv.added)

        gain = site.charge_efficiency if battery_kw > 0 else 1 / site.discharge_efficiency
        stored_kw = answer[horizon.STORED_KW, t]
        if stored_kw < gain * battery_kw - tolerance_kw:  # it wastes energy, as the convex hull allows
            charge_part = site.charge_kw / (site.charge_kw + site.discharge_kw)
            gain = charge_part * site.charge_efficiency + (1 - charge_part) / site.discharge_efficiency
        energy_kwh = site.kept * energy_kwh + site.gain * hours * stored_kw
        room_kwh = min(energy_kwh - steps[t, horizon.LOW_KWH], steps[t, horizon.HIGH_KWH] - energy_kwh)
        responses[t, OWN] = own
        responses[t, CROSS] = gain * cross
        responses[t, STORAGE] = gain**2 * storage
        responses[t, KEPT_SHARE] = site.kept
        responses[t, ENDS_BLOCK] = room_kwh <= hours * tolerance_kw

"""A site's optimum over the horizon, by divide and conquer on the marginal value of stored energy.

Only stored energy links the steps. Its value is constant between the moments when the battery is full or empty,
and each step stores more as the value rises. For any trial value, the running sum of stored energy, clipped to
the battery's range, shows for every step whether its true value lies above or below the trial. Where the side
changes, the battery is at a bound, so the horizon falls into blocks that are solved apart. A poor trial costs
time, never accuracy. Trials come from the last solve and from Newton's method.
"""

import math

import numpy as np

from dercosim.agents.site.kernel.step import Inverter, SiteRatings, Step, best_action, headroom_kvar
from dercosim.models.numerics.arrays import Floats, compiled
from dercosim.models.numerics.newton import MAX_TRIALS, clip, inside, newton

# The last axis of `steps`: the fields of Step, then the bounds on stored energy after the step.
LOAD_KW, AVAILABLE_KW, LOW_KW, HIGH_KW, BUY, SELL, RHO, WANTED_KVAR, RHO_Q, DIRECTION, LOW_KWH, HIGH_KWH = range(12)
# The first axis of `answer`.
PV_KW, PV_KVAR, BATTERY_KW, BATTERY_KVAR, STORED_KW = range(5)
# The last axis of `memory`, which warm-starts the next solve.
_VALUE, _PRICE, _PRICE_Q = range(3)

_TIE_BREAK = 1e-6  # share of the prices: makes the optimum unique and every response continuous
_TOLERANCE = 1e-8  # share of the energy that a step at full power moves


@compiled
def solve_sites(devices: Floats, steps: Floats, hours: float, end_value: float, memory: Floats, answer: Floats) -> None:
    """Solve each site into `answer`. A row of `devices` is laid out as `_site` reads it.

    Each kWh that is left at the horizon's end is worth `end_value`.
    """
    for row in range(len(devices)):
        site = _site(devices[row], steps[row])
        _solve(site, devices[row, -1], steps[row], hours, end_value, memory[row], answer[:, row])
        _share_reactive_power(site, steps[row], answer[:, row])


@compiled
def _site(device: Floats, steps: Floats) -> SiteRatings:
    pv_kva, pv_kvar, battery_kva, battery_kvar, power_kw, charge, discharge, wear, wear_squared, _ = device
    size_kw = max(power_kw, 1e-3 * pv_kva, 1e-9)
    price_scale = 0.0
    for t in range(len(steps)):
        step = _step(steps, t)
        price_scale += (abs(step.buy) + step.rho * size_kw) / len(steps)
    tie_break = _TIE_BREAK * price_scale / size_kw
    pv = Inverter(pv_kva, pv_kvar, math.sqrt(pv_kva**2 - pv_kvar**2))
    battery = Inverter(battery_kva, battery_kvar, math.sqrt(battery_kva**2 - battery_kvar**2))
    return SiteRatings(
        pv, battery, power_kw, charge, discharge, wear, 2 * wear_squared + tie_break, tie_break, price_scale
    )


@compiled
def _step(steps: Floats, t: int) -> Step:
    return Step(
        steps[t, LOAD_KW],
        steps[t, AVAILABLE_KW],
        steps[t, LOW_KW],
        steps[t, HIGH_KW],
        steps[t, BUY],
        steps[t, SELL],
        steps[t, RHO],
        abs(steps[t, WANTED_KVAR]),
        steps[t, RHO_Q],
        steps[t, DIRECTION],
    )


@compiled
def _waste_ramp(site: SiteRatings) -> tuple[float, float]:
    """The value below which it pays to charge and discharge at once, and the width of the ramp to full waste."""
    loss = 1 / site.discharge_efficiency - site.charge_efficiency
    width = site.tie_break * site.power_kw
    return (-site.wear / loss - width if loss > 0 else -math.inf), width


@compiled
def _respond(
    site: SiteRatings, steps: Floats, first: int, end: int, value: float, memory: Floats, answer: Floats, slopes: Floats
) -> None:
    """Act in steps `first` to `end` at one value of stored energy. `slopes` gets d(stored power)/d(value)."""
    gain, drain = site.charge_efficiency, 1 / site.discharge_efficiency
    charging, discharging = -value * gain, -value * drain - site.wear
    threshold, width = _waste_ramp(site)
    wasting = clip((threshold - value) / width, 0.0, 1.0)
    for t in range(first, end):
        step = _step(steps, t)
        if step.direction != 0:
            up = down = charging if step.direction > 0 else discharging
        elif charging < discharging:  # the convex hull: charge + discharge = rated power
            up = down = 0.5 * (charging + discharging)
        else:
            up, down = charging, discharging
        action = best_action(site, step, up, down, memory[t, _PRICE], memory[t, _PRICE_Q])
        rate = gain if action.battery_kw > 0 else drain
        stored_kw, slope = rate * action.battery_kw, rate**2 * action.response
        if wasting > 0 and step.direction == 0:
            waste_kw = 0.5 * (drain - gain) * (site.power_kw - abs(action.battery_kw))
            stored_kw -= wasting * waste_kw
            slope = (0.5 * (gain + drain)) ** 2 * action.response + (waste_kw / width if wasting < 1 else 0.0)
        answer[PV_KW, t], answer[BATTERY_KW, t], answer[STORED_KW, t] = action.pv_kw, action.battery_kw, stored_kw
        memory[t, _PRICE], memory[t, _PRICE_Q], slopes[t] = action.price, action.price_q, slope


@compiled
def _solve(
    site: SiteRatings, initial_kwh: float, steps: Floats, hours: float, end_value: float, memory: Floats, answer: Floats
) -> None:
    count = len(steps)
    slopes, sides = np.empty(count), np.empty(count + 1)
    if site.power_kw == 0:
        _respond(site, steps, 0, count, 0.0, memory, answer, slopes)
        return
    tolerance_kwh = _TOLERANCE * site.power_kw * hours
    threshold, width = _waste_ramp(site)
    drained = -site.wear * site.discharge_efficiency
    landmarks = (0.5 * width, 2 * width, drained - 0.5 * width, threshold - 0.5 * width)

    # A block: its steps, the energy at both ends (NaN at the horizon's free end), a bracket, a trial, the trials made.
    blocks = [(0, count, initial_kwh, math.nan, -math.inf, math.inf, memory[count // 2, _VALUE], 0)]
    while blocks:
        first, end, start_kwh, end_kwh, low, high, value, trials = blocks.pop()
        _respond(site, steps, first, end, value, memory, answer, slopes)

        energy_kwh = start_kwh
        for t in range(first, end):
            pinned = t == end - 1 and not math.isnan(end_kwh)
            low_kwh, high_kwh = (end_kwh, end_kwh) if pinned else (steps[t, LOW_KWH], steps[t, HIGH_KWH])
            energy_kwh += hours * answer[STORED_KW, t]
            sides[t] = 0
            if not low_kwh - tolerance_kwh <= energy_kwh <= high_kwh + tolerance_kwh:
                sides[t] = 1 if energy_kwh < low_kwh else -1
                energy_kwh = clip(energy_kwh, low_kwh, high_kwh)

        side = np.sign(end_value - value) if math.isnan(end_kwh) else 0.0
        last, last_kwh, stored_kwh, slope = end, end_kwh, 0.0, 0.0
        for t in range(end - 1, first - 2, -1):
            if t < first or (sides[t] != 0 and sides[t] != side):
                bound_kwh = start_kwh if t < first else steps[t, LOW_KWH if sides[t] > 0 else HIGH_KWH]
                if t + 1 < last:
                    above, below = (value, high) if side > 0 else (low, value)
                    whole = t + 1 == first and last == end
                    proposal = memory[(t + 1 + last) // 2, _VALUE]
                    if whole or not above < proposal < below:
                        excess_kwh = bound_kwh + stored_kwh - last_kwh
                        proposal = end_value if math.isnan(last_kwh) else newton(value, excess_kwh, slope, trials)
                    proposal = inside(proposal, above, below, landmarks, site.price_scale)
                    if side != 0 and above < proposal < below and trials < MAX_TRIALS:
                        made = trials + 1 if whole else 0
                        blocks.append((t + 1, last, bound_kwh, last_kwh, above, below, proposal, made))
                    else:
                        memory[t + 1 : last, _VALUE] = value
                if t < first:
                    break
                side, last, stored_kwh, slope = sides[t], t + 1, 0.0, 0.0
                last_kwh = end_kwh if last == end and not math.isnan(end_kwh) else bound_kwh
            stored_kwh += hours * answer[STORED_KW, t]
            slope += hours * slopes[t]


@compiled
def _share_reactive_power(site: SiteRatings, steps: Floats, answer: Floats) -> None:
    """Both inverters use the same share of their headroom."""
    for t in range(len(steps)):
        pv_kvar = headroom_kvar(site.pv, answer[PV_KW, t])
        battery_kvar = headroom_kvar(site.battery, answer[BATTERY_KW, t])
        share = clip(steps[t, WANTED_KVAR] / (pv_kvar + battery_kvar), -1.0, 1.0) if pv_kvar + battery_kvar > 0 else 0.0
        answer[PV_KVAR, t], answer[BATTERY_KVAR, t] = share * pv_kvar, share * battery_kvar

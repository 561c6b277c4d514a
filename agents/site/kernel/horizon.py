"""A site's optimum over the horizon, by divide and conquer on the marginal value of stored energy.

Only stored energy links the steps. Its value is constant between the moments when the battery is full or empty,
and each step stores more as the value rises. For any trial value, the running sum of stored energy, clipped to
the battery's range, shows for every step whether its true value lies above or below the trial. Where the side
changes, the battery is at a bound, so the horizon falls into blocks that are solved apart. A poor trial costs
time, never accuracy. Trials come from the last solve and from Newton's method.

"The site kernel" in docs/solvers.md derives the method and defines the symbols.
"""

import math
from typing import NamedTuple

import numpy as np

from dercosim.agents.site.kernel.step import Inverter, SiteRatings, Step, best_action, headroom_kvar
from dercosim.models.numerics.arrays import Floats, compiled
from dercosim.models.numerics.newton import MAX_TRIALS, clip, newton, trial_in_bracket

# The last axis of `steps`: the fields of Step, then the bounds on stored energy after the step.
LOAD_KW, AVAILABLE_KW, LOW_KW, HIGH_KW, BUY, SELL, RHO, WANTED_KVAR, RHO_Q, DIRECTION, LOW_KWH, HIGH_KWH = range(12)
# The first axis of `answer`.
PV_KW, PV_KVAR, BATTERY_KW, BATTERY_KVAR, STORED_KW = range(5)
# The last axis of `memory`, which warm-starts the next solve: θ, π and σ.
_VALUE, _PRICE, _PRICE_Q = range(3)

_TIE_BREAK = 1e-6  # share of the prices: makes the optimum unique and every response continuous
_TOLERANCE = 1e-8  # share of the energy that a step at full power moves


class _StepBlock(NamedTuple):
    """Consecutive steps that can be solved apart from the others, as the energy at their ends is known."""

    first: int
    end: int  # one past the last step
    start_kwh: float
    end_kwh: float  # NaN at the horizon's end, where the energy is free
    low: float  # the value of stored energy in every step lies between `low` and `high`
    high: float
    value: float  # the next trial
    trials: int  # how many have been made on these same steps


@compiled
def solve_sites(devices: Floats, steps: Floats, hours: float, end_value: float, memory: Floats, answer: Floats) -> None:
    """Solve each site into `answer`, starting from `memory`, which is updated for the next solve.

    A row of `devices` is laid out as `_site_ratings` reads it, and ends with the stored energy at the start.
    Each kWh that is left at the horizon's end is worth `end_value`.
    """
    for row in range(len(devices)):
        site = _site_ratings(devices[row], steps[row])
        initial_kwh = devices[row, -1]
        _solve_horizon(site, initial_kwh, steps[row], hours, end_value, memory[row], answer[:, row])
        _share_reactive_power(site, steps[row], answer[:, row])


@compiled
def _site_ratings(device: Floats, steps: Floats) -> SiteRatings:
    """Read one site's ratings, and scale its tie-break: ε = 1e-6·mean(|buy| + ρ·size)/size."""
    pv_kva, pv_kvar, battery_kva, battery_kvar, power_kw, eta_charge, eta_discharge, wear, wear_per_kw2h, _ = device
    size_kw = max(power_kw, 1e-3 * pv_kva, 1e-9)
    price_scale = 0.0
    for t in range(len(steps)):
        step = _read_step(steps, t)
        price_scale += (abs(step.buy) + step.rho * size_kw) / len(steps)
    tie_break = _TIE_BREAK * price_scale / size_kw
    pv = Inverter(kva=pv_kva, max_kvar=pv_kvar, knee_kw=math.sqrt(pv_kva**2 - pv_kvar**2))
    battery = Inverter(kva=battery_kva, max_kvar=battery_kvar, knee_kw=math.sqrt(battery_kva**2 - battery_kvar**2))
    return SiteRatings(
        pv=pv,
        battery=battery,
        power_kw=power_kw,
        charge_efficiency=eta_charge,
        discharge_efficiency=eta_discharge,
        wear=wear,
        curvature=2 * wear_per_kw2h + tie_break,
        tie_break=tie_break,
        price_scale=price_scale,
    )


@compiled
def _read_step(steps: Floats, t: int) -> Step:
    """Return step t as a record. The sign of the reactive power wanted does not affect active power."""
    return Step(
        load_kw=steps[t, LOAD_KW],
        available_kw=steps[t, AVAILABLE_KW],
        low_kw=steps[t, LOW_KW],
        high_kw=steps[t, HIGH_KW],
        buy=steps[t, BUY],
        sell=steps[t, SELL],
        rho=steps[t, RHO],
        wanted_kvar=abs(steps[t, WANTED_KVAR]),
        rho_q=steps[t, RHO_Q],
        direction=steps[t, DIRECTION],
    )


@compiled
def _waste_ramp(site: SiteRatings) -> tuple[float, float]:
    """Return the value below which the battery charges and discharges at once, and the width of the ramp to full waste.

    Waste pays when θ < −wear/(1/η_d − η_c). The ramp begins one width below that. A lossless battery has none.
    """
    loss = 1 / site.discharge_efficiency - site.charge_efficiency
    width = site.tie_break * site.power_kw
    threshold = -site.wear / loss - width if loss > 0 else -math.inf
    return threshold, width


@compiled
def _respond(
    site: SiteRatings, steps: Floats, first: int, end: int, value: float, memory: Floats, answer: Floats, slopes: Floats
) -> None:
    """Write into `answer` the best action in steps `first` to `end` at one value θ of stored energy.

    The battery's cost has the slope −θ·η_c while it charges and −θ/η_d − wear while it discharges.
    `slopes` gets the derivative of the stored power with respect to θ.
    """
    charge_rate = site.charge_efficiency  # stored kW for each kW at the terminals
    discharge_rate = 1 / site.discharge_efficiency
    charge_slope = -value * charge_rate
    discharge_slope = -value * discharge_rate - site.wear
    threshold, width = _waste_ramp(site)
    waste_share = clip((threshold - value) / width, 0.0, 1.0)
    for t in range(first, end):
        step = _read_step(steps, t)
        if step.direction != 0:
            charging = charge_slope if step.direction > 0 else discharge_slope
            discharging = charging
        elif charge_slope < discharge_slope:  # the convex hull: charge + discharge = rated power
            charging = 0.5 * (charge_slope + discharge_slope)
            discharging = charging
        else:
            charging = charge_slope
            discharging = discharge_slope
        action = best_action(site, step, charging, discharging, memory[t, _PRICE], memory[t, _PRICE_Q])
        rate = charge_rate if action.battery_kw > 0 else discharge_rate
        stored_kw = rate * action.battery_kw
        slope = rate**2 * action.response
        if waste_share > 0 and step.direction == 0:
            waste_kw = 0.5 * (discharge_rate - charge_rate) * (site.power_kw - abs(action.battery_kw))
            stored_kw -= waste_share * waste_kw
            ramp_slope = waste_kw / width if waste_share < 1 else 0.0
            slope = (0.5 * (charge_rate + discharge_rate)) ** 2 * action.response + ramp_slope
        answer[PV_KW, t] = action.pv_kw
        answer[BATTERY_KW, t] = action.battery_kw
        answer[STORED_KW, t] = stored_kw
        memory[t, _PRICE] = action.price
        memory[t, _PRICE_Q] = action.price_q
        slopes[t] = slope


@compiled
def _solve_horizon(
    site: SiteRatings, initial_kwh: float, steps: Floats, hours: float, end_value: float, memory: Floats, answer: Floats
) -> None:
    """Find the value θ of stored energy in every step, and leave the active powers that go with it in `answer`.

    In a block whose value is one number, θ solves  start energy + hours·Σ stored power(θ) = end energy.
    "The search over the horizon" in docs/solvers.md explains the two passes.
    """
    count = len(steps)
    slopes = np.empty(count)
    sides = np.empty(count + 1)
    if site.power_kw == 0:
        _respond(site, steps, 0, count, 0.0, memory, answer, slopes)
        return
    tolerance_kwh = _TOLERANCE * site.power_kw * hours
    threshold, width = _waste_ramp(site)
    free_discharge_value = -site.wear * site.discharge_efficiency  # at which discharging costs nothing
    landmarks = (0.5 * width, 2 * width, free_discharge_value - 0.5 * width, threshold - 0.5 * width)

    blocks = [_StepBlock(0, count, initial_kwh, math.nan, -math.inf, math.inf, memory[count // 2, _VALUE], 0)]
    while blocks:
        first, end, start_kwh, end_kwh, low, high, value, trials = blocks.pop()
        has_free_end = math.isnan(end_kwh)
        _respond(site, steps, first, end, value, memory, answer, slopes)

        # Forward: a step that ends below its range needs a higher value (side 1), and one above it a lower (side −1).
        energy_kwh = start_kwh
        for t in range(first, end):
            if t == end - 1 and not has_free_end:
                low_kwh = end_kwh
                high_kwh = end_kwh
            else:
                low_kwh = steps[t, LOW_KWH]
                high_kwh = steps[t, HIGH_KWH]
            energy_kwh += hours * answer[STORED_KW, t]
            sides[t] = 0
            if not low_kwh - tolerance_kwh <= energy_kwh <= high_kwh + tolerance_kwh:
                sides[t] = 1 if energy_kwh < low_kwh else -1
                energy_kwh = clip(energy_kwh, low_kwh, high_kwh)

        # Backward: cut the block wherever the side changes. The piece in hand is the steps from t + 1 to piece_end.
        side = np.sign(end_value - value) if has_free_end else 0.0
        piece_end = end
        piece_end_kwh = end_kwh
        stored_kwh = 0.0
        slope = 0.0
        for t in range(end - 1, first - 2, -1):
            if t < first or (sides[t] != 0 and sides[t] != side):
                if t < first:
                    cut_kwh = start_kwh
                elif sides[t] > 0:
                    cut_kwh = steps[t, LOW_KWH]
                else:
                    cut_kwh = steps[t, HIGH_KWH]
                piece_first = t + 1
                if piece_first < piece_end:
                    piece_low = value if side > 0 else low
                    piece_high = high if side > 0 else value
                    is_whole_block = piece_first == first and piece_end == end
                    proposal = memory[(piece_first + piece_end) // 2, _VALUE]
                    if is_whole_block or not piece_low < proposal < piece_high:
                        excess_kwh = cut_kwh + stored_kwh - piece_end_kwh
                        proposal = end_value if math.isnan(piece_end_kwh) else newton(value, excess_kwh, slope, trials)
                    proposal = trial_in_bracket(proposal, piece_low, piece_high, landmarks, site.price_scale)
                    if side != 0 and piece_low < proposal < piece_high and trials < MAX_TRIALS:
                        piece = _StepBlock(
                            first=piece_first,
                            end=piece_end,
                            start_kwh=cut_kwh,
                            end_kwh=piece_end_kwh,
                            low=piece_low,
                            high=piece_high,
                            value=proposal,
                            trials=trials + 1 if is_whole_block else 0,
                        )
                        blocks.append(piece)
                    else:
                        memory[piece_first:piece_end, _VALUE] = value
                if t < first:
                    break
                side = sides[t]
                piece_end = t + 1
                piece_end_kwh = end_kwh if piece_end == end and not has_free_end else cut_kwh
                stored_kwh = 0.0
                slope = 0.0
            stored_kwh += hours * answer[STORED_KW, t]
            slope += hours * slopes[t]


@compiled
def _share_reactive_power(site: SiteRatings, steps: Floats, answer: Floats) -> None:
    """Write the reactive powers into `answer`. Both inverters use the share wanted/(H_pv + H_b) of their headroom."""
    for t in range(len(steps)):
        pv_kvar = headroom_kvar(site.pv, answer[PV_KW, t])
        battery_kvar = headroom_kvar(site.battery, answer[BATTERY_KW, t])
        total_kvar = pv_kvar + battery_kvar
        share = clip(steps[t, WANTED_KVAR] / total_kvar, -1.0, 1.0) if total_kvar > 0 else 0.0
        answer[PV_KVAR, t] = share * pv_kvar
        answer[BATTERY_KVAR, t] = share * battery_kvar

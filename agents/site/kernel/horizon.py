"""A site's optimum over the horizon, by divide and conquer on the marginal value of stored energy.

Only stored energy links the steps. Its value is constant between the moments when the battery is full or empty,
and each step stores more as the value rises. For any trial value, the running sum of stored energy, clipped to
the battery's range, shows for every step whether its true value lies above or below the trial. Where the side
changes, the battery is at a bound, so the horizon falls into blocks that are solved apart. A poor trial costs
time, never accuracy. Trials come from the last solve and from Newton's method.

A battery that discharges itself keeps the share k of its energy over a step. Its value then grows by 1/k from step to
step within a block, and the search is for the value in the block's last step.

"The site kernel" in docs/solvers.md derives the method and defines the symbols.
"""

import math
from typing import NamedTuple

import numpy as np

from dercosim.agents.site.kernel.step import Inverter, SiteRatings, Step, best_action, headroom_kvar
from dercosim.models.numerics.arrays import Floats, compiled, compiled_in_place
from dercosim.models.numerics.newton import MAX_TRIALS, clip, newton, trial_in_bracket

# The last axis of `devices`. SiteRatings explains KEPT and GAIN.
PV_KVA, PV_MAX_KVAR, BATTERY_KVA, BATTERY_MAX_KVAR, CHARGE_KW, DISCHARGE_KW = range(6)
CHARGE_EFFICIENCY, DISCHARGE_EFFICIENCY, KEPT, GAIN, WEAR_PER_KWH, WEAR_PER_KW2H, START_KWH = range(6, 13)
# The last axis of `steps`: the fields of Step, then the bounds on stored energy after the step.
LOAD_KW, AVAILABLE_KW, LOW_KW, HIGH_KW, BUY, SELL, RHO, WANTED_KVAR, RHO_Q, DIRECTION, LOW_KWH, HIGH_KWH = range(12)
# The first axis of `answer`.
PV_KW, PV_KVAR, BATTERY_KW, BATTERY_KVAR, STORED_KW = range(5)
# The last axis of `memory`, which warm-starts the next solve: θ, π and σ.
VALUE, PRICE, PRICE_Q = range(3)

_TIE_BREAK = 1e-6  # share of the prices: makes the optimum unique and every response continuous
_TOLERANCE = 1e-8  # share of the energy that a step at full power moves
_LEAST_KEPT = 1e-300  # an open end of a bracket stays infinite when it is multiplied by this


class _StepBlock(NamedTuple):
    """Consecutive steps that can be solved apart from the others, as the energy at their ends is known."""

    first: int
    end: int  # one past the last step
    start_kwh: float
    end_kwh: float  # NaN at the horizon's end, where the energy is free
    low: float  # the value of stored energy in the last step lies between `low` and `high`
    high: float
    value: float  # the next trial
    trials: int  # how many have been made on these same steps


class _BatteryCost(NamedTuple):
    """What the battery's power costs at one value θ of stored energy."""

    charge_slope: float  # −θ·η_c
    discharge_slope: float  # −θ/η_d − wear
    waste_share: float  # how far it is along the ramp to charging and discharging at once


@compiled
def solve_sites(devices: Floats, steps: Floats, hours: float, end_value: float, memory: Floats, answer: Floats) -> None:
    """Solve each site into `answer`, starting from `memory`, which is updated for the next solve.

    Each kWh that is left at the horizon's end is worth `end_value`.
    """
    for row in range(len(devices)):
        site = site_ratings(devices[row], steps[row])
        initial_kwh = devices[row, START_KWH]
        _solve_horizon(site, initial_kwh, steps[row], hours, end_value, memory[row], answer[:, row])
        _share_reactive_power(site, steps[row], answer[:, row])


@compiled_in_place
def write_signal(
    steps: Floats, buy: Floats, sell: Floats, exchange_kw: Floats, wanted_kvar: Floats, rho: Floats, rho_q: Floats
) -> None:
    """Write a signal into all sites' steps. The linear part of ρ/2·(p − the wanted exchange)² shifts both prices."""
    for row in range(steps.shape[0]):
        for t in range(steps.shape[1]):
            price_shift = rho[row, t] * exchange_kw[row, t]
            steps[row, t, BUY] = buy[row, t] - price_shift
            steps[row, t, SELL] = sell[row, t] - price_shift
            steps[row, t, WANTED_KVAR] = wanted_kvar[row, t]
            steps[row, t, RHO] = rho[row, t]
            steps[row, t, RHO_Q] = rho_q[row, t]


@compiled_in_place
def site_ratings(device: Floats, steps: Floats) -> SiteRatings:
    """Read one site's ratings, and scale its tie-break: ε = 1e-6·mean(|buy| + ρ·size)/size."""
    power_kw = max(device[CHARGE_KW], device[DISCHARGE_KW])
    size_kw = max(power_kw, 1e-3 * device[PV_KVA], 1e-9)
    price_scale = 0.0
    for t in range(len(steps)):
        step = read_step(steps, t)
        price_scale += (abs(step.buy) + step.rho * size_kw) / len(steps)
    tie_break = _TIE_BREAK * price_scale / size_kw
    return SiteRatings(
        pv=_inverter(device[PV_KVA], device[PV_MAX_KVAR]),
        battery=_inverter(device[BATTERY_KVA], device[BATTERY_MAX_KVAR]),
        power_kw=power_kw,
        charge_kw=device[CHARGE_KW],
        discharge_kw=device[DISCHARGE_KW],
        charge_efficiency=device[CHARGE_EFFICIENCY],
        discharge_efficiency=device[DISCHARGE_EFFICIENCY],
        kept=device[KEPT],
        gain=device[GAIN],
        wear=device[WEAR_PER_KWH],
        curvature=2 * device[WEAR_PER_KW2H] + tie_break,
        tie_break=tie_break,
        price_scale=price_scale,
    )


@compiled_in_place
def _inverter(kva: float, max_kvar: float) -> Inverter:
    return Inverter(kva=kva, max_kvar=max_kvar, knee_kw=math.sqrt(kva**2 - max_kvar**2))


@compiled_in_place
def read_step(steps: Floats, t: int) -> Step:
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


@compiled_in_place
def _waste_ramp(site: SiteRatings) -> tuple[float, float]:
    """Return the value below which the battery charges and discharges at once, and the width of the ramp to full waste.

    Waste pays when θ < −wear/(1/η_d − η_c). The ramp begins one width below that. A lossless battery has none.
    """
    loss = 1 / site.discharge_efficiency - site.charge_efficiency
    width = site.tie_break * site.power_kw
    threshold = -site.wear / loss - width if loss > 0 else -math.inf
    return threshold, width


@compiled_in_place
def _battery_cost(site: SiteRatings, value: float) -> _BatteryCost:
    """Return the battery's cost at the value θ of stored energy."""
    threshold, width = _waste_ramp(site)
    return _BatteryCost(
        charge_slope=-value * site.charge_efficiency,
        discharge_slope=-value * (1 / site.discharge_efficiency) - site.wear,
        waste_share=clip((threshold - value) / width, 0.0, 1.0),
    )


@compiled_in_place
def _respond(
    site: SiteRatings, steps: Floats, first: int, end: int, value: float, memory: Floats, answer: Floats, slopes: Floats
) -> None:
    """Write into `answer` the best action in steps `first` to `end`, given the value θ of energy in the last one.

    `slopes` gets the derivative of each step's stored power with respect to its own θ.
    """
    charge_rate = site.charge_efficiency  # stored kW for each kW at the terminals
    discharge_rate = 1 / site.discharge_efficiency
    # On the far edge of the convex hull, charge/charge_kw + discharge/discharge_kw = 1. Of each further kW, these
    # shares are then more charge and less discharge.
    charge_part = site.charge_kw / (site.charge_kw + site.discharge_kw)
    discharge_part = 1 - charge_part
    _, width = _waste_ramp(site)
    charge_slope, discharge_slope, waste_share = _battery_cost(site, value)
    for t in range(end - 1, first - 1, -1):
        step = read_step(steps, t)
        if step.direction != 0:
            charging = charge_slope if step.direction > 0 else discharge_slope
            discharging = charging
        elif charge_slope < discharge_slope:
            charging = charge_part * charge_slope + discharge_part * discharge_slope
            discharging = charging
        else:
            charging = charge_slope
            discharging = discharge_slope
        action = best_action(site, step, charging, discharging, memory[t, PRICE], memory[t, PRICE_Q])
        rate = charge_rate if action.battery_kw > 0 else discharge_rate
        stored_kw = rate * action.battery_kw
        slope = rate**2 * action.response
        if waste_share > 0 and step.direction == 0:
            charge_kw = charge_part * (site.discharge_kw + action.battery_kw)
            discharge_kw = discharge_part * (site.charge_kw - action.battery_kw)
            waste_kw = (discharge_rate - charge_rate) * min(charge_kw, discharge_kw)
            stored_kw -= waste_share * waste_kw
            ramp_slope = waste_kw / width if waste_share < 1 else 0.0
            slope = (charge_part * charge_rate + discharge_part * discharge_rate) ** 2 * action.response + ramp_slope
        answer[PV_KW, t] = action.pv_kw
        answer[BATTERY_KW, t] = action.battery_kw
        answer[STORED_KW, t] = stored_kw
        memory[t, PRICE] = action.price
        memory[t, PRICE_Q] = action.price_q
        slopes[t] = slope
        if site.kept < 1:
            value *= site.kept
            charge_slope, discharge_slope, waste_share = _battery_cost(site, value)


@compiled_in_place
def _remembered_value(site: SiteRatings, memory: Floats, first: int, end: int) -> float:
    """Return a trial for a block from the last solve: its middle step's value, or its last step's if values grow."""
    return float(memory[end - 1 if site.kept < 1 else (first + end) // 2, VALUE])


@compiled_in_place
def _remember_value(site: SiteRatings, memory: Floats, first: int, end: int, value: float) -> None:
    """Keep the value of stored energy in each step of a finished block, given that in its last."""
    for t in range(end - 1, first - 1, -1):
        memory[t, VALUE] = value
        value *= site.kept


@compiled
def _solve_horizon(
    site: SiteRatings, initial_kwh: float, steps: Floats, hours: float, end_value: float, memory: Floats, answer: Floats
) -> None:
    """Find the value θ of stored energy in every step, and leave the active powers that go with it in `answer`.

    In a block of n steps whose energy touches no bound, θ in the last step solves

        kⁿ·start energy + γ·hours·Σ_j kʲ·stored power(kʲ·θ) = end energy,   with j counted back from that step.

    "The search over the horizon" in docs/solvers.md explains the two passes.
    """
    count = len(steps)
    slopes = np.empty(count)
    sides = np.empty(count + 1)
    if site.power_kw == 0:
        _respond(site, steps, 0, count, 0.0, memory, answer, slopes)
        return
    tolerance_kwh = _TOLERANCE * site.power_kw * hours
    storing_hours = site.gain * hours
    last_value = site.gain * end_value  # of the power that the horizon's last step stores
    threshold, width = _waste_ramp(site)
    free_discharge_value = -site.wear * site.discharge_efficiency  # at which discharging costs nothing
    landmarks = (0.5 * width, 2 * width, free_discharge_value - 0.5 * width, threshold - 0.5 * width)

    first_trial = _remembered_value(site, memory, 0, count)
    blocks = [_StepBlock(0, count, initial_kwh, math.nan, -math.inf, math.inf, first_trial, 0)]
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
            energy_kwh = site.kept * energy_kwh + storing_hours * answer[STORED_KW, t]
            sides[t] = 0
            if not low_kwh - tolerance_kwh <= energy_kwh <= high_kwh + tolerance_kwh:
                sides[t] = 1 if energy_kwh < low_kwh else -1
                energy_kwh = clip(energy_kwh, low_kwh, high_kwh)

        # Backward: cut the block wherever the side changes. The piece in hand is the steps from t + 1 to piece_end,
        # and `low`, `high` and `value` are those of its last step.
        side = np.sign(last_value - value) if has_free_end else 0.0
        piece_end = end
        piece_end_kwh = end_kwh
        stored_kwh = 0.0
        slope = 0.0
        kept = 1.0  # the share of the energy after step t that is left at the piece's end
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
                    proposal = _remembered_value(site, memory, piece_first, piece_end)
                    if is_whole_block or not piece_low < proposal < piece_high:
                        excess_kwh = kept * cut_kwh + stored_kwh - piece_end_kwh
                        proposal = last_value if math.isnan(piece_end_kwh) else newton(value, excess_kwh, slope, trials)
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
                        _remember_value(site, memory, piece_first, piece_end, value)
                if t < first:
                    break
                side = sides[t]
                piece_end = t + 1
                piece_end_kwh = end_kwh if piece_end == end and not has_free_end else cut_kwh
                stored_kwh = 0.0
                slope = 0.0
                kept = max(kept, _LEAST_KEPT)
                low *= kept
                high *= kept
                value *= kept
                kept = 1.0
            stored_kwh += kept * storing_hours * answer[STORED_KW, t]
            slope += kept**2 * storing_hours * slopes[t]
            kept *= site.kept


@compiled_in_place
def _share_reactive_power(site: SiteRatings, steps: Floats, answer: Floats) -> None:
    """Write the reactive powers into `answer`. Both inverters use the share wanted/(H_pv + H_b) of their headroom."""
    for t in range(len(steps)):
        pv_kvar = headroom_kvar(site.pv, answer[PV_KW, t])
        battery_kvar = headroom_kvar(site.battery, answer[BATTERY_KW, t])
        total_kvar = pv_kvar + battery_kvar
        share = clip(steps[t, WANTED_KVAR] / total_kvar, -1.0, 1.0) if total_kvar > 0 else 0.0
        answer[PV_KVAR, t] = share * pv_kvar
        answer[BATTERY_KVAR, t] = share * battery_kvar

"""One site's best action in one time step, given the marginal value of stored energy.

With battery power b, PV power g and exchange p = load − g + b, the step minimises

    meter(p) + ρ/2·p² + battery(b) + ρq/2·max(0, wanted − headroom(g) − headroom(b))²

where meter(p) has the slopes `sell` and `buy`, and battery(b) is wear less the value of the energy stored.
While the inverters have room for the reactive power wanted, the answer has a closed form. On a circle,
the prices π of active and σ of reactive power are found by nested Newton searches.

"The site kernel" in docs/solvers.md derives the method and defines the symbols.
"""

import math
from typing import NamedTuple

from dercosim.models.numerics.arrays import compiled
from dercosim.models.numerics.newton import MAX_TRIALS, clip, newton, trial_in_bracket

_TOLERANCE = 1e-9  # share of the site's size
_PV_CURVATURE = 1e-6  # share of the battery's tie-break, so that PV yields first


class Inverter(NamedTuple):
    """The range of one inverter: a circle of radius `kva`, cut off at ±`max_kvar`."""

    kva: float
    max_kvar: float
    knee_kw: float  # where the circle starts to cut reactive power


class SiteRatings(NamedTuple):
    """The data of one site that hold in every step."""

    pv: Inverter
    battery: Inverter
    power_kw: float  # the larger of the battery's two limits
    charge_kw: float
    discharge_kw: float
    charge_efficiency: float
    discharge_efficiency: float
    kept: float  # k: the share of its energy that self-discharge leaves the battery over a step
    gain: float  # γ: the share of what a step stores that is left at its end
    wear: float  # per kWh discharged
    curvature: float  # κ: quadratic wear plus the tie-break, per kWh and kW
    tie_break: float  # ε
    price_scale: float  # the usual size of a price, by which a search widens an open bracket


class Step(NamedTuple):
    """The data of one site in one time step. The load and the meter's limits are measured from the contract."""

    load_kw: float
    available_kw: float
    low_kw: float  # the limits on the exchange, of the meter and of what PV and battery may do together
    high_kw: float
    buy: float  # both prices include the linear part of the coordinator's signal
    sell: float
    rho: float
    wanted_kvar: float  # the size of the reactive power that the signal asks of both inverters together
    rho_q: float
    direction: float  # 1 if the battery may only charge, −1 if it may only discharge, else 0


class StepAction(NamedTuple):
    """The optimum of one time step."""

    battery_kw: float
    pv_kw: float
    response: float  # how far battery power falls as its price rises
    price: float  # π, of active power; the next search starts from it
    price_q: float  # σ, of reactive power; the next search starts from it


class DeviceOutput(NamedTuple):
    """What PV or the battery does at given prices of active and reactive power."""

    kw: float
    headroom_kvar: float
    response: float  # how far the size of its power rises with what a kW earns
    tangent: float  # kvar lost for each further kW


@compiled
def headroom_kvar(inverter: Inverter, power_kw: float) -> float:
    """Return the most reactive power that fits beside an active power x: H(x) = min(max_kvar, √(kva² − x²))."""
    if abs(power_kw) <= inverter.knee_kw:
        return inverter.max_kvar
    return math.sqrt(max(inverter.kva**2 - power_kw**2, 0.0))


@compiled
def best_action(
    site: SiteRatings, step: Step, charging: float, discharging: float, price: float, price_q: float
) -> StepAction:
    """Return the step's optimum, where battery(b) has the slope `charging` for b > 0 and `discharging` for b < 0.

    It first ignores reactive power. Only if that costs headroom which is wanted does it search on the circles,
    starting from `price` and `price_q`.
    """
    battery_kw, response = _battery_off_circle(site, step, charging)
    if battery_kw <= 0:
        battery_kw, response = _battery_off_circle(site, step, discharging)
        if battery_kw >= 0:
            battery_kw = 0.0
            response = 0.0
    low_kw, high_kw = _battery_range_kw(site, step)
    if not low_kw < battery_kw < high_kw:
        battery_kw = clip(battery_kw, low_kw, high_kw)
        response = 0.0
    # PV costs nothing, so it brings the exchange as near as it can to where the marginal cost is zero.
    cheapest_exchange_kw, _ = _exchange(step, 0.0)
    pv_kw = clip(step.load_kw + battery_kw - cheapest_exchange_kw, 0.0, step.available_kw)

    if abs(battery_kw) > site.battery.knee_kw or pv_kw > site.pv.knee_kw:
        short_kvar = step.wanted_kvar - headroom_kvar(site.pv, pv_kw) - headroom_kvar(site.battery, battery_kw)
        if short_kvar * step.rho_q > 0 and short_kvar > _TOLERANCE * (site.pv.kva + site.battery.kva):
            return _action_on_circle(site, step, charging, discharging, price, price_q, step.rho_q * short_kvar)
    return StepAction(battery_kw=battery_kw, pv_kw=pv_kw, response=response, price=price, price_q=price_q)


@compiled
def _battery_range_kw(site: SiteRatings, step: Step) -> tuple[float, float]:
    """Return the lowest and highest power that the battery's rating and the step's direction allow."""
    low_kw = 0.0 if step.direction > 0 else -site.discharge_kw
    high_kw = 0.0 if step.direction < 0 else site.charge_kw
    return low_kw, high_kw


@compiled
def _exchange(step: Step, price: float) -> tuple[float, float]:
    """Return the exchange whose marginal cost is `price`, and its derivative with respect to that price.

    The exchange is p(π) = (π − clip(π, sell, buy))/ρ, within the meter's limits.
    """
    free_kw = (price - clip(price, step.sell, step.buy)) / step.rho
    exchange_kw = clip(free_kw, step.low_kw, step.high_kw)
    if exchange_kw == free_kw and not step.sell < price < step.buy:
        return exchange_kw, 1 / step.rho
    return exchange_kw, 0.0


@compiled
def _battery_off_circle(site: SiteRatings, step: Step, slope: float) -> tuple[float, float]:
    """Return the battery's power and response that solve κ·b + slope + π = 0, with reactive power ignored.

    PV is at its maximum if π > 0 and off if π < 0. In between it is curtailed in part, and π = 0.
    """
    curtailing_kw = -slope / site.curvature
    full_sun_kw, full_sun_response = _battery_against_meter(site, step, slope, step.load_kw - step.available_kw)
    if curtailing_kw >= full_sun_kw:
        return full_sun_kw, full_sun_response
    no_sun_kw, no_sun_response = _battery_against_meter(site, step, slope, step.load_kw)
    if curtailing_kw <= no_sun_kw:
        return no_sun_kw, no_sun_response
    return curtailing_kw, 1 / site.curvature


@compiled
def _battery_against_meter(site: SiteRatings, step: Step, slope: float, base_kw: float) -> tuple[float, float]:
    """Return the battery's power and response while load less PV is fixed at `base_kw`.

    While the site buys, b = −(slope + buy + ρ·base)/(ρ + κ), and likewise while it sells. Between the two, and at the
    meter's limits, the battery holds the exchange still and does not respond.
    """
    response = 1 / (step.rho + site.curvature)
    buying_kw = -(slope + step.buy + step.rho * base_kw) * response
    selling_kw = -(slope + step.sell + step.rho * base_kw) * response
    unlimited_kw = clip(-base_kw, buying_kw, selling_kw)
    battery_kw = clip(unlimited_kw, step.low_kw - base_kw, step.high_kw - base_kw)
    if battery_kw == buying_kw or battery_kw == selling_kw:  # noqa: SIM109
        return battery_kw, response
    return battery_kw, 0.0


@compiled
def _device_output(inverter: Inverter, limit_kw: float, curvature: float, gain: float, price_q: float) -> DeviceOutput:
    """Return the x that maximises gain·x − curvature/2·x² + price_q·headroom(x) over 0 ≤ x ≤ limit.

    On the circle, the tangent τ = x/headroom(x) solves  gain = (curvature·kva/√(1 + τ²) + price_q)·τ.
    """
    kva, max_kvar, knee_kw = inverter
    flat_kw = min(knee_kw, limit_kw)
    if gain <= 0:
        return DeviceOutput(kw=0.0, headroom_kvar=max_kvar, response=0.0, tangent=0.0)
    if gain < curvature * flat_kw:
        return DeviceOutput(kw=gain / curvature, headroom_kvar=max_kvar, response=1 / curvature, tangent=0.0)
    if limit_kw <= knee_kw or (gain - curvature * knee_kw) * max_kvar <= price_q * knee_kw:
        return DeviceOutput(kw=flat_kw, headroom_kvar=max_kvar, response=0.0, tangent=0.0)
    # The marginal cost is concave in the tangent, so Newton's method rises to the root.
    tangent = max(knee_kw / max_kvar, (gain - curvature * kva) / price_q)
    for _ in range(MAX_TRIALS):
        cosine = 1 / math.sqrt(1 + tangent**2)
        marginal_cost = (curvature * kva * cosine + price_q) * tangent
        derivative = curvature * kva * cosine**3 + price_q
        rise = (gain - marginal_cost) / derivative
        tangent += rise
        if rise <= 1e-5 * tangent:
            break
    cosine = 1 / math.sqrt(1 + tangent**2)
    power_kw = kva * cosine * tangent
    if power_kw >= limit_kw:
        return DeviceOutput(kw=limit_kw, headroom_kvar=headroom_kvar(inverter, limit_kw), response=0.0, tangent=0.0)
    return DeviceOutput(kw=power_kw, headroom_kvar=kva * cosine, response=kva * cosine**3 / derivative, tangent=tangent)


@compiled
def _device_outputs(
    site: SiteRatings, step: Step, charging: float, discharging: float, price: float, price_q: float
) -> tuple[DeviceOutput, DeviceOutput]:
    """Return what PV and the battery do at these prices. The battery's power and tangent are negative on discharge."""
    pv = _device_output(site.pv, step.available_kw, _PV_CURVATURE * site.tie_break, price, price_q)
    low_kw, high_kw = _battery_range_kw(site, step)
    if price + charging < 0:
        return pv, _device_output(site.battery, high_kw, site.curvature, -price - charging, price_q)
    discharge = _device_output(site.battery, -low_kw, site.curvature, price + discharging, price_q)
    battery = DeviceOutput(
        kw=-discharge.kw, headroom_kvar=discharge.headroom_kvar, response=discharge.response, tangent=-discharge.tangent
    )
    return pv, battery


@compiled
def _action_on_circle(
    site: SiteRatings, step: Step, charging: float, discharging: float, price: float, price_q: float, high_q: float
) -> StepAction:
    """Return the step's optimum where reactive power competes with active power for an inverter's circle.

        p(π) + g − b − load = 0            σ/ρq + headroom(g) + headroom(b) − wanted = 0

    The outer search solves the second equation for σ, which is at most `high_q`. At each of its trials, the inner
    search solves the first for π. See "One step on a circle" in docs/solvers.md.
    """
    tolerance_kw = _TOLERANCE * (site.pv.kva + site.battery.kva)
    # Each device goes from nothing to its knee over a narrow ramp of prices. The landmarks lie half-way up.
    charge_half_ramp = 0.5 * site.curvature * min(site.battery.knee_kw, site.charge_kw)
    discharge_half_ramp = 0.5 * site.curvature * min(site.battery.knee_kw, site.discharge_kw)
    pv_half_ramp = 0.5 * _PV_CURVATURE * site.tie_break * min(site.pv.knee_kw, step.available_kw)
    landmarks = (step.sell, step.buy, pv_half_ramp, -charging - charge_half_ramp, discharge_half_ramp - discharging)
    low_q = 0.0
    if not 0 < price_q < high_q:
        price_q = high_q
    high_q *= 1 + _TOLERANCE
    for trial_q in range(MAX_TRIALS):
        low = -math.inf
        high = math.inf
        for trial in range(MAX_TRIALS):
            pv, battery = _device_outputs(site, step, charging, discharging, price, price_q)
            exchange_kw, meter_response = _exchange(step, price)
            surplus_kw = exchange_kw + pv.kw - battery.kw - step.load_kw
            response = meter_response + pv.response + battery.response
            if abs(surplus_kw) <= tolerance_kw:
                break
            if surplus_kw > 0:
                high = price
            else:
                low = price
            proposal = newton(price, surplus_kw, response, trial)
            proposal = trial_in_bracket(proposal, low, high, landmarks, site.price_scale)
            if not low < proposal < high:
                break
            price = proposal

        surplus_kvar = price_q / step.rho_q + pv.headroom_kvar + battery.headroom_kvar - step.wanted_kvar
        if abs(surplus_kvar) <= tolerance_kw:
            break
        cross_response = battery.response * battery.tangent - pv.response * pv.tangent
        price_shift = cross_response / response if response > 0 else 0.0  # −dπ/dσ, with active power in balance
        response_q = 1 / step.rho_q + pv.response * pv.tangent**2 + battery.response * battery.tangent**2
        if surplus_kvar > 0:
            high_q = price_q
        else:
            low_q = price_q
        proposal = newton(price_q, surplus_kvar, response_q - cross_response * price_shift, trial_q)
        if low_q < proposal < high_q:
            price -= price_shift * (proposal - price_q)
        else:  # the root may lie many orders of magnitude down
            proposal = math.sqrt(max(low_q, 1e-2 * high_q) * high_q)
        if not low_q < proposal < high_q:
            break
        price_q = proposal

    battery_kw = battery.kw
    if abs(surplus_kw) > tolerance_kw:  # at a very high price, floats are too coarse for the battery's ramp
        low_kw, high_kw = _battery_range_kw(site, step)
        battery_kw = clip(battery_kw + surplus_kw, low_kw, high_kw)
    battery_response = _response_in_series(step, meter_response, pv, battery)
    return StepAction(battery_kw=battery_kw, pv_kw=pv.kw, response=battery_response, price=price, price_q=price_q)


@compiled
def _response_in_series(step: Step, meter_response: float, pv: DeviceOutput, battery: DeviceOutput) -> float:
    """Return how far battery power falls as its own price rises, once π and σ have moved to keep both balances.

    The battery acts in series with the rest of the site: 1/response = 1/R_b + N/D, as docs/solvers.md defines them.
    """
    rest_response = meter_response + pv.response
    determinant = rest_response / step.rho_q + meter_response * pv.response * pv.tangent**2
    if battery.response == 0 or determinant == 0:
        return 0.0
    numerator = 1 / step.rho_q + pv.response * (pv.tangent + battery.tangent) ** 2 + meter_response * battery.tangent**2
    return 1 / (1 / battery.response + numerator / determinant)

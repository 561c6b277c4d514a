"""One site's best action in one time step, given the marginal value of stored energy.

With battery power b, PV power g and exchange p = load − g + b, the step minimises

    meter(p) + ρ/2·p² + battery(b) + ρq/2·max(0, wanted − headroom(g) − headroom(b))²

where meter(p) has the slopes `sell` and `buy`, and battery(b) is wear less the value of the energy stored.
While the inverters have room for the reactive power wanted, the answer has a closed form. On a circle,
the prices of active and reactive power are found by nested Newton searches.
"""

import math
from typing import NamedTuple

from dercosim.models.numerics.arrays import compiled
from dercosim.models.numerics.newton import MAX_TRIALS, clip, inside, newton

_TOLERANCE = 1e-9  # share of the site's size
_PV_CURVATURE = 1e-6  # share of the battery's tie-break, so that PV yields first


class Inverter(NamedTuple):
    kva: float
    max_kvar: float
    knee_kw: float  # where the circle starts to cut reactive power


class SiteRatings(NamedTuple):
    pv: Inverter
    battery: Inverter
    power_kw: float
    charge_efficiency: float
    discharge_efficiency: float
    wear: float  # per kWh discharged
    curvature: float  # quadratic wear plus the tie-break, per kWh and kW
    tie_break: float
    price_scale: float


class Step(NamedTuple):
    load_kw: float
    available_kw: float
    low_kw: float
    high_kw: float
    buy: float
    sell: float
    rho: float
    wanted_kvar: float
    rho_q: float
    direction: float


class StepAction(NamedTuple):
    battery_kw: float
    pv_kw: float
    response: float  # how far battery power falls as its price rises
    price: float  # of active power, and of reactive power below: the next search starts from them
    price_q: float


class Output(NamedTuple):
    """A device's answer to prices."""

    kw: float
    headroom_kvar: float
    response: float
    tangent: float  # kvar lost for each further kW


@compiled
def headroom_kvar(inverter: Inverter, power_kw: float) -> float:
    if abs(power_kw) <= inverter.knee_kw:
        return inverter.max_kvar
    return math.sqrt(max(inverter.kva**2 - power_kw**2, 0.0))


@compiled
def best_action(
    site: SiteRatings, step: Step, charging: float, discharging: float, price: float, price_q: float
) -> StepAction:
    """The optimum, where battery(b) has the slope `charging` for b > 0 and `discharging` for b < 0."""
    battery_kw, response = _battery_off_circle(site, step, charging)
    if battery_kw <= 0:
        battery_kw, response = _battery_off_circle(site, step, discharging)
        if battery_kw >= 0:
            battery_kw, response = 0.0, 0.0
    low_kw, high_kw = _battery_range_kw(site, step)
    if not low_kw < battery_kw < high_kw:
        battery_kw, response = clip(battery_kw, low_kw, high_kw), 0.0
    pv_kw = clip(step.load_kw + battery_kw - _exchange(step, 0.0)[0], 0.0, step.available_kw)

    if abs(battery_kw) > site.battery.knee_kw or pv_kw > site.pv.knee_kw:
        short_kvar = step.wanted_kvar - headroom_kvar(site.pv, pv_kw) - headroom_kvar(site.battery, battery_kw)
        if short_kvar * step.rho_q > 0 and short_kvar > _TOLERANCE * (site.pv.kva + site.battery.kva):
            return _on_circle(site, step, charging, discharging, price, price_q, step.rho_q * short_kvar)
    return StepAction(battery_kw, pv_kw, response, price, price_q)


@compiled
def _battery_range_kw(site: SiteRatings, step: Step) -> tuple[float, float]:
    return (0.0 if step.direction > 0 else -site.power_kw), (0.0 if step.direction < 0 else site.power_kw)


@compiled
def _exchange(step: Step, price: float) -> tuple[float, float]:
    """The exchange whose marginal cost is `price`, and its response to that price."""
    free_kw = (price - clip(price, step.sell, step.buy)) / step.rho
    exchange_kw = clip(free_kw, step.low_kw, step.high_kw)
    return exchange_kw, (1 / step.rho if exchange_kw == free_kw and not step.sell < price < step.buy else 0.0)


@compiled
def _battery_off_circle(site: SiteRatings, step: Step, slope: float) -> tuple[float, float]:
    """Battery power and its response with PV at its maximum, curtailed in part, or off."""
    free_kw = -slope / site.curvature
    full_sun = _battery_against_meter(site, step, slope, step.load_kw - step.available_kw)
    if free_kw >= full_sun[0]:
        return full_sun
    no_sun = _battery_against_meter(site, step, slope, step.load_kw)
    return no_sun if free_kw <= no_sun[0] else (free_kw, 1 / site.curvature)


@compiled
def _battery_against_meter(site: SiteRatings, step: Step, slope: float, base_kw: float) -> tuple[float, float]:
    response = 1 / (step.rho + site.curvature)
    buying_kw = -(slope + step.buy + step.rho * base_kw) * response
    selling_kw = -(slope + step.sell + step.rho * base_kw) * response
    battery_kw = clip(clip(-base_kw, buying_kw, selling_kw), step.low_kw - base_kw, step.high_kw - base_kw)
    return battery_kw, (response if battery_kw == buying_kw or battery_kw == selling_kw else 0.0)  # noqa: SIM109


@compiled
def _output(inverter: Inverter, limit_kw: float, curvature: float, gain: float, price_q: float) -> Output:
    """Maximise gain·x − curvature/2·x² + price_q·headroom(x) over 0 ≤ x ≤ limit."""
    kva, max_kvar, knee_kw = inverter
    flat_kw = min(knee_kw, limit_kw)
    if gain <= 0:
        return Output(0.0, max_kvar, 0.0, 0.0)
    if gain < curvature * flat_kw:
        return Output(gain / curvature, max_kvar, 1 / curvature, 0.0)
    if limit_kw <= knee_kw or (gain - curvature * knee_kw) * max_kvar <= price_q * knee_kw:
        return Output(flat_kw, max_kvar, 0.0, 0.0)
    # The marginal cost is concave in the tangent x / headroom(x), so Newton's method rises to the root.
    tangent = max(knee_kw / max_kvar, (gain - curvature * kva) / price_q)
    for _ in range(MAX_TRIALS):
        cosine = 1 / math.sqrt(1 + tangent**2)
        rho_scale = curvature * kva * cosine**3 + price_q
        rise = (gain - (curvature * kva * cosine + price_q) * tangent) / rho_scale
        tangent += rise
        if rise <= 1e-5 * tangent:
            break
    cosine = 1 / math.sqrt(1 + tangent**2)
    if kva * cosine * tangent >= limit_kw:
        return Output(limit_kw, headroom_kvar(inverter, limit_kw), 0.0, 0.0)
    return Output(kva * cosine * tangent, kva * cosine, kva * cosine**3 / rho_scale, tangent)


@compiled
def _outputs(
    site: SiteRatings, step: Step, charging: float, discharging: float, price: float, price_q: float
) -> tuple[Output, Output]:
    """What PV and battery do at these prices. The battery's power and tangent are negative on discharge."""
    pv = _output(site.pv, step.available_kw, _PV_CURVATURE * site.tie_break, price, price_q)
    low_kw, high_kw = _battery_range_kw(site, step)
    if price + charging < 0:
        return pv, _output(site.battery, high_kw, site.curvature, -price - charging, price_q)
    out = _output(site.battery, -low_kw, site.curvature, price + discharging, price_q)
    return pv, Output(-out.kw, out.headroom_kvar, out.response, -out.tangent)


@compiled
def _on_circle(
    site: SiteRatings, step: Step, charging: float, discharging: float, price: float, price_q: float, high_q: float
) -> StepAction:
    """Search for the price of reactive power and, at each trial, for the price that balances active power."""
    tolerance_kw = _TOLERANCE * (site.pv.kva + site.battery.kva)
    ramp = 0.5 * site.curvature * min(site.battery.knee_kw, site.power_kw)
    pv_ramp = 0.5 * _PV_CURVATURE * site.tie_break * min(site.pv.knee_kw, step.available_kw)
    landmarks = (step.sell, step.buy, pv_ramp, -charging - ramp, ramp - discharging)
    low_q = 0.0
    price_q = price_q if 0 < price_q < high_q else high_q
    high_q *= 1 + _TOLERANCE
    for trial_q in range(MAX_TRIALS):
        low, high = -math.inf, math.inf
        for trial in range(MAX_TRIALS):
            pv, battery = _outputs(site, step, charging, discharging, price, price_q)
            exchange_kw, meter_response = _exchange(step, price)
            surplus_kw = exchange_kw + pv.kw - battery.kw - step.load_kw
            response = meter_response + pv.response + battery.response
            if abs(surplus_kw) <= tolerance_kw:
                break
            low, high = (low, price) if surplus_kw > 0 else (price, high)
            proposal = inside(newton(price, surplus_kw, response, trial), low, high, landmarks, site.price_scale)
            if not low < proposal < high:
                break
            price = proposal

        surplus_kvar = price_q / step.rho_q + pv.headroom_kvar + battery.headroom_kvar - step.wanted_kvar
        if abs(surplus_kvar) <= tolerance_kw:
            break
        cross = battery.response * battery.tangent - pv.response * pv.tangent
        shift = cross / response if response > 0 else 0.0
        response_q = 1 / step.rho_q + pv.response * pv.tangent**2 + battery.response * battery.tangent**2
        low_q, high_q = (low_q, price_q) if surplus_kvar > 0 else (price_q, high_q)
        proposal = newton(price_q, surplus_kvar, response_q - cross * shift, trial_q)
        if low_q < proposal < high_q:
            price -= shift * (proposal - price_q)
        else:  # the root may lie many orders of magnitude down
            proposal = math.sqrt(max(low_q, 1e-2 * high_q) * high_q)
        if not low_q < proposal < high_q:
            break
        price_q = proposal

    # The battery answers in series with the rest of the site.
    rest = meter_response + pv.response
    determinant = rest / step.rho_q + meter_response * pv.response * pv.tangent**2
    if battery.response == 0 or determinant == 0:
        return StepAction(battery.kw, pv.kw, 0.0, price, price_q)
    along = 1 / step.rho_q + pv.response * (pv.tangent + battery.tangent) ** 2 + meter_response * battery.tangent**2
    return StepAction(battery.kw, pv.kw, 1 / (1 / battery.response + along / determinant), price, price_q)

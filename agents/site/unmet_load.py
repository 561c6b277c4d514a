"""Loads that alone pass a limit of their meter, and what of them no device can make up for.

The general site model (`general/balance.py`) ranks a battery's range and end target first, the load next, and the
demand of other devices last. It leaves as little load unserved as it can, and as late as it can. Where that amount
follows without a solver, it is taken off the load here, and the site model plans the rest.
"""

from dataclasses import replace

import numpy as np

from dercosim.agents.site.standard import SiteProblem
from dercosim.models.battery.parameters import Batteries
from dercosim.models.numerics.arrays import Bools, Floats

_ROUNDING = 1e-9  # share of a site's size
_LEAST_KEPT = 0.51  # of the energy over the horizon; a missed target costs at least twice as much as unserved load


def without_unmet_load(problem: SiteProblem) -> tuple[SiteProblem, Bools]:
    """Return the problem without its unmet load, and mark the sites for whose meters it then has the best plan."""
    is_exact = np.ones(len(problem), dtype=bool)
    rows = np.flatnonzero(problem.reach.passes_limits)
    if rows.size:
        unmet_kw = np.zeros_like(problem.load_kw)
        unmet_kw[rows], is_exact[rows] = _unmet_kw(problem.take(rows))
        if unmet_kw.any():
            problem = replace(problem, load_kw=problem.load_kw - unmet_kw, unmet_kw=unmet_kw)
    return problem, is_exact & problem.reach.fits_limits()


def _unmet_kw(problem: SiteProblem) -> tuple[Floats, Bools]:
    """Return each site's unmet load, as `SiteProblem` has it, and whether no better plan can have another."""
    meter = problem.meter
    rounding_kw = _ROUNDING * meter.total(problem.size_kw)
    shortage_kw, surplus_kw = problem.reach.beyond_batteries_kw
    lacking_kw = meter.total(problem.reach.lacking_kw())
    lacking_kw[lacking_kw < rounding_kw] = 0
    unserved_kw = meter.share(shortage_kw + lacking_kw, np.maximum(problem.load_kw, 0))
    excess_kw = meter.share(surplus_kw, np.maximum(-problem.load_kw, 0))

    battery = problem.devices.battery
    horizon_h = problem.hours * problem.load_kw.shape[1]
    terms = meter.take(problem.lead_rows())
    fees_per_kwh = terms.tier_fee + terms.peak_fee_per_kw / problem.hours
    is_too_dear = dearer_than_unserved(battery, horizon_h, terms.buy, terms.sell, fees_per_kwh, terms.unserved_per_kwh)
    import_room_kw, _ = problem.reach.room_kw
    is_exact = ~(meter.any(is_too_dear) & meter.any(import_room_kw[meter.of_site] < 0))
    has_choice = meter.any(rations_its_energy(battery, horizon_h)) | problem.reach.has_other_batteries
    is_exact &= ~(has_choice & meter.any(lacking_kw[meter.of_site]))
    if problem.store_problem:
        giving_kw, drawing_kw = problem.store_problem.power_range_kw
        is_exact &= ~(meter.any(unserved_kw) & meter.any(giving_kw))
        is_exact &= ~(meter.any(excess_kw) & meter.any(drawing_kw))
    return unserved_kw - excess_kw, is_exact


def dearer_than_unserved(
    battery: Batteries, horizon_h: float, buy: Floats, sell: Floats, fees_per_kwh: Floats, unserved_per_kwh: Floats
) -> Bools:
    """Mark the batteries from which a kWh may cost more than the general model counts for a kWh of unserved load."""
    unserved_price = np.maximum(unserved_per_kwh, 2 * (buy.max(axis=-1, keepdims=True) + fees_per_kwh))
    highest_price = np.maximum(buy, sell).max(axis=-1, keepdims=True, initial=0) + fees_per_kwh
    quadratic_wear = 2 * battery.wear_per_kw2h * battery.power_kw
    kept, _ = battery.decay(horizon_h)
    round_trip = battery.charge_efficiency * battery.discharge_efficiency * kept
    supply_price = (highest_price + quadratic_wear) / round_trip + battery.wear_per_kwh + quadratic_wear
    return np.asarray((battery.power_kw > 0) & (supply_price >= unserved_price))


def rations_its_energy(battery: Batteries, horizon_h: float) -> Bools:
    """Mark the batteries that may do better than to serve a load in full until they run out.

    Quadratic wear would rather spread the energy, and under a strong self-discharge the end target gives way.
    """
    kept, _ = battery.decay(horizon_h)
    return np.asarray((battery.power_kw > 0) & ((battery.wear_per_kw2h > 0) | (kept < _LEAST_KEPT)))

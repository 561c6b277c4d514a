"""What the prosumers' PV and batteries saved them, each apart (Abugchem et al. 2022, eqs. 7 to 9 and Table 4)."""

from typing import Any

import numpy as np

from dercosim.agents.prices import retail_rate
from dercosim.models.arrays import Floats
from dercosim.scenarios.equipment import make_connections
from dercosim.scenarios.setup import Setup
from dercosim.simulators.recorder import Recording


def shares(without: float, with_pv: float, with_both: float) -> dict[str, float]:
    """From a bill or an emission: as it would be with neither, as it would be with PV alone, and as it was."""
    saved = without - with_both
    share = saved / without if without > 0 else float("nan")
    return {"without": without, "pv": without - with_pv, "battery": with_pv - with_both, "total": saved, "share": share}


def make_savings(setup: Setup, recording: Recording) -> dict[str, Any]:
    """PV alone runs at all that the weather allows, but for the export limit and for steps in which exporting costs."""
    clock, meters, rows = setup.clock, make_connections(setup.prosumers), setup.kinds == "prosumer"

    def measured(name: str) -> Floats:
        return np.hstack([getattr(reading, name)[rows] for reading in recording.meters])

    span, load_kw = clock.span(0, clock.steps), measured("load_kw")
    prices, carbon = recording.prices, setup.carbon_kg_per_kwh[span]
    pv_kw = measured("pv_kw") + measured("curtailed_kw")
    wanted_kw = np.where(prices.export_price < 0, 0, meters.export_kw)
    pv_kw = meters.share(meters.total(load_kw) + wanted_kw, pv_kw) * (prices.import_price >= 0)
    cases_kw = load_kw, load_kw - pv_kw, measured("p_kw")
    imports_kwh = [clock.hours * meters.metered(p_kw).clip(min=0).sum(axis=0) for p_kw in cases_kw]
    batteries = [site.battery for site in setup.prosumers if site.battery]
    return {
        "bill": shares(*(clock.hours * retail_rate(meters, prices, p_kw).sum() for p_kw in cases_kw)),
        "import_kwh": shares(*(float(each.sum()) for each in imports_kwh)),
        "co2_kg": shares(*(float(each @ carbon) for each in imports_kwh)),
        "stored_kwh": recording.meters[-1].energy_kwh[rows].sum()
        - sum(b.initial_soc * b.capacity_kwh for b in batteries),
    }

"""What the prosumers' PV and batteries saved them, each apart (Abugchem et al. 2022, eqs. 7 to 9 and Table 4)."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dercosim.agents.market.prices import retail_rate
from dercosim.models.numerics.arrays import Floats
from dercosim.models.site.kinds import SiteKind
from dercosim.results.stock import drained_kwh, opening_kwh
from dercosim.scenarios.builders.prepare import Setup
from dercosim.scenarios.builders.sites.equipment import make_connections
from dercosim.simulators.recorder import Recording

_CASES = "without", "with_pv", "with_both"


def shares(without: float, with_pv: float, with_both: float) -> dict[str, float]:
    """From a bill or an emission: as it would be with neither, as it would be with PV alone, and as it was."""
    saved = without - with_both
    share = saved / without if without > 0 else float("nan")
    return {"without": without, "pv": without - with_pv, "battery": with_pv - with_both, "total": saved, "share": share}


def comparison_figures(setup: Setup, recording: Recording) -> dict[str, Floats]:
    """Each step's figures with neither, with PV alone, and as they were.

    PV alone runs at all that the weather allows, but for the export limit and for steps in which exporting costs.
    """
    clock, meters, rows = setup.clock, make_connections(setup.retail), setup.is_retail

    def measured(name: str) -> Floats:
        return np.hstack([getattr(reading, name)[rows] for reading in recording.meters])

    load_kw, prices = measured("load_kw"), recording.prices
    carbon = setup.carbon_kg_per_kwh[clock.span(recording.first, recording.end)]
    pv_kw = measured("pv_kw") + measured("curtailed_kw")
    wanted_kw = np.where(prices.export_price < 0, 0, meters.export_kw)
    pv_kw = meters.share(meters.total(load_kw) + wanted_kw, pv_kw) * (prices.import_price >= 0)
    energy_kwh = np.array([reading.energy_kwh[:, 0] for reading in recording.meters])
    is_prosumer = setup.kinds == SiteKind.PROSUMER
    figures = {
        "retail_stored_kwh": energy_kwh[:, is_prosumer].sum(axis=1),
        "retail_drained_kwh": drained_kwh(setup, energy_kwh)[:, is_prosumer].sum(axis=1),
        "import_price": prices.import_price,
    }
    for case, p_kw in zip(_CASES, (load_kw, load_kw - pv_kw, measured("p_kw")), strict=True):
        import_kwh = clock.hours * meters.metered(p_kw).clip(min=0).sum(axis=0)
        bill = clock.hours * retail_rate(meters, prices, p_kw).sum(axis=0)
        figures |= {f"bill_{case}": bill, f"import_kwh_{case}": import_kwh, f"co2_kg_{case}": import_kwh * carbon}
    return figures


def make_savings(setup: Setup, figures: Mapping[str, Floats]) -> dict[str, Any]:
    """The savings of a whole run, from what `comparison_figures` gave.

    Energy that the batteries lost over the run counts as imported, at the run's mean price and carbon intensity.
    """
    steps = len(figures["import_price"])
    per_kwh = {
        "bill": figures["import_price"].mean(),
        "import_kwh": 1.0,
        "co2_kg": setup.carbon_kg_per_kwh[setup.clock.span(0, steps)].mean(),
    }
    savings: dict[str, Any] = {}
    for name, rate in per_kwh.items():
        without, with_pv, with_both = (float(figures[f"{name}_{case}"].sum()) for case in _CASES)
        savings[name] = shares(without, with_pv, with_both + float(rate * figures["retail_drained_kwh"][-1]))
    savings["stored_kwh"] = (
        figures["retail_stored_kwh"][-1] - opening_kwh(setup)[setup.kinds == SiteKind.PROSUMER].sum()
    )
    return savings

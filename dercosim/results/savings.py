"""What the prosumers' PV and batteries saved them, each apart (Abugchem et al. 2022, eqs. 7 to 9 and Table 4)."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dercosim.agents.market.peaks import PeakRegister
from dercosim.agents.market.prices import retail_rate
from dercosim.models.numerics.arrays import Floats
from dercosim.models.site.kinds import SiteKind
from dercosim.results.stock import drained_kwh, opening_kwh
from dercosim.scenarios.builders.prepare import Setup
from dercosim.scenarios.builders.sites.equipment import make_connections
from dercosim.simulators.recorder import Recording


def peak_registers(setup: Setup) -> dict[str, PeakRegister]:
    """Return a new register of the meters' peaks for each case that `comparison_figures` bills."""
    connections = make_connections(setup.retail)
    period = setup.scenario.market.peak_period
    return {case: PeakRegister(setup.clock, period, connections) for case in ("without", "with_pv", "with_both")}


def split_saving(without: float, with_pv: float, with_both: float) -> dict[str, float]:
    """Split the saving on a bill or an emission between PV and batteries.

    The arguments are that figure as it would be with neither, as it would be with PV alone, and as it was.
    """
    saving = without - with_both
    share = saving / without if without > 0 else float("nan")
    return {
        "without": without,
        "pv": without - with_pv,
        "battery": with_pv - with_both,
        "total": saving,
        "share": share,
    }


def comparison_figures(setup: Setup, recording: Recording, peaks: Mapping[str, PeakRegister]) -> dict[str, Floats]:
    """Return each step's bills, imports and emissions with neither PV nor batteries, with PV alone, and as they were.

    PV alone runs at all that the weather allows, but for the export limit and for steps in which exporting costs.
    `peaks` is from `peak_registers`, and carries each case's peaks from one recording to the next.
    """
    clock = setup.clock
    prices = recording.prices
    connections = make_connections(setup.retail)
    is_retail = setup.is_retail

    def retail_readings(name: str) -> Floats:
        return np.hstack([getattr(reading, name)[is_retail] for reading in recording.meters])

    load_kw = retail_readings("load_kw")
    available_pv_kw = retail_readings("pv_kw") + retail_readings("curtailed_kw")
    wanted_export_kw = np.where(prices.export_price < 0, 0, connections.export_kw)
    usable_pv_kw = connections.share(connections.total(load_kw) + wanted_export_kw, available_pv_kw)
    is_pv_worth_using = prices.import_price >= 0
    pv_alone_kw = usable_pv_kw * is_pv_worth_using
    p_kw_by_case = {"without": load_kw, "with_pv": load_kw - pv_alone_kw, "with_both": retail_readings("p_kw")}

    energy_kwh = np.array([reading.energy_kwh[:, 0] for reading in recording.meters])
    is_prosumer = setup.kinds == SiteKind.PROSUMER
    figures = {
        "retail_stored_kwh": energy_kwh[:, is_prosumer].sum(axis=1),
        "retail_drained_kwh": drained_kwh(setup, energy_kwh)[:, is_prosumer].sum(axis=1),
        "import_price": prices.import_price,
    }
    carbon_kg_per_kwh = setup.carbon_kg_per_kwh[clock.span(recording.first, recording.end)]
    for case, p_kw in p_kw_by_case.items():
        import_kwh = clock.hours * connections.metered(p_kw).clip(min=0).sum(axis=0)
        peak_fees = peaks[case].record(recording.first, p_kw).sum(axis=0)
        figures[f"peak_fees_{case}"] = peak_fees
        figures[f"bill_{case}"] = clock.hours * retail_rate(connections, prices, p_kw).sum(axis=0) + peak_fees
        figures[f"import_kwh_{case}"] = import_kwh
        figures[f"co2_kg_{case}"] = import_kwh * carbon_kg_per_kwh
    return figures


def make_savings(setup: Setup, figures: Mapping[str, Floats]) -> dict[str, Any]:
    """Return the savings of a whole run, from what `comparison_figures` gave for its steps.

    Energy that the batteries lost over the run counts as imported, at the run's mean price and carbon intensity.
    """
    steps = len(figures["import_price"])
    rates_per_kwh = {
        "bill": figures["import_price"].mean(),
        "import_kwh": 1.0,
        "co2_kg": setup.carbon_kg_per_kwh[setup.clock.span(0, steps)].mean(),
    }
    final_drained_kwh = figures["retail_drained_kwh"][-1]
    savings: dict[str, Any] = {}
    for name, rate in rates_per_kwh.items():
        savings[name] = split_saving(
            without=float(figures[f"{name}_without"].sum()),
            with_pv=float(figures[f"{name}_with_pv"].sum()),
            with_both=float(figures[f"{name}_with_both"].sum()) + float(rate * final_drained_kwh),
        )
    initial_kwh = opening_kwh(setup)[setup.kinds == SiteKind.PROSUMER].sum()
    savings["stored_kwh"] = figures["retail_stored_kwh"][-1] - initial_kwh
    return savings

"""A peak too large for the flywheel, met by least peak, least energy, and both in order (Tziovani 2023, Table 5.2)."""

import datetime as dt

import numpy as np

from dercosim.scenarios.keys.sources import Values
from dercosim.scenarios.loading.errors import IssueCollector
from dercosim.studies.findings import Findings
from dercosim.studies.site_experiment import SiteExperiment
from dercosim.studies.substation.station import FLYWHEEL, StationKeys, violations

DEFAULTS = {
    "time": {"start": dt.datetime(2016, 5, 26, 13), "duration": "6h", "horizon": "6h", "step": "3min"},
    "substation": FLYWHEEL | {"import_limit_kw": 470, "preset": "prototype"},
}
# The synthetic net load has reverse flow at noon, and two peaks in the evening. Hours count from the start.
_CURVE_H = [0, 0.5, 0.9, 1.25, 2.5, 3.3, 3.7, 4.1, 4.6, 5.0, 5.4, 5.8, 6]
_CURVE_KW = [-120, -200, -260, -200, 200, 470, 560, 440, 440, 640, 660, 500, 450]
_OBJECTIVES = "peak", "energy", "lexicographic"


class Keys(StationKeys):
    """The keys of the study `flywheel-objectives`."""

    net_load: Values | None = None


def run(keys: Keys, issues: IssueCollector) -> Findings:
    """Run the MPC under each objective with a perfect forecast, and table the violation that each leaves."""
    experiment = SiteExperiment(keys, issues, once=True)
    if keys.net_load is None:
        mid_steps_h = experiment.clock.hours * (np.arange(experiment.clock.data_end) + 0.5)
        load_kw = np.interp(mid_steps_h, _CURVE_H, _CURVE_KW)
    else:
        load_kw = experiment.inputs.series("net_load", keys.net_load, "power")
    controls = {objective: {"objective": objective, "secondary": False} for objective in _OBJECTIVES}

    table, notes = violations(keys, experiment, load_kw, load_kw, controls)
    table.insert(1, "violation_kwh", table.import_violation_kwh + table.export_violation_kwh)
    table = table.drop(columns=["import_violation_kwh", "export_violation_kwh"])
    if keys.net_load is None:
        notes.append("the net load is synthetic")
    figures = {name: table[name].iloc[-1] for name in ("peak_violation_kw", "violation_kwh")}
    panels = {"Peak violation, kW": ["peak_violation_kw"], "Energy beyond the limits, kWh": ["violation_kwh"]}
    return Findings(figures=figures, table=table, panels=panels, notes=notes)

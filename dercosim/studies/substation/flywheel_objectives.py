"""A peak too large for the flywheel, met by least peak, least energy, and both in order (Tziovani 2023, Table 5.2)."""

import datetime as dt

import numpy as np

from dercosim.scenarios.keys.sources import Values
from dercosim.scenarios.loading.errors import IssueCollector
from dercosim.studies.common import Findings
from dercosim.studies.site_experiment import SiteExperiment
from dercosim.studies.substation.station import FLYWHEEL, StationKeys, violations

DEFAULTS = {
    "time": {"start": dt.datetime(2016, 5, 26, 13), "duration": "6h", "horizon": "6h", "step": "3min"},
    "substation": FLYWHEEL | {"import_limit_kw": 470, "preset": "prototype"},
}
# Synthetic: reverse flow at noon, and two peaks in the evening. Hours after the start, and kW.
_CURVE = (
    [0, 0.5, 0.9, 1.25, 2.5, 3.3, 3.7, 4.1, 4.6, 5.0, 5.4, 5.8, 6],
    [-120, -200, -260, -200, 200, 470, 560, 440, 440, 640, 660, 500, 450],
)


class Keys(StationKeys):
    net_load: Values | None = None


def conduct(keys: Keys, issues: IssueCollector) -> Findings:
    experiment = SiteExperiment(keys, issues, once=True)
    load_kw = np.interp(experiment.clock.hours * (np.arange(experiment.clock.data_end) + 0.5), *_CURVE)
    if keys.net_load is not None:
        load_kw = experiment.inputs.series("net_load", keys.net_load, "power")
    ways = {
        objective: {"objective": objective, "secondary": False} for objective in ("peak", "energy", "lexicographic")
    }
    table, notes = violations(keys, experiment, load_kw, load_kw, ways)
    table.insert(1, "violation_kwh", table.pop("import_violation_kwh") + table.pop("export_violation_kwh"))
    figures = {name: table[name].iloc[-1] for name in ("peak_violation_kw", "violation_kwh")}
    panels = {"Peak violation, kW": ["peak_violation_kw"], "Energy beyond the limits, kWh": ["violation_kwh"]}
    return Findings(figures, table, panels, notes + ["the net load is synthetic"] * (keys.net_load is None))

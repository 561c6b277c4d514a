"""A flywheel under forecast error: its MPC alone, and with its secondary controller (Tziovani 2023, 5.5.2)."""

import datetime as dt
import math
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from dercosim.models.numerics.arrays import Floats
from dercosim.scenarios.keys.fields import Fraction, Loss, Whole, seconds
from dercosim.scenarios.keys.sources import Values
from dercosim.scenarios.loading.errors import IssueCollector
from dercosim.studies.common import Findings
from dercosim.studies.site_experiment import SiteExperiment
from dercosim.studies.substation.station import FLYWHEEL, StationKeys, violations

DEFAULTS = {
    "time": {"start": dt.datetime(2016, 5, 25), "zone": "Europe/Berlin", "duration": "48h", "horizon": "6h"},
    "substation": FLYWHEEL,
}


class Keys(StationKeys):
    net_load: Values | None = None
    past_days: Annotated[Whole, Field(ge=1, le=365)] = 14
    reserve_socs: tuple[Fraction, ...] = (0.0, 0.15, 0.4)
    reserve_froms: tuple[Loss, ...] = (0.5, 0.9)


def forecast(keys: Keys, issues: IssueCollector) -> tuple[SiteExperiment, Floats, Floats]:
    """The net load, and its forecast: each step's mean over the days that were over before it came into the horizon."""
    nearest, start = math.ceil(seconds(keys.time.horizon) / 86_400), SiteExperiment(keys, issues).clock.start
    earlier = dt.timedelta(days=nearest + keys.past_days - 1)
    time = {
        "start": (start - earlier).to_pydatetime(),
        "duration": earlier + dt.timedelta(seconds=seconds(keys.time.duration)),
    }
    experiment = SiteExperiment(keys.model_copy(update={"time": keys.time.model_copy(update=time)}), issues)
    actual_kw = experiment.power("net_load", keys.net_load, {"lv_semiurb4_pload": 3000, "PV3": -1400})
    shifts = experiment.clock.day_steps * (nearest + np.arange(keys.past_days))
    forecast_kw = np.mean([np.roll(actual_kw, shift) for shift in shifts], axis=0)
    forecast_kw[: shifts[-1]] = np.nan
    return experiment, actual_kw, forecast_kw


def conduct(keys: Keys, issues: IssueCollector) -> Findings:
    given = keys.substation
    pairs = [(soc, given.reserve_from) for soc in keys.reserve_socs]
    pairs += [(given.reserve_soc, start) for start in keys.reserve_froms]
    ways: dict[str, dict[str, Any]] = {"MPC alone": {"secondary": False, "reserve_soc": 0}}
    ways |= {f"both, μ {soc:g}, η {start:g}": {"reserve_soc": soc, "reserve_from": start} for soc, start in pairs}
    table, notes = violations(keys, *forecast(keys, issues), ways)
    total_kwh = table.import_violation_kwh + table.export_violation_kwh
    figures = {"no_control_kwh": total_kwh[0], "mpc_alone_kwh": total_kwh[1], "least_kwh": total_kwh.min()}
    panels = {
        "Beyond the limits, kWh": ["import_violation_kwh", "export_violation_kwh"],
        "Lost in the flywheel, kWh": ["flywheel_loss_kwh"],
    }
    return Findings(figures, table, panels, notes)

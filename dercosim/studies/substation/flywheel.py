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
from dercosim.studies.findings import Findings
from dercosim.studies.site_experiment import SiteExperiment
from dercosim.studies.substation.station import FLYWHEEL, StationKeys, violations

DEFAULTS = {
    "time": {"start": dt.datetime(2016, 5, 25), "zone": "Europe/Berlin", "duration": "48h", "horizon": "6h"},
    "substation": FLYWHEEL,
}


class Keys(StationKeys):
    """The keys of the study `flywheel`."""

    net_load: Values | None = None
    past_days: Annotated[Whole, Field(ge=1, le=365)] = 14
    reserve_socs: tuple[Fraction, ...] = (0.0, 0.15, 0.4)
    reserve_froms: tuple[Loss, ...] = (0.5, 0.9)


def forecast(keys: Keys, issues: IssueCollector) -> tuple[SiteExperiment, Floats, Floats]:
    """Return an experiment that reaches back over the past days, the net load in kW, and its forecast.

    A step's forecast is its mean over the days that were over before the step came into the horizon.
    """
    nearest_day = math.ceil(seconds(keys.time.horizon) / 86_400)
    history = dt.timedelta(days=nearest_day + keys.past_days - 1)
    start = SiteExperiment(keys, issues).clock.start
    time_keys = {
        "start": (start - history).to_pydatetime(),
        "duration": history + dt.timedelta(seconds=seconds(keys.time.duration)),
    }
    with_history = keys.model_copy(update={"time": keys.time.model_copy(update=time_keys)})
    experiment = SiteExperiment(with_history, issues)
    actual_kw = experiment.power("net_load", keys.net_load, {"lv_semiurb4_pload": 3000, "PV3": -1400})
    shifts = experiment.clock.day_steps * (nearest_day + np.arange(keys.past_days))
    forecast_kw = np.mean([np.roll(actual_kw, shift) for shift in shifts], axis=0)
    forecast_kw[: shifts[-1]] = np.nan
    return experiment, actual_kw, forecast_kw


def run(keys: Keys, issues: IssueCollector) -> Findings:
    """Run the MPC alone, and with the secondary controller over sweeps of the reserve's μ and η."""
    reserves = [(soc, keys.substation.reserve_from) for soc in keys.reserve_socs]
    reserves += [(keys.substation.reserve_soc, threshold) for threshold in keys.reserve_froms]
    controls: dict[str, dict[str, Any]] = {"MPC alone": {"secondary": False, "reserve_soc": 0}}
    for soc, threshold in reserves:
        controls[f"both, μ {soc:g}, η {threshold:g}"] = {"reserve_soc": soc, "reserve_from": threshold}

    experiment, actual_kw, forecast_kw = forecast(keys, issues)
    table, notes = violations(keys, experiment, actual_kw, forecast_kw, controls)
    total_kwh = table.import_violation_kwh + table.export_violation_kwh
    figures = {"no_control_kwh": total_kwh[0], "mpc_alone_kwh": total_kwh[1], "least_kwh": total_kwh.min()}
    panels = {
        "Beyond the limits, kWh": ["import_violation_kwh", "export_violation_kwh"],
        "Lost in the flywheel, kWh": ["flywheel_loss_kwh"],
    }
    return Findings(figures=figures, table=table, panels=panels, notes=notes)

"""A substation with a flywheel, copied once for each way of running it, so that one run tries them all."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from dercosim.models.numerics.arrays import Floats
from dercosim.scenarios.builders.sites.substations import make_flywheel
from dercosim.scenarios.keys.fields import seconds
from dercosim.scenarios.keys.grid import Grid
from dercosim.scenarios.keys.scenario import Coordinator, Forecast
from dercosim.scenarios.keys.sites import Prosumer, Substation
from dercosim.studies.site_experiment import SiteExperiment, Timed

# Section 5.5 of Tziovani 2023.
FLYWHEEL = {"name": "flywheel", "capacity_kwh": 185, "power_kw": 600, "import_limit_kw": 500, "export_limit_kw": 200}


class StationKeys(Timed):
    substation: Substation


def violations(
    keys: StationKeys,
    experiment: SiteExperiment,
    actual_kw: Floats,
    forecast_kw: Floats,
    ways: Mapping[str, Mapping[str, Any]],
) -> tuple[pd.DataFrame, list[str]]:
    """How far each way, and no control, leaves the transformer beyond its limits. Each way overrides the keys."""
    import pandapower

    make_flywheel(experiment.model_cache, "substation", keys.substation)
    experiment.ready()
    net, sites, substations = pandapower.create_empty_network(), [], []
    pandapower.create_ext_grid(net, source := pandapower.create_bus(net, 20))
    load = {"load": experiment.series(actual_kw), "load_forecast": experiment.series(forecast_kw)}
    for name, changes in ways.items():
        bus = int(pandapower.create_bus(net, 20))
        pandapower.create_line_from_parameters(net, source, bus, 1, 1e-3, 1e-3, 0, 100)  # too stout to matter
        sites.append(Prosumer.model_validate({"name": f"load of {name}", "bus": bus, **load}))
        substations.append(
            keys.substation.model_copy(update={"name": name, "bus": bus, "horizon": keys.time.horizon, **changes})
        )
    price, forecast = np.zeros_like(actual_kw), Forecast(kind="series", update=False)
    tables = {"grid": Grid(source=net), "substations": substations, "coordinator": Coordinator(kind="none")}
    trial = experiment.trial(sites, price, price, time=keys.time, forecast=forecast, **tables)

    recording, hours = trial.recording, seconds(keys.time.secondary_step) / 3600
    flows_kw = np.concatenate([interval.transformer_kw for interval in recording.grid], axis=None).reshape(
        -1, len(ways)
    )
    flywheel_kw, loss_kw = np.array([(tick.power_kw, tick.loss_kw) for tick in recording.flywheel_ticks]).swapaxes(0, 1)
    flows_kw, loss_kw = np.hstack([(flows_kw - flywheel_kw)[:, :1], flows_kw]), np.pad(loss_kw, [(0, 0), (1, 0)])
    over_kw = np.maximum(flows_kw - (keys.substation.import_limit_kw or np.inf), 0)
    under_kw = np.maximum(-flows_kw - (keys.substation.export_limit_kw or 0), 0)
    columns = {
        "case": ["no control", *ways],
        "import_violation_kwh": hours * over_kw.sum(axis=0),
        "export_violation_kwh": hours * under_kw.sum(axis=0),
        "peak_violation_kw": (over_kw + under_kw).max(axis=0),
        "flywheel_loss_kwh": hours * loss_kw.sum(axis=0),
    }
    return pd.DataFrame(columns), [*experiment.notes, *trial.doubts("the MPC")]

"""A substation with a flywheel, copied once for each way of running it, so that one run tries them all."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from dercosim.models.numerics.arrays import Floats
from dercosim.scenarios.builders.prepare import Setup
from dercosim.scenarios.builders.sites.substations import make_flywheel
from dercosim.scenarios.keys.fields import seconds
from dercosim.scenarios.keys.grid import Grid
from dercosim.scenarios.keys.scenario import Coordinator, Forecast
from dercosim.scenarios.keys.sites import Prosumer, Substation
from dercosim.studies.case_result import run_case
from dercosim.studies.site_experiment import SiteExperiment, TimedKeys

# Section 5.5 of Tziovani 2023.
FLYWHEEL = {"name": "flywheel", "capacity_kwh": 185, "power_kw": 600, "import_limit_kw": 500, "export_limit_kw": 200}


class StationKeys(TimedKeys):
    """The keys that both studies of the flywheel take."""

    substation: Substation


def violations(
    keys: StationKeys,
    experiment: SiteExperiment,
    actual_kw: Floats,
    forecast_kw: Floats,
    controls: Mapping[str, Mapping[str, Any]],
) -> tuple[pd.DataFrame, list[str]]:
    """Return a table of how far the transformer passes its limits, without control and under each, and the notes.

    Each of `controls` has a name, and keys that override those of the study's substation.
    """
    make_flywheel(experiment.model_cache, "substation", keys.substation)
    experiment.check()
    setup = _setup(keys, experiment, actual_kw, forecast_kw, controls)
    result = run_case(setup, substation_columns=("transformer_kw", "net_load_kw", "loss_kw"))

    def by_control(column: str) -> Floats:
        return result.tables.substations[column].to_numpy().reshape(-1, len(controls))

    # The case without control comes first. Its flow is the net load, and it has no losses.
    flow_kw = np.hstack([by_control("net_load_kw")[:, :1], by_control("transformer_kw")])
    loss_kw = np.pad(by_control("loss_kw"), [(0, 0), (1, 0)])
    over_import_kw = np.maximum(flow_kw - (keys.substation.import_limit_kw or np.inf), 0)
    over_export_kw = np.maximum(-flow_kw - (keys.substation.export_limit_kw or 0), 0)
    hours = seconds(keys.time.secondary_step) / 3600
    columns = {
        "case": ["no control", *controls],
        "import_violation_kwh": hours * over_import_kw.sum(axis=0),
        "export_violation_kwh": hours * over_export_kw.sum(axis=0),
        "peak_violation_kw": (over_import_kw + over_export_kw).max(axis=0),
        "flywheel_loss_kwh": hours * loss_kw.sum(axis=0),
    }
    return pd.DataFrame(columns), experiment.notes + result.failure_notes("the MPC")


def _setup(
    keys: StationKeys,
    experiment: SiteExperiment,
    actual_kw: Floats,
    forecast_kw: Floats,
    controls: Mapping[str, Mapping[str, Any]],
) -> Setup:
    """Prepare a star-shaped grid, with the net load and one flywheel on a bus of its own for each control."""
    import pandapower

    net = pandapower.create_empty_network()
    source_bus = pandapower.create_bus(net, 20)
    pandapower.create_ext_grid(net, source_bus)
    load = experiment.series(actual_kw)
    load_forecast = experiment.series(forecast_kw)
    sites = []
    substations = []
    for name, control_keys in controls.items():
        bus = int(pandapower.create_bus(net, 20))
        # The line is too strong to matter.
        pandapower.create_line_from_parameters(
            net, source_bus, bus, length_km=1, r_ohm_per_km=1e-3, x_ohm_per_km=1e-3, c_nf_per_km=0, max_i_ka=100
        )
        sites.append(Prosumer(name=f"load of {name}", bus=bus, load=load, load_forecast=load_forecast))
        substation_keys = {"name": name, "bus": bus, "horizon": keys.time.horizon, **control_keys}
        substations.append(keys.substation.model_copy(update=substation_keys))
    price = np.zeros_like(actual_kw)
    return experiment.setup(
        sites,
        price,
        price,
        time=keys.time,
        forecast=Forecast(kind="series", update=False),
        grid=Grid(source=net),
        substations=substations,
        coordinator=Coordinator(kind="none"),
    )

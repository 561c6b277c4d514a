"""The figures of vehicles, heat pumps, hot-water tanks and plug-in devices, apart from household load and batteries."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from dercosim.models.numerics.arrays import Floats
from dercosim.scenarios.builders.prepare import Setup

# The values of the column `device`, and what a reader calls such devices.
DEVICES = {
    "vehicles": "vehicles",
    "heat_pump": "heat pumps",
    "water_heater": "water heaters",
    "plug_in": "plug-in devices",
}
STORING = "vehicles", "plug_in"  # their state is `energy_kwh`
HEATED = {"heat_pump": "room", "water_heater": "tank"}  # their state is the `temperature_c` of this
SITE_COLUMNS = ["device", "device_kw", "temperature_c", "discomfort_kh"]

_DEVICE_OF_BATCH = {"vehicles": "vehicles", "heat_pumps": "heat_pump", "water_heaters": "water_heater"}


def device_labels(setup: Setup) -> np.ndarray:
    """Return each site's kind of device, or an empty text. A class derived from a built-in one is of that kind."""
    labels = np.full(len(setup.names), "", dtype=object)
    for row, site in enumerate(setup.sites):
        if site.agent:
            plugin_spec, _ = site.agent
            labels[row] = _DEVICE_OF_BATCH.get(getattr(plugin_spec.kind, "batch_name", ""), "plug_in")
    return labels


def _by_step(sites: pd.DataFrame, column: str, site_count: int) -> Floats:
    return sites[column].to_numpy(dtype=np.float64).reshape(-1, site_count)


def device_totals(sites: pd.DataFrame, site_count: int) -> dict[str, Floats]:
    """Return the columns of `totals` that describe each kind of device, from the table of sites."""
    labels = sites.device.to_numpy()[:site_count]
    power_kw = _by_step(sites, "device_kw", site_count)
    energy_kwh = _by_step(sites, "energy_kwh", site_count)
    temperature_c = _by_step(sites, "temperature_c", site_count)
    columns = {f"{device}_kw": power_kw[:, labels == device].sum(axis=1) for device in DEVICES}
    columns |= {f"{device}_kwh": energy_kwh[:, labels == device].sum(axis=1) for device in STORING}
    for device, mass in HEATED.items():
        of_kind_c = pd.DataFrame(temperature_c[:, labels == device])
        columns[f"min_{mass}_c"] = of_kind_c.min(axis=1).to_numpy(dtype=np.float64)
        columns[f"mean_{mass}_c"] = of_kind_c.mean(axis=1).to_numpy(dtype=np.float64)
        columns[f"max_{mass}_c"] = of_kind_c.max(axis=1).to_numpy(dtype=np.float64)
    columns["discomfort_kh"] = _by_step(sites, "discomfort_kh", site_count).sum(axis=1)
    return columns


def device_accounts(
    sites: pd.DataFrame, site_count: int, hours: float, before: Mapping[str, Any] | pd.DataFrame | None
) -> dict[str, Floats]:
    """Return the columns of `accounts` that describe devices, with these steps added to the accounts from `before`."""
    temperature_c = _by_step(sites, "temperature_c", site_count)
    # For each column: the values of the steps, how they combine, and the value before the first step.
    parts = {
        "device_kwh": (hours * _by_step(sites, "device_kw", site_count), np.add, 0.0),
        "discomfort_kh": (_by_step(sites, "discomfort_kh", site_count), np.add, 0.0),
        "min_temperature_c": (temperature_c, np.fmin, np.nan),
        "max_temperature_c": (temperature_c, np.fmax, np.nan),
    }
    columns = {}
    for name, (values, combine, initial) in parts.items():
        earlier = np.full(site_count, initial) if before is None else np.asarray(before[name])
        columns[name] = combine.accumulate(np.vstack([earlier, values]))[-1]
    return columns


def devices_summary(accounts: pd.DataFrame) -> dict[str, dict[str, float]]:
    """Return the summary's figures for each kind of device that the run has."""
    summary = {}
    for device in DEVICES:
        rows = accounts[accounts.device == device]
        if rows.empty:
            continue
        summary[device] = {"count": len(rows), "drawn_kwh": rows.device_kwh.sum(skipna=False)}
        if device in HEATED:
            summary[device] |= {
                "min_temperature_c": rows.min_temperature_c.min(),
                "max_temperature_c": rows.max_temperature_c.max(),
                "discomfort_kh": rows.discomfort_kh.sum(),
            }
    return summary

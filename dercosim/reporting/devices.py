"""The charts and the table of vehicles, heat pumps, hot-water tanks and plug-in devices."""

from collections.abc import Iterator

import pandas as pd

from dercosim.reporting.charts import Figure, over_time
from dercosim.reporting.selection import charted_devices
from dercosim.results.devices import DEVICES, HEATED
from dercosim.storage.folder import Tables

_STATE_TITLES = {
    "vehicles": "Energy gained by parked vehicles",
    "heat_pump": "Indoor temperature",
    "water_heater": "Temperature of hot water",
    "plug_in": "Energy in plug-in devices",
}
_TABLE_COLUMNS = ["site", "device", "device_kwh", "min_temperature_c", "max_temperature_c", "discomfort_kh"]


def device_charts(result: Tables) -> Iterator[Figure]:
    """Yield the power of each kind of device, and then its state. A kind with few devices has a line for each."""
    devices = list(result.summary.get("devices", ()))
    if not devices:
        return
    zone = result.summary["zone"]
    totals = result.totals.set_index("time")
    powers_kw = {DEVICES[device]: totals[f"{device}_kw"] for device in devices}
    yield over_time("Power of the devices", "kW", zone, powers_kw)

    step = (pd.Timestamp(result.summary["end"]) - pd.Timestamp(result.summary["start"])) / len(totals)
    for device in devices:
        own_kw = _own_lines(result, device, "device_kw")
        if len(own_kw) > 1:
            yield over_time(f"Power of the {DEVICES[device]}", "kW", zone, own_kw)
        states = _state_lines(result, totals, device)
        at_step_ends = {name: line.set_axis(line.index + step) for name, line in states.items()}
        if any(line.any() for line in states.values()):
            unit = "°C" if device in HEATED else "kWh"
            yield over_time(_STATE_TITLES[device], unit, zone, at_step_ends, shape="linear")
    if totals.discomfort_kh.any():
        yield over_time("Discomfort so far", "K·h", zone, {"discomfort": totals.discomfort_kh.cumsum()})


def _state_lines(result: Tables, totals: pd.DataFrame, device: str) -> dict[str, "pd.Series[float]"]:
    """Return the temperature or energy of each device of a kind, or if they are many, of all of them together."""
    if device not in HEATED:
        return _own_lines(result, device, "energy_kwh") or {"all": totals[f"{device}_kwh"]}
    mass = HEATED[device]
    spread_c = {
        "mean": totals[f"mean_{mass}_c"],
        "warmest": totals[f"max_{mass}_c"],
        "coldest": totals[f"min_{mass}_c"],
    }
    return _own_lines(result, device, "temperature_c") or spread_c


def _own_lines(result: Tables, device: str, column: str) -> dict[str, "pd.Series[float]"]:
    """Return a column of `sites` for each device of a kind, or nothing if they are many or it was not recorded."""
    accounts = result.accounts
    names = accounts.site[(accounts.device == device) & accounts.site.isin(charted_devices(accounts))]
    sites = result.sites
    if column not in sites or sites.empty:
        return {}
    return {name: sites[sites.site == name].set_index("time")[column] for name in names}


def device_table(result: Tables) -> pd.DataFrame:
    """Return what each device drew and how warm it kept, with the most discomfort first."""
    accounts = result.accounts
    if "device" not in accounts:
        return pd.DataFrame()
    rows = accounts.loc[accounts.device != "", _TABLE_COLUMNS]
    if not rows.device.isin(list(HEATED)).any():
        return rows[["site", "device", "device_kwh"]]
    return rows.sort_values("discomfort_kh", ascending=False, kind="stable")

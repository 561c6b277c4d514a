"""The two small tables that stand for the large ones: totals by step, and accounts by site."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from dercosim.models.numerics.arrays import Bools
from dercosim.models.site.kinds import SiteKind

_POWERS = [
    "p_kw",
    "load_kw",
    "pv_kw",
    "curtailed_kw",
    "battery_kw",
    "clipped_kw",
    "unserved_kw",
    "energy_kwh",
    "capacity_kwh",
]
_MONEY = ["bill", "grid_bill", "wear_cost", "supply_cost"]


def make_totals(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """Powers are those of the prosumers, agents and producers, and money that of all sites."""
    sites, buses, branches = tables["sites"], tables["buses"], tables["branches"]
    times = pd.DatetimeIndex(sites.time.unique(), name="time")

    def by_step(table: pd.DataFrame, column: str, rows: "pd.Series[bool] | None" = None) -> pd.DataFrame:
        values = table[column].to_numpy(dtype=np.float64).reshape(len(times), -1)
        return pd.DataFrame(values if rows is None else values[:, rows[: values.shape[1]]], times)

    fleet = sites.kind[: len(sites) // len(times)].isin([SiteKind.PROSUMER, SiteKind.AGENT, SiteKind.PRODUCER])
    kinds = branches.kind[: len(branches) // len(times)]
    columns = {name: by_step(sites, name, fleet).sum(axis=1) for name in _POWERS}
    columns |= {name: by_step(sites, name).sum(axis=1) for name in _MONEY}
    columns |= {
        "min_vm_pu": by_step(buses, "min_vm_pu").min(axis=1),
        "max_vm_pu": by_step(buses, "max_vm_pu").max(axis=1),
        "min_price": by_step(buses, "price").min(axis=1),
        "max_price": by_step(buses, "price").max(axis=1),
        "line_loading_percent": by_step(branches, "max_loading_percent", kinds == "line").max(axis=1),
        "trafo_loading_percent": by_step(branches, "max_loading_percent", kinds == "trafo").max(axis=1),
        "overload_kva": by_step(branches, "overload_kva").sum(axis=1),
        "losses_kw": by_step(branches, "losses_kw").sum(axis=1, min_count=1),
    }
    return pd.DataFrame(columns, dtype=np.float64).reset_index()


def make_accounts(
    sites: pd.DataFrame, hours: float, before: pd.DataFrame | None = None, behind: Bools | None = None
) -> pd.DataFrame:
    """Steps are added one by one to what came `before`, so that it does not matter where a run was cut.

    A site that is `behind` an earlier one's meter has its imports and exports, like its bill, in that one's row.
    """
    count = int((sites.time == sites.time.iloc[0]).sum())
    p_kw = sites.p_kw.to_numpy().reshape(-1, count)
    billed = np.arange(count) if behind is None else np.flatnonzero(~behind)
    metered_kw = np.zeros_like(p_kw)
    metered_kw[:, billed] = np.add.reduceat(p_kw, billed, axis=1)
    values = {name: sites[name].to_numpy() for name in _MONEY} | {
        "import_kwh": hours * np.maximum(metered_kw, 0),
        "export_kwh": hours * np.maximum(-metered_kw, 0),
        "generated_kwh": hours * sites.pv_kw.to_numpy(),
        "curtailed_kwh": hours * sites.curtailed_kw.to_numpy(),
    }
    accounts = sites[["site", "kind", "feeder", "bus"]][:count].reset_index(drop=True)
    for name, column in values.items():
        opening = np.zeros(count) if before is None else before[name].to_numpy()
        accounts[name] = np.vstack([opening, column.reshape(-1, count)]).cumsum(axis=0)[-1]
    return accounts.assign(
        cost=accounts.bill + accounts.wear_cost + accounts.supply_cost, local_cost=np.nan, gain=np.nan
    )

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
    """Return one row for each step, with the sums over the sites and the extremes over the buses and branches.

    Powers are those of the prosumers, agents and producers, and money is that of all sites.
    """
    sites = tables["sites"]
    buses = tables["buses"]
    branches = tables["branches"]
    times = pd.DatetimeIndex(sites.time.unique(), name="time")

    def by_step(table: pd.DataFrame, column: str, mask: "pd.Series[bool] | None" = None) -> pd.DataFrame:
        """Return a column of a long table with one row a step, for the things that `mask` selects."""
        values = table[column].to_numpy(dtype=np.float64).reshape(len(times), -1)
        if mask is not None:
            values = values[:, mask]
        return pd.DataFrame(values, times)

    site_kinds = sites.kind[: len(sites) // len(times)]
    in_fleet = site_kinds.isin([SiteKind.PROSUMER, SiteKind.AGENT, SiteKind.PRODUCER])
    branch_kinds = branches.kind[: len(branches) // len(times)]
    columns = {name: by_step(sites, name, in_fleet).sum(axis=1) for name in _POWERS}
    columns |= {name: by_step(sites, name).sum(axis=1) for name in _MONEY}
    columns |= {
        "min_vm_pu": by_step(buses, "min_vm_pu").min(axis=1),
        "max_vm_pu": by_step(buses, "max_vm_pu").max(axis=1),
        "min_price": by_step(buses, "price").min(axis=1),
        "max_price": by_step(buses, "price").max(axis=1),
        "line_loading_percent": by_step(branches, "max_loading_percent", branch_kinds == "line").max(axis=1),
        "trafo_loading_percent": by_step(branches, "max_loading_percent", branch_kinds == "trafo").max(axis=1),
        "overload_kva": by_step(branches, "overload_kva").sum(axis=1),
        "losses_kw": by_step(branches, "losses_kw").sum(axis=1, min_count=1),
    }
    return pd.DataFrame(columns, dtype=np.float64).reset_index()


def make_accounts(
    sites: pd.DataFrame, hours: float, before: pd.DataFrame | None = None, behind: Bools | None = None
) -> pd.DataFrame:
    """Return one row for each site, with its money and energy summed over the steps.

    Steps are added one by one to the accounts from `before`, so that it does not matter where a run was cut.
    A site that is `behind` an earlier one's meter has its imports and exports, like its bill, in that one's row.
    """
    site_count = int((sites.time == sites.time.iloc[0]).sum())
    p_kw = sites.p_kw.to_numpy().reshape(-1, site_count)
    billed_sites = np.arange(site_count) if behind is None else np.flatnonzero(~behind)
    metered_kw = np.zeros_like(p_kw)
    metered_kw[:, billed_sites] = np.add.reduceat(p_kw, billed_sites, axis=1)
    amounts = {name: sites[name].to_numpy() for name in _MONEY}
    amounts |= {
        "import_kwh": hours * np.maximum(metered_kw, 0),
        "export_kwh": hours * np.maximum(-metered_kw, 0),
        "generated_kwh": hours * sites.pv_kw.to_numpy(),
        "curtailed_kwh": hours * sites.curtailed_kw.to_numpy(),
    }
    accounts = sites[["site", "kind", "feeder", "bus"]][:site_count].reset_index(drop=True)
    for name, values in amounts.items():
        earlier_sums = np.zeros(site_count) if before is None else before[name].to_numpy()
        terms = np.vstack([earlier_sums, values.reshape(-1, site_count)])
        accounts[name] = terms.cumsum(axis=0)[-1]  # in order, unlike `sum`, which may add in pairs
    cost = accounts.bill + accounts.wear_cost + accounts.supply_cost
    return accounts.assign(cost=cost, local_cost=np.nan, gain=np.nan)

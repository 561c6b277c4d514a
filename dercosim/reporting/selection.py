"""Selects the rows of a run's tables that its report draws, and reads only those from a folder."""

from pathlib import Path
from typing import Any

import pandas as pd

from dercosim.models.site.kinds import SiteKind
from dercosim.reporting.feeder import shown_times
from dercosim.storage.folder import RowFilter, Tables, as_input_error, read_summary, read_table, read_tables

MOST_CHARTED_SITES = 6  # flywheels, and also producers, that get their own charts
_MOST_TRANSFORMERS = 4


def read_for_report(folder: Path) -> Tables:
    """Read only the rows that a report draws, so that its memory does not grow with the run."""
    summary = read_summary(folder)
    if summary["format_version"] == 1:
        return Tables(**read_tables(folder))
    with as_input_error(folder):
        totals = read_table(folder, summary, "totals")
        steps = read_table(folder, summary, "steps")
        accounts = read_table(folder, summary, "accounts")
        first_buses = read_table(folder, summary, "buses", lambda rows: rows[rows.time == totals.time[0]])
        map_times = shown_times(totals, len(first_buses))
        busiest_of_pieces = read_table(folder, summary, "branches", busiest_transformers)
        busiest = busiest_transformers(busiest_of_pieces)
    producers = accounts.site[accounts.kind == SiteKind.PRODUCER][:MOST_CHARTED_SITES]
    substations = accounts.site[accounts.kind == SiteKind.SUBSTATION][:MOST_CHARTED_SITES]
    row_filters: dict[str, RowFilter] = {
        "sites": lambda rows: rows[rows.site.isin([*producers, *charted_devices(accounts)])],
        "batteries": lambda rows: rows.drop_duplicates("site", keep="last"),
        "buses": lambda rows: rows[rows.time.isin(map_times)],
        "branches": lambda rows: rows[rows.time.isin(map_times) | is_among(rows, busiest)],
        "substations": lambda rows: rows[rows.substation.isin(substations)],
        "residuals": lambda rows: rows[rows.time == longest_coordination_time(steps)],
        "events": lambda rows: rows[:0],
    }
    return Tables(**read_tables(folder, row_filters))


def charted_devices(accounts: pd.DataFrame) -> list[str]:
    """Return the names of the devices that get lines of their own: those of each kind of which there are few."""
    if "device" not in accounts:
        return []
    devices = accounts[accounts.device != ""]
    of_same_kind = devices.groupby("device").site.transform("size")
    return list(devices.site[of_same_kind <= MOST_CHARTED_SITES])


def busiest_transformers(branches: pd.DataFrame) -> pd.DataFrame:
    """Return the row of peak loading of each of the busiest transformers, or no rows if that was not recorded."""
    if "p_kw" not in branches or "max_loading_percent" not in branches:
        return branches[:0]
    transformers = branches[branches.kind == "trafo"]
    by_loading = transformers.sort_values("max_loading_percent", ascending=False, kind="stable")
    return by_loading.drop_duplicates(["feeder", "branch"])[:_MOST_TRANSFORMERS]


def is_among(branches: pd.DataFrame, others: pd.DataFrame) -> Any:
    """Return a mask of the rows of `branches` whose branch also has a row in `others`."""
    key = ["feeder", "kind", "branch"]
    other_keys = list(others[key].itertuples(index=False, name=None))
    return pd.MultiIndex.from_frame(branches[key]).isin(other_keys)


def longest_coordination_time(steps: pd.DataFrame) -> Any:
    """Return the time of the coordination that took the most rounds."""
    return steps.time.iloc[steps.iterations.to_numpy().argmax()]

"""Finds where and when the plants broke a limit: of a site, a bus, a branch, a substation or the whole grid."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from dercosim.models.event_log import Event
from dercosim.models.network.limits import LEAST_EXCHANGE_KW
from dercosim.results.bus_labels import bus_texts
from dercosim.results.events import event_table
from dercosim.results.grid_limits import bus_bands_pu, loading_limits_percent
from dercosim.scenarios.builders.prepare import Setup
from dercosim.scenarios.builders.sites.equipment import make_connections
from dercosim.simulators.recorder import Recording

# Smaller violations are within the optimisers' tolerances. They still show in the summary's extremes.
VOLTAGE_NOTICE_PU = 2e-4
LOADING_NOTICE_PERCENT = 0.5

# The kinds of event for which a step counts as having broken a limit.
VIOLATIONS = "undervoltage", "overvoltage", "overload", "exchange_limit", "site_limit", "no_power_flow"


def make_violations(setup: Setup, recording: Recording, tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """Return a table of the events in which the plants broke a limit."""
    events = [*_site_violations(setup, recording), *_whole_grid_violations(setup, recording)]
    event_tables = [
        *_voltage_violations(setup, tables["buses"]),
        _substation_violations(setup, tables["substations"]),
        _overloads(setup, tables["branches"]),
    ]
    return event_table(setup.clock, events, event_tables)


def _site_violations(setup: Setup, recording: Recording) -> Iterator[Event]:
    """Yield an event for each site and step in which the site passed its own import or export limit.

    A plant keeps its meter's limits unless its devices cannot, as with a negative load.
    """
    connections = make_connections(setup.sites)
    p_kw = np.hstack([reading.p_kw[: len(setup.sites)] for reading in recording.meters])
    net_kw = connections.metered(p_kw)
    for direction, sign, limit_kw in ("import", 1, connections.import_kw), ("export", -1, connections.export_kw):
        excess_kw = sign * net_kw - limit_kw
        notice_kw = LOADING_NOTICE_PERCENT / 100 * np.maximum(limit_kw, 1)
        what = f"the site passed its own {direction}_limit_kw, which its devices could not keep"
        for row, column in np.argwhere(excess_kw > notice_kw).tolist():
            yield Event(
                step=recording.first + column,
                kind="site_limit",
                where=setup.names[row],
                what=what,
                amount=excess_kw[row, column],
                unit="kW",
            )


def _whole_grid_violations(setup: Setup, recording: Recording) -> Iterator[Event]:
    """Yield an event for each step that has no power flow, or in which the feeders passed a limit that they share."""
    import_limit_kw, export_limit_kw = setup.feeder.exchange_kw
    for step, interval in enumerate(recording.grid, recording.first):
        if np.isnan(interval.lowest_vm_pu).any():
            what = "the loads are too large for any power flow; the grid's figures leave these steps out"
            yield Event(step=step, kind="no_power_flow", where="grid", what=what, amount=np.nan, unit="")
        for direction, sign, limit_kw in ("import", 1, import_limit_kw), ("export", -1, export_limit_kw):
            excess_kw = sign * interval.mean.import_kw - limit_kw
            notice_kw = LOADING_NOTICE_PERCENT / 100 * max(limit_kw, LEAST_EXCHANGE_KW)
            if excess_kw > notice_kw:
                what = f"the feeders together passed their {direction} limit"
                yield Event(step=step, kind="exchange_limit", where="grid", what=what, amount=excess_kw, unit="kW")


def _voltage_violations(setup: Setup, buses: pd.DataFrame) -> Iterator[pd.DataFrame]:
    """Yield a table of the buses that fell below their bands, and then one of those that rose above them."""
    lowest_pu, highest_pu = bus_bands_pu(setup, buses)
    for kind, excess_pu, limits_pu, wording in (
        ("undervoltage", lowest_pu - buses.min_vm_pu, lowest_pu, "the voltage fell below {:g} p.u."),
        ("overvoltage", buses.max_vm_pu - highest_pu, highest_pu, "the voltage rose above {:g} p.u."),
    ):
        is_violated = excess_pu > VOLTAGE_NOTICE_PU
        rows = buses[is_violated]
        where = bus_texts(setup.grids, rows) + _feeder_suffix(setup, rows)
        what = pd.Series(limits_pu)[is_violated].map(wording.format)
        yield _as_events(rows, kind=kind, where=where, what=what, amounts=excess_pu, unit="p.u.")


def _substation_violations(setup: Setup, substations: pd.DataFrame) -> pd.DataFrame:
    """Return a table of the control steps in which a transformer passed its substation's limit, with the worst flow."""
    clock = setup.clock
    flow_kw = substations.transformer_kw
    excess_kw = np.maximum(flow_kw - substations.import_limit_kw, -flow_kw - substations.export_limit_kw)
    notice_kw = LOADING_NOTICE_PERCENT / 100 * flow_kw.abs()
    step = pd.Timedelta(seconds=clock.step_s)
    step_starts = clock.start + (substations.time - clock.start) // step * step
    ticks = substations.assign(time=step_starts, excess_kw=excess_kw)
    violated = ticks[ticks.excess_kw > notice_kw]
    worst = violated.groupby(["time", "substation"], as_index=False).agg(excess_kw=("excess_kw", "max"))
    what = "the transformer's flow passed the substation's own limit"
    return _as_events(
        worst, kind="substation_limit", where=worst.substation, what=what, amounts=worst.excess_kw, unit="kW"
    )


def _overloads(setup: Setup, branches: pd.DataFrame) -> pd.DataFrame:
    """Return a table of the steps in which a branch passed its loading limit."""
    limits_percent = loading_limits_percent(setup, branches)
    excess_percent = branches.max_loading_percent - limits_percent
    is_violated = excess_percent > LOADING_NOTICE_PERCENT
    rows = branches[is_violated]
    where = rows.kind + " " + rows.branch.astype(str) + _feeder_suffix(setup, rows)
    what = pd.Series(limits_percent)[is_violated].map(_overload_text)
    return _as_events(rows, kind="overload", where=where, what=what, amounts=excess_percent, unit="%")


def _overload_text(limit_percent: float) -> str:
    if limit_percent == 100:
        return "the current passed its rating"
    return f"the current passed {limit_percent:g}% of its rating"


def _feeder_suffix(setup: Setup, rows: pd.DataFrame) -> Any:
    """Return the words that name each row's feeder after its bus or branch. With only one feeder there are none."""
    if len(setup.grids.parts) > 1:
        return " of " + rows.feeder
    return ""


def _as_events(rows: pd.DataFrame, *, kind: str, where: Any, what: Any, amounts: Any, unit: str) -> pd.DataFrame:
    """Return one event for each of `rows`. `amounts` is a series over the whole table from which they were taken."""
    return pd.DataFrame(
        {"time": rows.time, "kind": kind, "where": where, "what": what, "amount": amounts[rows.index], "unit": unit}
    )

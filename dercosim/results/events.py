"""What went wrong in a run, where and when."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from dercosim.coordinator.audit import UNAUDITED
from dercosim.coordinator.contract import Status
from dercosim.models.checkpointing import Saved
from dercosim.models.event_log import Event
from dercosim.models.network.limits import LEAST_EXCHANGE_KW
from dercosim.results.bus_labels import bus_texts
from dercosim.results.grid_limits import bus_bands_pu, loading_limits_percent
from dercosim.results.statuses import explained
from dercosim.scenarios.builders.prepare import Setup
from dercosim.scenarios.builders.sites.equipment import make_connections
from dercosim.simulators.recorder import Coordination, Recording

# Smaller violations are within the optimisers' tolerances. They still show in the summary's extremes.
VOLTAGE_NOTICE_PU = 2e-4
LOADING_NOTICE_PERCENT = 0.5

VIOLATIONS = "undervoltage", "overvoltage", "overload", "exchange_limit", "site_limit", "no_power_flow"

_COLUMNS = ["time", "kind", "where", "what", "amount", "unit"]
_PLACES = 5


def make_events(
    setup: Setup, coordinations: Sequence[Coordination], noted: Sequence[Event], violations: pd.DataFrame
) -> pd.DataFrame:
    """One row for each event, place and control step."""
    clock = setup.clock
    notes = [(clock.time(e.step), e.kind, e.where, e.what, e.amount, e.unit) for e in noted]
    for c in coordinations:
        if c.status not in (Status.OPTIMAL, Status.RULE):
            kind = "no_guarantee" if c.status == Status.FEASIBLE else c.status.value
            notes.append((clock.time(c.step), kind, "coordinator", explained(setup, c.reason), np.nan, ""))
        if c.audit_result and c.audit_result.best_status.startswith(UNAUDITED):
            what = f"the audit {c.audit_result.best_status}, so its row has no gap"
            notes.append((clock.time(c.step), "audit_failed", "audit", what, np.nan, ""))
    table = _joined(notes, [violations]).drop_duplicates()
    # The parts of a stored table must agree on their columns' types, even where they have no rows.
    table = table.astype(dict.fromkeys(("kind", "where", "what", "unit"), object) | {"amount": float})
    return table.sort_values("time", kind="stable", ignore_index=True)


def _joined(rows: list[Any], tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    parts = [pd.DataFrame(rows, columns=_COLUMNS), *tables]
    return pd.concat([part for part in parts if len(part)] or parts[-1:], ignore_index=True)


def make_violations(setup: Setup, recording: Recording, tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """The events in which the plants broke a limit."""
    clock = setup.clock
    notes = [(clock.time(e.step), e.kind, e.where, e.what, e.amount, e.unit) for e in _site_limits(setup, recording)]
    what = "the loads are too large for any power flow; the grid's figures leave these steps out"
    for step, interval in enumerate(recording.grid, recording.first):
        if np.isnan(interval.lowest_vm_pu).any():
            notes.append((clock.time(step), "no_power_flow", "grid", what, np.nan, ""))
        for way, sign, limit_kw in zip(("import", "export"), (1, -1), setup.feeder.exchange_kw, strict=True):
            if (over_kw := sign * interval.mean.import_kw - limit_kw) > LOADING_NOTICE_PERCENT / 100 * max(
                limit_kw, LEAST_EXCHANGE_KW
            ):
                notes.append(
                    (
                        clock.time(step),
                        "exchange_limit",
                        "grid",
                        f"the feeders together passed their {way} limit",
                        over_kw,
                        "kW",
                    )
                )
    return _joined(notes, list(_violations(setup, tables)))


def _site_limits(setup: Setup, recording: Recording) -> Iterator[Event]:
    """A plant keeps its meter's limits unless its devices cannot, as with a negative load."""
    meters = make_connections(setup.sites)
    net_kw = meters.metered(np.hstack([reading.p_kw[: len(setup.sites)] for reading in recording.meters]))
    for way, sign, limit_kw in ("import", 1, meters.import_kw), ("export", -1, meters.export_kw):
        over_kw = sign * net_kw - limit_kw
        what = f"the site passed its own {way}_limit_kw, which its devices could not keep"
        for row, column in np.argwhere(over_kw > LOADING_NOTICE_PERCENT / 100 * np.maximum(limit_kw, 1)).tolist():
            yield Event(recording.first + column, "site_limit", setup.names[row], what, over_kw[row, column], "kW")


def _violations(setup: Setup, tables: Mapping[str, pd.DataFrame]) -> Iterator[pd.DataFrame]:
    def found(
        table: pd.DataFrame, where: Any, amount: Any, notice: Any, kind: str, what: Any, unit: str
    ) -> pd.DataFrame:
        rows = table[amount > notice]
        columns = rows.time, kind, where(rows), what, amount[rows.index], unit
        return pd.DataFrame(dict(zip(_COLUMNS, columns, strict=True)))

    def of(rows: pd.DataFrame) -> Any:
        return " of " + rows.feeder if len(setup.grids.parts) > 1 else ""

    buses = tables["buses"]
    branches = tables["branches"]
    substations = tables["substations"]
    v_min, v_max = bus_bands_pu(setup, buses)
    for kind, amount, limits_pu, wording in (
        ("undervoltage", v_min - buses.min_vm_pu, v_min, "the voltage fell below {:g} p.u."),
        ("overvoltage", buses.max_vm_pu - v_max, v_max, "the voltage rose above {:g} p.u."),
    ):
        texts = pd.Series(limits_pu)[amount > VOLTAGE_NOTICE_PU].map(wording.format)
        yield found(
            buses, lambda rows: bus_texts(setup.grids, rows) + of(rows), amount, VOLTAGE_NOTICE_PU, kind, texts, "p.u."
        )

    flow_kw = substations.transformer_kw
    beyond = substations.assign(
        kw=np.maximum(flow_kw - substations.import_limit_kw, -flow_kw - substations.export_limit_kw)
    )
    step = pd.Timedelta(seconds=setup.clock.step_s)
    beyond["time"] = setup.clock.start + (beyond.time - setup.clock.start) // step * step
    notice_kw = LOADING_NOTICE_PERCENT / 100 * flow_kw.abs()
    worst = beyond[beyond.kw > notice_kw].groupby(["time", "substation"], as_index=False).agg(kw=("kw", "max"))
    what = "the transformer's flow passed the substation's own limit"
    yield found(worst, lambda rows: rows.substation, worst.kw, 0, "substation_limit", what, "kW")

    limits_percent = loading_limits_percent(setup, branches)
    over = branches.max_loading_percent - limits_percent
    texts = pd.Series(limits_percent)[over > LOADING_NOTICE_PERCENT].map(
        lambda limit: (
            "the current passed its rating" if limit == 100 else f"the current passed {limit:g}% of its rating"
        )
    )
    yield found(
        branches,
        lambda rows: rows.kind + " " + rows.branch.astype(str) + of(rows),
        over,
        LOADING_NOTICE_PERCENT,
        "overload",
        texts,
        "%",
    )


class Warnings:
    """The events so far, with one entry for each thing that happened."""

    def __init__(self, saved: Saved) -> None:
        self.entries: list[Saved] = saved.get("entries", [])

    def add(self, events: pd.DataFrame) -> None:
        """They must all be later than those before."""
        known = {(entry["kind"], entry["what"]): entry for entry in self.entries}
        for (kind, what), group in events.groupby(["kind", "what"], sort=False):
            if (entry := known.get((kind, what))) is None:
                self.entries.append(
                    entry := {
                        "kind": kind,
                        "what": what,
                        "steps": 0,
                        "first": group.time.min().isoformat(),
                        "amounts": {},
                    }
                )
            entry["steps"], entry["last"] = entry["steps"] + group.time.nunique(), group.time.max().isoformat()
            for place, amount in group.groupby("where", sort=False).amount.max().items():
                entry["amounts"][place] = float(np.fmax(entry["amounts"].get(place, np.nan), amount))
            worst = group.sort_values("amount", ascending=False, kind="stable").iloc[0]
            if np.isfinite(worst.amount) and worst.amount > entry.get("worst", {}).get("by", -np.inf):
                entry["worst"] = {
                    "by": worst.amount,
                    "unit": worst.unit,
                    "where": worst["where"],
                    "time": worst.time.isoformat(),
                }

    def listed(self) -> list[Saved]:
        """Each entry's places are in order of severity."""
        listed = []
        for entry in self.entries:
            places = pd.Series(entry["amounts"], dtype=float).sort_values(ascending=False, kind="stable").index
            own = {key: value for key, value in entry.items() if key != "amounts"}
            listed.append(own | {"where": places[:_PLACES].tolist(), "places": len(places)})
        return listed

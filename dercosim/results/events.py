"""What went wrong in a run, where and when: the table of events, and the warnings that sum it up."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pandas as pd

from dercosim.coordinator.audit import UNAUDITED
from dercosim.coordinator.contract import Status
from dercosim.models.checkpointing import Saved
from dercosim.models.clock import Clock
from dercosim.models.event_log import Event
from dercosim.results.statuses import explain_reason
from dercosim.scenarios.builders.prepare import Setup
from dercosim.simulators.recorder import Coordination

_COLUMN_TYPES = {"kind": object, "where": object, "what": object, "amount": float, "unit": object}
_MOST_NAMED_PLACES = 5


def make_events(
    setup: Setup,
    coordinations: Sequence[Coordination],
    logged: Sequence[Event],
    violations: pd.DataFrame,
    sites: pd.DataFrame,
) -> pd.DataFrame:
    """Return the table of events in order of time, with one row for each event, place and control step."""
    events = list(logged)
    for coordination in coordinations:
        events += _coordination_events(setup, coordination)
    table = event_table(
        setup.clock, events, [_discomfort_events(sites, setup.clock.hours), violations]
    ).drop_duplicates()
    # The parts of a stored table must agree on their columns' types, even where they have no rows.
    table = table.astype(_COLUMN_TYPES)
    return table.sort_values("time", kind="stable", ignore_index=True)


def event_table(clock: Clock, events: Iterable[Event], tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Return one table of `events`, followed by the rows of other tables of events."""
    rows = [(clock.time(event.step), event.kind, event.where, event.what, event.amount, event.unit) for event in events]
    parts = [pd.DataFrame(rows, columns=["time", "kind", "where", "what", "amount", "unit"]), *tables]
    parts_with_rows = [part for part in parts if len(part)]
    return pd.concat(parts_with_rows or parts[-1:], ignore_index=True)


def _discomfort_events(sites: pd.DataFrame, hours: float) -> pd.DataFrame:
    """Return an event for each room or tank that ended a step too cold, with the kelvins that it lacked."""
    cold = sites[sites.discomfort_kh > 0]
    columns = {
        "time": cold.time,
        "kind": "discomfort",
        "where": cold.site,
        "what": "the temperature was below min_c",
        "amount": cold.discomfort_kh / hours,
        "unit": "K",
    }
    return pd.DataFrame(columns)


def _coordination_events(setup: Setup, coordination: Coordination) -> Iterator[Event]:
    """Yield an event if a coordination fell short of the optimum that it sought, and one if its audit failed."""
    step = coordination.step
    status = coordination.status
    if status not in (Status.OPTIMAL, Status.RULE):
        kind = "no_guarantee" if status == Status.FEASIBLE else status.value
        what = explain_reason(setup, coordination.reason)
        yield Event(step=step, kind=kind, where="coordinator", what=what, amount=np.nan, unit="")
    audit = coordination.audit_result
    if audit and audit.best_status.startswith(UNAUDITED):
        what = f"the audit {audit.best_status}, so its row has no gap"
        yield Event(step=step, kind="audit_failed", where="audit", what=what, amount=np.nan, unit="")


class Warnings:
    """The events of a run so far, summed up in one entry for each kind and text of event."""

    def __init__(self, saved: Saved) -> None:
        self.entries: list[Saved] = saved.get("entries", [])

    def save(self) -> Saved:
        return {"entries": self.entries}

    def add(self, events: pd.DataFrame) -> None:
        """Count a table of events, which must all be later than those that were added before."""
        entries_by_key = {(entry["kind"], entry["what"]): entry for entry in self.entries}
        for (kind, what), group in events.groupby(["kind", "what"], sort=False):
            entry = entries_by_key.get((kind, what))
            if entry is None:
                entry = {"kind": kind, "what": what, "steps": 0, "first": group.time.min().isoformat(), "amounts": {}}
                self.entries.append(entry)
            _update_entry(entry, group)

    def for_summary(self) -> list[Saved]:
        """Return the entries as the summary has them: with the number of their places, and the worst few in order."""
        warnings = []
        for entry in self.entries:
            amounts = pd.Series(entry["amounts"], dtype=float)
            places = amounts.sort_values(ascending=False, kind="stable").index
            warning = {key: value for key, value in entry.items() if key != "amounts"}
            warning["where"] = places[:_MOST_NAMED_PLACES].tolist()
            warning["places"] = len(places)
            warnings.append(warning)
        return warnings


def _update_entry(entry: Saved, events: pd.DataFrame) -> None:
    """Add later events to a warning's count of steps, its largest amount at each place, and its worst event."""
    entry["steps"] += events.time.nunique()
    entry["last"] = events.time.max().isoformat()
    amounts = entry["amounts"]
    for place, amount in events.groupby("where", sort=False).amount.max().items():
        amounts[place] = float(np.fmax(amounts.get(place, np.nan), amount))
    worst = events.sort_values("amount", ascending=False, kind="stable").iloc[0]
    worst_so_far = entry["worst"]["by"] if "worst" in entry else -np.inf
    if np.isfinite(worst.amount) and worst.amount > worst_so_far:
        entry["worst"] = {
            "by": worst.amount,
            "unit": worst.unit,
            "where": worst["where"],
            "time": worst.time.isoformat(),
        }

"""Runs one case of a study through the ordinary runner, and reads its result.

Every cost here is read from the run's own summary and accounts, which docs/results.md describes.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import pandas as pd

from dercosim.coordinator.contract import Status
from dercosim.models.numerics.arrays import Floats
from dercosim.runner import run_in_memory
from dercosim.scenarios.builders.prepare import Setup
from dercosim.storage.folder import Tables

# The kinds of event that put a case's figures in doubt.
_COORDINATOR_FAILURES = [status.value for status in Status if not status.converged or status == Status.INFEASIBLE]
_AGENT_FAILURES = ["time_limit", "solve_failed", "bid_failed", "mpc_failed", "no_bid"]


@dataclass(frozen=True, kw_only=True)
class CaseResult:
    """The set-up of one case, and the summary and tables of its run."""

    setup: Setup
    tables: Tables

    def figure(self, name: str) -> float:
        """Return a number from the run's summary, or NaN where the summary has none."""
        value = self.tables.summary[name]
        return math.nan if value is None else float(value)

    def site_values(self, column: str) -> Floats:
        """Return a recorded column of the table `sites`, with the shape (sites, steps)."""
        return self.tables.sites[column].to_numpy().reshape(self.setup.clock.steps, -1).T

    @property
    def site_cost(self) -> float:
        """The sites' bills, wear and supply costs, without the grid's losses."""
        return float(self.tables.accounts.cost.sum())

    @property
    def site_net_cost(self) -> float:
        """The sites' cost plus their stock cost, without the grid's losses."""
        return float(self.tables.accounts.net_cost.sum())

    @property
    def life_used(self) -> float:
        """The share of its life that a battery used, as a mean over the batteries."""
        return float(self.tables.summary["life_used"]["mean"])

    @property
    def loss_weight(self) -> float:
        """The weight on the grid's losses in the first coordination."""
        return float(self.tables.steps.loss_weight.iloc[0])

    @property
    def solve_s(self) -> float:
        """The median time of a coordination. A mean would count the compiling that the first may include."""
        return float(self.tables.steps.seconds.median())

    def failure_notes(self, case: str) -> list[str]:
        """Return one note for each way in which the coordinator or an agent failed, with when it first did."""
        events = self.tables.events
        of_coordinator = events[events.kind.isin(_COORDINATOR_FAILURES) & (events["where"] == "coordinator")]
        of_agents = events[events.kind.isin(_AGENT_FAILURES)]

        clock = self.setup.clock
        step_length = pd.Timedelta(seconds=clock.step_s)
        steps_by_text: dict[str, set[int]] = {}
        for failures in of_coordinator, of_agents:
            for time, text in zip(failures.time, failures.what, strict=True):
                steps_by_text.setdefault(text, set()).add((time - clock.start) // step_length)

        notes = []
        for text, steps in steps_by_text.items():
            when = f"{clock.local(min(steps))}"
            if len(steps) > 1:
                when += f", and {len(steps) - 1} more"
            notes.append(f"{case}: {text} ({when})")
        return notes


def run_case(setup: Setup, *, site_columns: Sequence[str] = (), substation_columns: Sequence[str] = ()) -> CaseResult:
    """Run a set-up in memory. Of the large tables, only the named columns are kept, whatever its scenario records."""
    columns = {
        "sites": tuple(site_columns),
        "substations": tuple(substation_columns),
        "buses": (),
        "branches": (),
        "residuals": (),
    }
    record = setup.scenario.record.model_copy(update=columns)
    setup = replace(setup, scenario=setup.scenario.model_copy(update={"record": record}))
    return CaseResult(setup=setup, tables=Tables(**run_in_memory(setup).tables()))

"""The keys that choose what a run audits and what it records."""

import datetime as dt
from typing import Literal

from dercosim.scenarios.keys.fields import (
    Duration,
    Moment,
    Name,
    Table,
)


class Audit(Table):
    """The `[audit]` table: which coordinations are compared with the best plan from the same state, and how."""

    every: Duration | None = None
    """The time from one audit to the next. With neither this nor `at`, the first coordination is audited."""
    at: tuple[Moment, ...] = ()
    """The times whose coordinations are audited."""
    method: Literal["central", "bound"] = "central"
    """How the best cost is found: "central" solves the central programme, and "bound", which takes any size, gives a
    lower bound from the prices of a separate ADMM.
    """


class Record(Table):
    """The `[record]` table: which columns of the large result tables are stored, and the time between checkpoints."""

    sites: tuple[Name, ...] | None = None
    """The columns of the result table `sites` to store, by default all. With an empty list it has no rows."""
    buses: tuple[Name, ...] | None = None
    """The columns of the result table `buses` to store, by default all. With an empty list it has no rows."""
    branches: tuple[Name, ...] | None = None
    """The columns of the result table `branches` to store, by default all. With an empty list it has no rows."""
    substations: tuple[Name, ...] | None = None
    """The columns of the result table `substations` to store, by default all. With an empty list it has no rows."""
    residuals: tuple[Name, ...] | None = None
    """The columns of the result table `residuals` to store, by default all. With an empty list it has no rows."""
    checkpoint: Duration = dt.timedelta(hours=3)
    """The simulated time between the checkpoints from which a run can be resumed."""

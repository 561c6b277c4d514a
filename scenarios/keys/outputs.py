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
    every: Duration | None = None
    """From one audit to the next. With neither this nor `at`, the first coordination is audited."""
    at: tuple[Moment, ...] = ()
    """Times whose coordinations are audited."""
    method: Literal["central", "bound"] = "central"
    """The central programme; or, for any size, a lower bound from the prices of a separate ADMM."""


class Record(Table):
    """A table's columns, where not all are wanted."""

    sites: tuple[Name, ...] | None = None
    """The columns of this table that are stored; by default all. With none it has no rows."""
    buses: tuple[Name, ...] | None = None
    """Likewise."""
    branches: tuple[Name, ...] | None = None
    """Likewise."""
    substations: tuple[Name, ...] | None = None
    """Likewise."""
    residuals: tuple[Name, ...] | None = None
    """Likewise."""
    checkpoint: Duration = dt.timedelta(hours=3)
    """The simulated time between the points from which a run can be resumed."""

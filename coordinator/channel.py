"""The links between the coordinator and the sites, and what they carry.

Sites that are solved together share a link, and one with nothing to control needs none.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dercosim.agents.contract import Offer
from dercosim.agents.problem import Problem
from dercosim.coordinator.contract import Ask, CheckedOutcome, Disclose, Reply, Request, Tell
from dercosim.coordinator.dispatch import Dispatch
from dercosim.coordinator.execution.executor import Executor, lead_rows
from dercosim.models.checkpointing import Saved
from dercosim.models.numerics.arrays import Bools, size_bytes

PLAN_SERIES = 2  # in a site's offer or plan
_ORDER_SERIES = 4  # in the set-points that a central controller sends


class LinkOutage(NamedTuple):
    """A period in which some sites cannot be reached."""

    first: int  # step
    end: int
    cut: Bools  # the sites that it parts from the coordinator


@dataclass(frozen=True)
class Links:
    """The delays and faults of the links."""

    seed: int
    loss: float  # the chance that a message is lost
    delay_s: float  # one way
    jitter_s: float  # the mean of an exponential delay on top
    round_s: float  # from one signal to the next
    deadline_s: float
    patience: int  # rounds for which a plan may be late, or a site unheard
    dropout: float  # the chance that a site goes off line at a coordination
    dropout_steps: float  # its mean absence
    outages: Sequence[LinkOutage]

    @property
    def rounds(self) -> float:
        """The number of rounds that fit within the deadline."""
        return max(self.deadline_s // self.round_s, 1) if self.round_s else math.inf


class ChannelModel:
    """A perfect channel, which delivers every message at once and counts the traffic."""

    def __init__(self, executor: Executor) -> None:
        self._executor = executor
        self.messages = 0
        self.bytes = 0

    def compile(self, problems: Sequence[Problem]) -> None:
        """Have the sites' solvers compiled, which takes no message."""
        self._executor.compile(problems)

    def pose(self, step: int, problems: Sequence[Problem]) -> Offer:
        """Begin a coordination of these problems, and return their offer."""
        self._step = step
        self._problems = problems
        self._offer = self._executor.pose(problems)
        self._link = lead_rows(problems)  # of each site, by the row of the first site on it
        is_flexible = (self._offer.flexible_kw + self._offer.flexible_kvar)[:, 0] > 0
        self._linked: Bools = np.bincount(self._link, is_flexible)[self._link] > 0
        self.messages = 0
        self.bytes = 0
        return self._offer

    def reply(self, request: Request) -> Reply:
        """Carry a request to the sites, and return what the coordinator hears back."""
        reply = self._executor.reply(request)
        if isinstance(request, Disclose):
            self._count(self._linked, 0)
            self._count(self._linked, _ORDER_SERIES)
            self.bytes += size_bytes(reply)
        elif isinstance(request, Tell) or (isinstance(request, Ask) and request.series):
            self._count_offers()
            self._count(self._linked, request.series)
            self._count(self._linked, PLAN_SERIES if isinstance(request, Ask) else 0)
        return reply

    def finish(self, outcome: CheckedOutcome) -> Dispatch:
        """End the coordination, and return what the sites will follow."""
        nobody = np.zeros_like(self._linked)
        schedule = self._executor.finish(outcome)
        return Dispatch(
            outcome=outcome, problems=self._problems, schedule=schedule, on_last_plan=nobody, on_rule=nobody
        )

    def save(self) -> Saved:
        return {}

    def restore(self, saved: Saved) -> None:
        pass

    def _count_offers(self) -> None:
        """Count the sites' offers, which go before a coordination's first message."""
        if not self.messages:
            self._count(self._linked, PLAN_SERIES)

    def _count(self, sites: Bools, series: int) -> None:
        """Count one message on each link of these sites, with so many series for each site."""
        self.messages += len(np.unique(self._link[sites]))
        self.bytes += series * int(sites.sum()) * self._offer.p_kw[0].nbytes

"""The links between the coordinator and the sites: what they carry, and what they delay or lose.

Sites that are solved together share a link, and one with nothing to control needs none. Every draw follows from the
seed and the step, so a run that is resumed, or spread over other workers, meets the same faults.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dercosim.agents.contract import Offer, Schedule, Signal
from dercosim.agents.problem import Problem
from dercosim.coordinator.contract import (
    Ask,
    CheckedOutcome,
    Disclose,
    Plans,
    ReceivedPlans,
    Reply,
    Request,
    Status,
    Tell,
)
from dercosim.coordinator.execution.executor import Executor, owners
from dercosim.models.checkpointing import Saved
from dercosim.models.numerics.arrays import Bools, Floats, Ints, size_bytes
from dercosim.models.site.plant import SetPoints

_STREAM = 0x6C696E6B  # keeps these draws apart from all others of the seed
_PLAN_SERIES, _ORDER_SERIES = 2, 4
_OUT_OF_REACH = "some sites were out of reach, so the limits were not assured"


class LinkOutage(NamedTuple):
    first: int  # step
    end: int
    cut: Bools  # the sites that it parts from the coordinator


@dataclass(frozen=True)
class Links:
    seed: int
    loss: float  # of each message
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
        """That fit within the deadline."""
        return max(self.deadline_s // self.round_s, 1) if self.round_s else math.inf


class Ending(NamedTuple):
    ruling: CheckedOutcome
    schedule: Schedule
    on_last_plan: Bools  # the sites that heard nothing, by what they fell back on
    on_rule: Bools


class ChannelModel:
    """It delivers everything at once, and counts it."""

    def __init__(self, executor: Executor) -> None:
        self._executor, self.messages, self.bytes = executor, 0, 0

    def pose(self, step: int, problems: Sequence[Problem]) -> Offer:
        self._step, self._offer, self._owner = step, self._executor.pose(problems), owners(problems)
        flexible = (self._offer.flexible_kw + self._offer.flexible_kvar)[:, 0] > 0
        self._linked: Bools = np.bincount(self._owner, flexible)[self._owner] > 0
        self.messages = self.bytes = 0
        return self._offer

    def reply(self, request: Request) -> Reply:
        reply = self._executor.reply(request)
        if isinstance(request, Disclose):
            self._count(self._linked, 0, _ORDER_SERIES)
            self.bytes += size_bytes(reply)
        elif isinstance(request, Tell) or (isinstance(request, Ask) and request.series):
            self._count_offers()
            self._count(self._linked, request.series, _PLAN_SERIES * isinstance(request, Ask))
        return reply

    def end(self, ruling: CheckedOutcome, applied: int) -> Ending:
        nobody = np.zeros_like(self._linked)
        return Ending(ruling, self._executor.schedule(ruling), nobody, nobody)

    def save(self) -> Saved:
        return {}

    def restore(self, saved: Saved) -> None:
        pass

    def _count_offers(self) -> None:
        if not self.messages:
            self._count(self._linked, _PLAN_SERIES)

    def _count(self, sites: Bools, *series: int) -> None:
        """A message for each of these sites' links, for each number of series."""
        self.messages += len(series) * len(np.unique(self._owner[sites]))
        self.bytes += sum(series) * int(sites.sum()) * self._offer.p_kw[0].nbytes


class _Answer(NamedTuple):
    """One round's answers, on their way."""

    sent: int  # round
    due: Floats  # the round in which each arrives
    signal: Signal
    plans: Plans
    schedule: Schedule


class LossyChannel(ChannelModel):
    def __init__(self, executor: Executor, links: Links) -> None:
        super().__init__(executor)
        self._links = links
        # Of the last coordination: its step, the sites' orders, and how far their plans lay from idle.
        self._before: dict[str, Any] = {}

    def pose(self, step: int, problems: Sequence[Problem]) -> Offer:
        offer, links = super().pose(step, problems), self._links
        count, self._rng = len(self._owner), np.random.default_rng([links.seed, _STREAM, step])
        drops, absence = self._rng.random(count) < links.dropout, self._rng.exponential(links.dropout_steps, count)
        back = self._before.get("back", np.zeros(count))
        self._back: Floats = np.where(drops & (back <= step), step + absence, back)
        cut = np.any([self._back > step, *(o.cut for o in links.outages if o.first <= step < o.end)], axis=0)
        self._cut: Bools = cut[self._owner]
        self._round, self._reached = 0, ~self._linked
        self._pending: list[_Answer] = []
        self._heard: ReceivedPlans | None = None
        self._own, self._valid = self._last_plans()
        self._known = self._own  # the schedules behind the plans that the coordinator has
        self._own_round, self._known_round = np.zeros((2, count), dtype=np.int64)
        return offer

    def reply(self, request: Request) -> Reply:
        if isinstance(request, Tell):
            self._count_offers()
            self._reached = self._reached | self._confirmed(self._linked, request.series)
            return request
        if not isinstance(request, Ask):
            return super().reply(request)
        if (signal := request.whole()) is None or not request.series:
            if self._heard or request.series:  # only the sites that are told so leave their last answer
                self._heard, self._reached = None, ~self._linked | self._confirmed(self._linked, 0)
            return super().reply(replace(request, series=0))
        self._count_offers()
        self._round += 1
        heard = self._heard or self._expected(signal)
        received, due = self._exchange(self._linked, request.series, _PLAN_SERIES)
        received, due = received | ~self._linked, np.where(self._linked, due, self._round)
        # A site that missed the signal solves its last one again, which changes nothing.
        self._signal: Signal = self._signal.where(received, signal) if self._heard else signal
        plans = self._executor.reply(replace(request, signal=self._signal))
        assert isinstance(plans, Plans)
        self._pending.append(answer := _Answer(self._round, due, self._signal, plans, self._executor.last()))
        self._own, self._reached = self._own.where(received, answer.schedule), self._reached | received
        self._own_round[received] = self._round
        self._heard = self._collect(heard)
        return self._heard

    def end(self, ruling: CheckedOutcome, applied: int) -> Ending:
        """Sites that have answered a later signal than the coordinator knows are told which answer counts."""
        rounds, last = self._round, self._executor.schedule(ruling)
        if heard := self._heard:
            ahead = self._linked & ~heard.silent & ~heard.awaited & (self._own_round > self._known_round)
            told = self._confirmed(ahead, 0)
            schedule = self._own.where(told, self._known)
            astray = (heard.silent | heard.awaited | (ahead & ~told)).any()
        else:
            schedule, astray = self._own.where(self._reached, last), (~self._reached).any()
        steps = schedule.p_kw.shape[1]
        valid = np.where(self._reached, steps, self._valid)
        moved = {"p_kw": schedule.p_kw - self._offer.p_kw, "q_kvar": schedule.q_kvar - self._offer.q_kvar}
        self._before = {
            "step": self._step,
            "valid": valid,
            "back": self._back,
            "orders": vars(schedule.orders),
            **moved,
        }
        ruling = replace(ruling, iterations=ruling.iterations + self._round - rounds)
        if astray:
            ruling = replace(ruling, status=Status.FALLBACK, reason=_OUT_OF_REACH)
        return Ending(ruling, schedule, ~self._reached & (valid > 0), ~self._reached & (valid < min(applied, steps)))

    def save(self) -> Saved:
        return self._before

    def restore(self, saved: Saved) -> None:
        self._before = saved

    def _last_plans(self) -> tuple[Schedule, Ints]:
        """What each site does if it hears nothing, and for how many steps that is its last plan and not its rule."""
        rule, before, offer = self._executor.rule(), self._before, self._offer
        if not before:
            return rule, np.zeros(len(rule.p_kw), dtype=np.int64)
        gone, steps = self._step - before["step"], np.arange(rule.p_kw.shape[1])
        valid, columns = np.maximum(before["valid"] - gone, 0), np.minimum(steps + gone, before["p_kw"].shape[1] - 1)
        planned = steps < valid[:, None]
        orders = {
            name: np.where(planned, before["orders"][name][:, columns], own) for name, own in vars(rule.orders).items()
        }
        p_kw, q_kvar = (
            np.where(planned, getattr(offer, name) + before[name][:, columns], getattr(rule, name))
            for name in ("p_kw", "q_kvar")
        )
        return replace(rule, p_kw=p_kw, q_kvar=q_kvar, orders=SetPoints(**orders)), valid

    def _expected(self, signal: Signal) -> ReceivedPlans:
        """The coordinator knows the sites' offers and last plans, but not their rules."""
        planned, no = np.arange(self._own.p_kw.shape[1]) < self._valid[:, None], np.zeros_like(self._linked)
        p_kw, q_kvar = np.where(planned, [self._own.p_kw, self._own.q_kvar], [self._offer.p_kw, self._offer.q_kvar])
        return ReceivedPlans(p_kw, q_kvar, no, no, no, signal, no, self._known_round, no, ~no)

    def _collect(self, heard: ReceivedPlans) -> ReceivedPlans:
        """Take in the answers that are due, unless a newer one has come."""
        fresh, patience = np.zeros_like(self._linked), self._links.patience
        for answer in self._pending:
            if (arrived := (answer.due == self._round) & (answer.sent > self._known_round)).any():
                heard = heard.where(arrived, replace(heard, **vars(answer.plans), answered=answer.signal))
                self._known, fresh = self._known.where(arrived, answer.schedule), fresh | arrived
                self._known_round = np.where(arrived, answer.sent, self._known_round)
        self._pending = [
            each
            for each in self._pending
            if self._round - each.sent < patience and (np.isfinite(each.due) & (each.due > self._round)).any()
        ]
        age = self._round - self._known_round
        silent = age > patience
        return replace(heard, fresh=fresh, age=age, silent=silent, awaited=(self._known_round == 0) & ~silent)

    def _exchange(self, sites: Bools, down: int, up: int) -> tuple[Bools, Floats]:
        """Send these sites a message. Returns who gets it in time, and the round in which each answer is back."""
        links, shape = self._links, (2, len(sites))
        lost = (self._rng.random(shape) < links.loss)[:, self._owner] | self._cut | ~sites
        taken_s = (links.delay_s + self._rng.exponential(links.jitter_s, shape))[:, self._owner].cumsum(axis=0)
        arrives = np.logical_and.accumulate(~lost & ((self._round - 1) * links.round_s + taken_s <= links.deadline_s))
        self._count(sites, down)
        self._count(arrives[0], up)
        late = np.maximum(np.ceil(taken_s[1] / links.round_s - 1e-9) - 1, 0) if links.round_s else 0
        return arrives[0], np.where(arrives[1], self._round + late, np.inf)

    def _confirmed(self, sites: Bools, series: int) -> Bools:
        """Repeat a message until each site has confirmed it, or is given up. Returns those that got it."""
        got, due = np.zeros_like(sites), np.where(sites, np.inf, 0)
        for _ in range(self._links.patience + 1):
            if not (open_ := due > self._round).any() or self._round >= self._links.rounds:
                break
            self._round += 1
            received, back = self._exchange(open_, series, 0)
            got, due = got | received, np.minimum(due, back)
        return got

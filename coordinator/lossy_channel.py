"""Links that delay and lose messages, and what the sites fall back on when they hear nothing.

Every draw follows from the seed and the step, so a run that is resumed, or spread over other workers, meets the same
faults.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dercosim.agents.contract import Offer, Schedule, Signal
from dercosim.agents.problem import Problem
from dercosim.coordinator.channel import PLAN_SERIES, ChannelModel, Links
from dercosim.coordinator.contract import Ask, CheckedOutcome, Plans, ReceivedPlans, Reply, Request, Status, Tell
from dercosim.coordinator.dispatch import Dispatch
from dercosim.coordinator.execution.executor import Executor
from dercosim.models.checkpointing import Saved
from dercosim.models.numerics.arrays import Bools, Floats, Ints
from dercosim.models.site.plant import SetPoints

_STREAM = 0x6C696E6B  # keeps these draws apart from all others of the seed
_OUT_OF_REACH = "some sites were out of reach, so the limits were not assured"


class _AnswersInTransit(NamedTuple):
    """One round's answers, on their way to the coordinator."""

    sent_round: int
    due_round: Floats  # in which each site's answer arrives, or infinity
    signal: Signal
    plans: Plans
    schedule: Schedule


class LossyChannel(ChannelModel):
    """A channel with the delays and faults of some Links."""

    def __init__(self, executor: Executor, links: Links) -> None:
        super().__init__(executor)
        self._links = links
        # Of the last coordination: its step, the sites' orders, and how far their plans lay from idle.
        self._previous: Saved = {}

    def pose(self, step: int, problems: Sequence[Problem]) -> Offer:
        """Begin a coordination, and draw which sites are out of reach in it."""
        offer = super().pose(step, problems)
        count = len(self._link)
        self._rng = np.random.default_rng([self._links.seed, _STREAM, step])
        drops_out = self._rng.random(count) < self._links.dropout
        absent_steps = self._rng.exponential(self._links.dropout_steps, count)
        return_step = self._previous.get("back", np.zeros(count))
        self._return_step: Floats = np.where(drops_out & (return_step <= step), step + absent_steps, return_step)
        outages = [outage.cut for outage in self._links.outages if outage.first <= step < outage.end]
        self._cut: Bools = np.any([self._return_step > step, *outages], axis=0)[self._link]

        self._round = 0
        self._reached = ~self._linked
        self._in_transit: list[_AnswersInTransit] = []
        self._heard: ReceivedPlans | None = None
        # Each site's latest schedule and the one behind the plan that the coordinator has, with their rounds.
        self._site_schedule, self._last_plan_steps = self._fallback()
        self._site_round = np.zeros(count, dtype=np.int64)
        self._heard_schedule = self._site_schedule
        self._heard_round = np.zeros(count, dtype=np.int64)
        return offer

    def reply(self, request: Request) -> Reply:
        """Carry a request to the sites that it reaches, and return what the coordinator has heard by then."""
        if isinstance(request, Tell):
            self._count_offers()
            confirmed = self._send_until_confirmed(self._linked, request.series)
            self._reached = self._reached | confirmed
            return request
        if not isinstance(request, Ask):
            return super().reply(request)
        signal = request.whole()
        if signal is not None and request.series:
            return self._hold_round(request, signal)
        if self._heard or request.series:  # only the sites that are told so leave their last answer
            self._heard = None
            confirmed = self._send_until_confirmed(self._linked, 0)
            self._reached = ~self._linked | confirmed
        return super().reply(replace(request, series=0))

    def finish(self, outcome: CheckedOutcome) -> Dispatch:
        """End the coordination. Sites that answered a later signal than was heard are told which answer counts."""
        rounds_before = self._round
        final_schedule = self._executor.finish(outcome)
        if heard := self._heard:
            ahead = self._linked & ~heard.silent & ~heard.awaited & (self._site_round > self._heard_round)
            told = self._send_until_confirmed(ahead, 0)
            schedule = self._site_schedule.where(told, self._heard_schedule)
            out_of_reach = heard.silent | heard.awaited | (ahead & ~told)
        else:
            schedule = self._site_schedule.where(self._reached, final_schedule)
            out_of_reach = ~self._reached
        steps = schedule.p_kw.shape[1]
        planned_steps = np.where(self._reached, steps, self._last_plan_steps)
        self._previous = {
            "step": self._step,
            "valid": planned_steps,
            "back": self._return_step,
            "orders": vars(schedule.orders),
            "p_kw": schedule.p_kw - self._offer.p_kw,
            "q_kvar": schedule.q_kvar - self._offer.q_kvar,
        }
        outcome = replace(outcome, iterations=outcome.iterations + self._round - rounds_before)
        if out_of_reach.any():
            outcome = replace(outcome, status=Status.FALLBACK, reason=_OUT_OF_REACH)
        return Dispatch(
            outcome=outcome,
            problems=self._problems,
            schedule=schedule,
            on_last_plan=~self._reached & (planned_steps > 0),
            on_rule=~self._reached & (planned_steps < min(outcome.task.applied, steps)),
        )

    def save(self) -> Saved:
        return self._previous

    def restore(self, saved: Saved) -> None:
        self._previous = saved

    def _hold_round(self, ask: Ask, signal: Signal) -> ReceivedPlans:
        """Send a signal, and return the latest plans that have arrived by the end of its round."""
        self._count_offers()
        self._round += 1
        heard = self._heard or self._expected_plans(signal)
        received, due_round = self._exchange(self._linked, ask.series, PLAN_SERIES)
        received = received | ~self._linked
        # A site that missed the signal solves its last one again, which changes nothing.
        self._signal: Signal = self._signal.where(received, signal) if self._heard else signal
        plans = self._executor.answer(replace(ask, signal=self._signal))
        answers = _AnswersInTransit(
            sent_round=self._round,
            due_round=np.where(self._linked, due_round, self._round),
            signal=self._signal,
            plans=plans,
            schedule=self._executor.last_schedule(),
        )
        self._in_transit.append(answers)
        self._site_schedule = self._site_schedule.where(received, answers.schedule)
        self._site_round[received] = self._round
        self._reached = self._reached | received
        self._heard = self._collect(heard)
        return self._heard

    def _fallback(self) -> tuple[Schedule, Ints]:
        """What each site does if it hears nothing, and for how many steps that is its last plan and not its rule."""
        rule = self._executor.rule()
        previous = self._previous
        if not previous:
            return rule, np.zeros(len(rule.p_kw), dtype=np.int64)
        elapsed = self._step - previous["step"]
        steps = np.arange(rule.p_kw.shape[1])
        old_steps = np.minimum(steps + elapsed, previous["p_kw"].shape[1] - 1)
        planned_steps = np.maximum(previous["valid"] - elapsed, 0)
        is_planned = steps < planned_steps[:, None]
        orders = {
            name: np.where(is_planned, previous["orders"][name][:, old_steps], by_rule)
            for name, by_rule in vars(rule.orders).items()
        }
        schedule = replace(
            rule,
            p_kw=np.where(is_planned, self._offer.p_kw + previous["p_kw"][:, old_steps], rule.p_kw),
            q_kvar=np.where(is_planned, self._offer.q_kvar + previous["q_kvar"][:, old_steps], rule.q_kvar),
            orders=SetPoints(**orders),
        )
        return schedule, planned_steps

    def _expected_plans(self, signal: Signal) -> ReceivedPlans:
        """What the coordinator expects before it hears anything. It knows offers and last plans, but not rules."""
        schedule = self._site_schedule
        is_planned = np.arange(schedule.p_kw.shape[1]) < self._last_plan_steps[:, None]
        nobody = np.zeros_like(self._linked)
        return ReceivedPlans(
            p_kw=np.where(is_planned, schedule.p_kw, self._offer.p_kw),
            q_kvar=np.where(is_planned, schedule.q_kvar, self._offer.q_kvar),
            loose=nobody,
            repaired=nobody,
            failed=nobody,
            answered=signal,
            fresh=nobody,
            age=self._heard_round,
            silent=nobody,
            awaited=~nobody,
        )

    def _collect(self, heard: ReceivedPlans) -> ReceivedPlans:
        """Take in the answers that are due, unless a newer one has come."""
        fresh = np.zeros_like(self._linked)
        for answers in self._in_transit:
            arrived = (answers.due_round == self._round) & (answers.sent_round > self._heard_round)
            if arrived.any():
                heard = heard.where(arrived, replace(heard, **vars(answers.plans), answered=answers.signal))
                self._heard_schedule = self._heard_schedule.where(arrived, answers.schedule)
                self._heard_round = np.where(arrived, answers.sent_round, self._heard_round)
                fresh = fresh | arrived
        self._in_transit = [answers for answers in self._in_transit if self._may_yet_count(answers)]
        age = self._round - self._heard_round
        silent = age > self._links.patience
        return replace(heard, fresh=fresh, age=age, silent=silent, awaited=(self._heard_round == 0) & ~silent)

    def _may_yet_count(self, answers: _AnswersInTransit) -> bool:
        """Whether any of a round's answers is still to arrive, and the coordinator would still take it."""
        if self._round - answers.sent_round >= self._links.patience:
            return False
        return bool((np.isfinite(answers.due_round) & (answers.due_round > self._round)).any())

    def _exchange(self, sites: Bools, series_down: int, series_up: int) -> tuple[Bools, Floats]:
        """Send these sites a message. Return which get it in time, and the round in which each answer is back."""
        links = self._links
        shape = (2, len(sites))  # the way down, then the way up
        is_lost = (self._rng.random(shape) < links.loss)[:, self._link] | self._cut | ~sites
        delay_s = links.delay_s + self._rng.exponential(links.jitter_s, shape)
        elapsed_s = delay_s[:, self._link].cumsum(axis=0)
        is_in_time = (self._round - 1) * links.round_s + elapsed_s <= links.deadline_s
        received, answered = np.logical_and.accumulate(~is_lost & is_in_time)
        self._count(sites, series_down)
        self._count(received, series_up)
        rounds_late = np.maximum(np.ceil(elapsed_s[1] / links.round_s - 1e-9) - 1, 0) if links.round_s else 0
        return received, np.where(answered, self._round + rounds_late, np.inf)

    def _send_until_confirmed(self, sites: Bools, series: int) -> Bools:
        """Repeat a message until each site has confirmed it, or is given up. Return the sites that got it."""
        reached = np.zeros_like(sites)
        confirmed_round = np.where(sites, np.inf, 0)
        for _ in range(self._links.patience + 1):
            unconfirmed = confirmed_round > self._round
            if not unconfirmed.any() or self._round >= self._links.rounds:
                break
            self._round += 1
            received, due_round = self._exchange(unconfirmed, series, 0)
            reached = reached | received
            confirmed_round = np.minimum(confirmed_round, due_round)
        return reached

"""One producer's trading: its bids, what it draws from past days for them, and how it runs its battery."""

import datetime as dt
import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from dercosim.agents.forecast.history import MeterHistory
from dercosim.agents.market.agent import Auction, Quote
from dercosim.agents.producer import curves
from dercosim.agents.producer.bid_lp import DayPlan, ProducerPlant, Programme
from dercosim.agents.producer.curves import Curves
from dercosim.agents.producer.recourse import RecourseCosts
from dercosim.models.checkpointing import Saved
from dercosim.models.clock import Clock
from dercosim.models.numerics.arrays import Floats

Bidding = Literal["forecast", "deterministic", "stochastic"]
Selection = Literal["errors", "nearest", "recent"]
Operation = Literal["mpc", "schedule", "stochastic"]

_TIE_BREAK = 1e-4  # share of the mean price that each kWh of imbalance costs a plan on top of its settlement


@dataclass(frozen=True)
class Strategy:
    bidding: Bidding
    selection: Selection
    operation: Operation
    past_days: int  # of generation; these three are 0 if nothing is uncertain
    price_days: int
    imbalance_days: int
    curves: int
    reduce_to: int | None
    min_price: float
    no_bid: tuple[dt.date, ...]
    price_forecast: Floats | None = None  # of the day-ahead price, as known at each gate closure; it spans the clock


class Bidder:
    def __init__(self, clock: Clock, park: ProducerPlant, strategy: Strategy, meter_history: MeterHistory) -> None:
        """`meter_history` is of this producer's generation alone."""
        self.park, self.strategy, self._clock, self._meter_history = park, strategy, clock, meter_history
        self.forget()
        self.wear_per_kwh = park.wear.cost_per_kwh.mean() / park.battery.discharge_efficiency.item()
        self._planned_kw = np.zeros(clock.data_end)  # of the battery, under the bids
        # The energy in each wear segment: now, and as the last bid ends.
        self._held_kwh = self._promised_kwh = park.wear.fill(park.battery.initial_kwh.item())
        self._promised_until = 0

    def observe(self, energy_kwh: float) -> None:
        self._held_kwh, _ = self.park.wear.cycle(self._held_kwh, energy_kwh - self._held_kwh.sum())

    def forget(self) -> None:
        """Among equally good plans, which one a programme finds depends on its last."""
        self._programme, self._operator = (Programme(self.park, self._clock.hours) for _ in range(2))

    def save(self) -> Saved:
        promise = {"promised_kwh": self._promised_kwh, "promised_until": self._promised_until}
        return {"wear_per_kwh": self.wear_per_kwh, "planned_kw": self._planned_kw, "held_kwh": self._held_kwh} | promise

    def restore(self, saved: Saved) -> None:
        self.wear_per_kwh, self._planned_kw, self._held_kwh = (
            saved["wear_per_kwh"],
            saved["planned_kw"],
            saved["held_kwh"],
        )
        self._promised_kwh, self._promised_until = saved["promised_kwh"], saved["promised_until"]

    def can_bid(self, auction: Auction, quote: Quote) -> bool:
        return quote.has_prices and self._meter_history.knows(*auction)

    def forecast_kw(self, auction: Auction) -> Floats:
        return self._meter_history.predict(*auction).ravel().clip(0, self.park.rating_kw)

    def bid(self, auction: Auction, quote: Quote) -> Floats:
        """The power to sell. Raises SolveError."""
        strategy, forecast_kw, held_kwh = self.strategy, self.forecast_kw(auction), self._opening_kwh(auction)
        if strategy.bidding == "forecast":
            return np.minimum(forecast_kw, self.park.limit_kw)
        if strategy.bidding == "stochastic" and strategy.past_days:
            plan = self._programme.stochastic_bid(held_kwh, self._recourse(auction, forecast_kw, quote))
        else:
            plan = self._programme.deterministic_bid(held_kwh, forecast_kw, self._expected_price(auction, quote))
        self._planned_kw[auction.first : auction.end] = plan.charge_kw - plan.discharge_kw
        self._promised_kwh, self._promised_until = plan.held_kwh, auction.end
        if (discharged_kwh := self._clock.hours * plan.discharge_kw.sum()) > self.park.wear.size_kwh / 100:
            self.wear_per_kwh = plan.wear_cost / discharged_kwh
        return plan.sold_kw

    def _expected_price(self, auction: Auction, quote: Quote) -> Floats:
        """The producer's forecast of the day-ahead price, or without one, the prices of the last day known."""
        if self.strategy.price_forecast is None:
            return quote.expected(auction.first, auction.end).day_ahead
        return self.strategy.price_forecast[self._clock.span(auction.first, auction.end)]

    def _price_outcomes(self, auction: Auction, quote: Quote, shifts: list[int], weights: Floats) -> Floats:
        """Day-ahead prices, with a row for each of the days that lie `shifts` steps before delivery.

        Without a price forecast they are those days' prices. With one, they are the forecast plus those days' errors,
        less the errors' weighted mean, so that the expected price is the forecast.
        """
        spans = [(auction.first - shift, auction.end - shift) for shift in shifts]
        prices = np.array([quote.expected(*span).day_ahead for span in spans])
        forecast = self.strategy.price_forecast
        if forecast is None:
            return prices
        errors = prices - np.array([forecast[self._clock.span(*span)] for span in spans])
        errors = np.nan_to_num(errors)  # the forecast need not reach back before the run
        errors[np.equal(shifts, 0)] = 0  # the day of delivery has no prices yet
        return np.asarray(self._expected_price(auction, quote) + errors - weights @ errors)

    def _opening_kwh(self, auction: Auction) -> Floats:
        """The segments as delivery begins. A controller steers to where the last bid ends, but a schedule is blind."""
        if self.strategy.operation != "schedule":
            return self._promised_kwh if self._promised_until > auction.step else self._held_kwh
        held_kwh, planned_kw = self._held_kwh, self._planned_kw[max(auction.step, 0) : auction.first]
        for change_kwh in self._clock.hours * self.park.battery.stored_kw(planned_kw)[0]:
            held_kwh, _ = self.park.wear.cycle(held_kwh, change_kwh)
        return held_kwh

    def battery_kw(self, step: int, end: int, quote: Quote, sold_kw: Floats) -> Floats:
        """What a battery that takes no part in the coordination will do. `sold_kw` runs to the last bid's end."""
        planned_kw = self._planned_kw[step:end].copy()
        if self.strategy.operation == "stochastic" and len(sold_kw) and self.park.battery.power_kw.item():
            plan = self._operate(step, sold_kw, quote)
            planned_kw[: len(sold_kw)] = (plan.charge_kw - plan.discharge_kw)[: end - step]
        return planned_kw

    def _operate(self, now: int, sold_kw: Floats, quote: Quote) -> DayPlan:
        """Stochastic MPC against the accepted bids."""
        end = now + len(sold_kw)
        outcomes_kw = self._outcomes_kw(now, end).clip(0, self.park.rating_kw)
        generation = Curves.of(np.ones(len(outcomes_kw)), outcomes_kw)
        spreads = self._spreads(now, now, end, quote)
        spreads = spreads._replace(values=spreads.values * ~np.isnan(sold_kw))  # without a bid there is no imbalance
        recourse = RecourseCosts.of_tree(generation, Curves.of([1], [quote.expected(now, end).day_ahead]), spreads)
        return self._operator.operation(self._held_kwh, recourse, np.nan_to_num(sold_kw))

    def _outcomes_kw(self, now: int, end: int) -> Floats:
        """The forecast plus each past day's errors, drawn toward the latest as far as errors have persisted."""
        meter_history = self._meter_history
        if not self.strategy.past_days:
            return meter_history.predict(now, now, end)
        # Each forecast begins a step early, with the step that has just been measured.
        forecast_kw = meter_history.predict(now - 2, now - 1, end)[0]
        shifts = self._shifts(now, now - 1, end, self.strategy.past_days)
        errors_kw = [meter_history.error(now - 2 - shift, now - 1 - shift, end - shift)[0] for shift in shifts]
        past_kw = _whole([*errors_kw, 0 * forecast_kw], len(forecast_kw))
        latest_kw = np.nan_to_num(meter_history.recall(np.array([now - 1])).item() - forecast_kw[0])
        before, after = past_kw[:, :-1], past_kw[:, 1:]
        kept = np.clip((before * after).sum() / ((before**2).sum() or 1), 0, 1) ** np.arange(len(forecast_kw))
        by_day = past_kw.any(axis=0) | (forecast_kw > 0)  # no error brings sun at night
        return np.asarray(forecast_kw + past_kw + by_day * kept * (latest_kw - past_kw[:, :1]))[:, 1:]

    def _shifts(self, known: int, first: int, end: int, count: int) -> list[int]:
        """In steps, to the last `count` days on which this stretch was over by the step `known`; oldest first."""
        day = self._clock.day_steps
        days = np.arange(count)[::-1] + max(math.ceil((end - known) / day), 1)
        return [shift for shift in (day * days).tolist() if first - shift >= -self._clock.history]

    def _recourse(self, auction: Auction, forecast_kw: Floats, quote: Quote) -> RecourseCosts:
        (now, first, end), strategy = auction, self.strategy
        shifts = self._shifts(now, first, end, strategy.past_days)
        if strategy.selection == "errors":
            return self._joint_recourse(auction, forecast_kw, quote, shifts)
        past_kw = _whole(
            [self._meter_history.recall(np.arange(first, end) - shift)[0] for shift in shifts], end - first
        )
        is_recent = strategy.selection == "recent" and len(past_kw)
        generation = curves.recent(past_kw) if is_recent else curves.nearest(forecast_kw, past_kw, strategy.curves)
        if strategy.reduce_to:
            kept, weights = curves.reduced(generation, strategy.reduce_to)
            generation = Curves(weights, generation.values[kept])
        # Today's day-ahead prices are out, though its imbalance prices are not.
        shifts = self._shifts(end - self._clock.day_steps, first, end, strategy.price_days)
        shifts = [shift for shift in shifts if quote.knows(first - shift)] or [0]
        weights = curves.recency(len(shifts))
        day_ahead = Curves(weights, self._price_outcomes(auction, quote, shifts, weights))
        return RecourseCosts.of_tree(generation, day_ahead, self._spreads(now, first, end, quote))

    def _spreads(self, now: int, first: int, end: int, quote: Quote) -> Curves:
        shifts = [
            shift for shift in self._shifts(now, first, end, self.strategy.imbalance_days) if quote.knows(first - shift)
        ]
        return curves.recent(_widened_spreads(quote, first, end, shifts or [0]))

    def _joint_recourse(self, auction: Auction, forecast_kw: Floats, quote: Quote, shifts: list[int]) -> RecourseCosts:
        """The forecast plus each past day's error, with that day's prices. The forecast weighs as the latest does."""
        now, first, end = auction
        errors_kw = {shift: self._meter_history.error(now - shift, first - shift, end - shift)[0] for shift in shifts}
        errors_kw = {
            shift: kw for shift, kw in errors_kw.items() if not np.isnan(kw).any() and quote.knows(first - shift)
        }
        available_kw = np.clip(forecast_kw + np.array([*errors_kw.values(), 0 * forecast_kw]), 0, self.park.rating_kw)
        generation = Curves.of([*range(1, len(available_kw)), max(len(errors_kw), 1)], available_kw)
        kept, weights = np.arange(len(available_kw)), generation.weights
        if self.strategy.reduce_to:
            kept, weights = curves.reduced(generation, self.strategy.reduce_to)
        kept_shifts = np.array([*errors_kw, 0])[kept].tolist()
        day_ahead = self._price_outcomes(auction, quote, kept_shifts, weights)
        spreads = _widened_spreads(quote, first, end, kept_shifts)
        surplus = day_ahead + spreads[:, 0]
        deficit = day_ahead + spreads[:, 1]
        return RecourseCosts.of(available_kw[kept], np.diag(weights), day_ahead, surplus, deficit)


def _widened_spreads(quote: Quote, first: int, end: int, shifts: list[int]) -> Floats:
    """The surplus and deficit prices less the day-ahead price, on the days that lie `shifts` steps earlier.

    Where an imbalance price equals the day-ahead price, a whole range of bids earns the same. Moving the two prices a
    little apart charges for the expected size of the imbalance, and so picks the bid of that range with the least.
    """
    spreads = np.array([quote.spreads(first - shift, end - shift) for shift in shifts])
    price_level = np.abs(quote.expected(first, end).day_ahead).mean() + np.abs(spreads).mean()
    return np.asarray(spreads + _TIE_BREAK * price_level * np.array([[-1], [1]]))


def _whole(days: list[Floats], steps: int) -> Floats:
    """Those that lack no value."""
    return np.array([day for day in days if not np.isnan(day).any()]).reshape(-1, steps)

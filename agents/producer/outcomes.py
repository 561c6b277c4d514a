"""The outcomes of generation and prices that a producer draws from past days (after Tziovani 2023, section 6.5).

A past day is given by its shift: the number of steps by which it lies before the steps that are being planned.
"""

import math
from dataclasses import dataclass

import numpy as np

from dercosim.agents.forecast.history import MeterHistory
from dercosim.agents.market.auction import Auction
from dercosim.agents.market.quote import Quote
from dercosim.agents.producer import curves
from dercosim.agents.producer.curves import Curves
from dercosim.agents.producer.recourse import RecourseCosts
from dercosim.agents.producer.strategy import Strategy
from dercosim.models.clock import Clock
from dercosim.models.numerics.arrays import Floats

_TIE_BREAK = 1e-4  # share of the mean price that each kWh of imbalance costs a plan on top of its settlement


@dataclass(frozen=True)
class OutcomeModel:
    """One producer's model of what is uncertain, which turns past days into the recourse costs of its problems."""

    clock: Clock
    strategy: Strategy
    rating_kw: float
    meter_history: MeterHistory  # of this producer's generation alone

    def expected_price(self, auction: Auction, quote: Quote) -> Floats:
        """Return the producer's forecast of the day-ahead price, or without one, the prices of the last day known."""
        if self.strategy.price_forecast is None:
            return quote.expected(auction.first, auction.end).day_ahead
        return self.strategy.price_forecast[self.clock.span(auction.first, auction.end)]

    def bid_recourse(self, auction: Auction, forecast_kw: Floats, quote: Quote) -> RecourseCosts:
        """Return the recourse costs of a stochastic bid, from the outcomes that the strategy selects."""
        if self.strategy.selection == "errors":
            return self._joint_recourse(auction, forecast_kw, quote)
        return RecourseCosts.of_tree(
            generation=self._generation_curves(auction, forecast_kw),
            day_ahead=self._price_curves(auction, quote),
            spreads=self._spread_curves(auction.step, auction.first, auction.end, quote),
        )

    def operation_recourse(self, now: int, sold_kw: Floats, quote: Quote) -> RecourseCosts:
        """Return the recourse costs of the steps from `now` on, in which `sold_kw` is sold, or NaN without a bid."""
        end = now + len(sold_kw)
        outcomes_kw = self._intraday_outcomes_kw(now, end).clip(0, self.rating_kw)
        spreads = self._spread_curves(now, now, end, quote)
        has_bid = ~np.isnan(sold_kw)
        return RecourseCosts.of_tree(
            generation=Curves.of(np.ones(len(outcomes_kw)), outcomes_kw),
            day_ahead=Curves.of([1], [quote.expected(now, end).day_ahead]),
            spreads=spreads._replace(values=spreads.values * has_bid),  # without a bid there is no imbalance
        )

    def _joint_recourse(self, auction: Auction, forecast_kw: Floats, quote: Quote) -> RecourseCosts:
        """Return the recourse costs of the forecast plus each past day's error, paired with that day's prices.

        Later days weigh more. The forecast itself is the last outcome, and weighs as much as the latest day.
        """
        now, first, end = auction
        shifts = []
        errors_kw = []
        for shift in self._day_shifts(now, first, end, self.strategy.past_days):
            error_kw = self.meter_history.error(now - shift, first - shift, end - shift)[0]
            if not np.isnan(error_kw).any() and quote.knows(first - shift):
                shifts.append(shift)
                errors_kw.append(error_kw)
        importance: list[float] = list(range(1, len(shifts) + 1))
        importance.append(max(len(shifts), 1))
        shifts.append(0)
        errors_kw.append(0 * forecast_kw)

        available_kw = np.clip(forecast_kw + np.array(errors_kw), 0, self.rating_kw)
        generation = Curves.of(importance, available_kw)
        weights = generation.weights
        if self.strategy.reduce_to:
            kept, weights = curves.fast_forward_selection(generation, self.strategy.reduce_to)
            available_kw = available_kw[kept]
            shifts = [shifts[index] for index in kept]

        day_ahead = self._price_outcomes(auction, quote, shifts, weights)
        spreads = _widened_spreads(quote, first, end, shifts)
        return RecourseCosts.of(
            available_kw=available_kw,
            weights=np.diag(weights),
            day_ahead=day_ahead,
            surplus_price=day_ahead + spreads[:, 0],
            deficit_price=day_ahead + spreads[:, 1],
        )

    def _generation_curves(self, auction: Auction, forecast_kw: Floats) -> Curves:
        """Return the past days of generation that are the latest, or the most like the forecast."""
        strategy = self.strategy
        delivery = np.arange(auction.first, auction.end)
        shifts = self._day_shifts(auction.step, auction.first, auction.end, strategy.past_days)
        days_kw = [self.meter_history.recall(delivery - shift)[0] for shift in shifts]
        past_kw = _complete_days(days_kw, len(delivery))
        if strategy.selection == "recent" and len(past_kw):
            generation = curves.recent(past_kw)
        else:
            generation = curves.nearest(forecast_kw, past_kw, strategy.curves)
        if not strategy.reduce_to:
            return generation
        kept, weights = curves.fast_forward_selection(generation, strategy.reduce_to)
        return Curves(weights=weights, values=generation.values[kept])

    def _price_curves(self, auction: Auction, quote: Quote) -> Curves:
        """Return the day-ahead prices that follow from the latest days."""
        # Today's day-ahead prices are out, though its imbalance prices are not.
        known_end = auction.end - self.clock.day_steps
        shifts = self._day_shifts(known_end, auction.first, auction.end, self.strategy.price_days)
        shifts = _shifts_with_prices(quote, auction.first, shifts)
        weights = curves.recency_weights(len(shifts))
        return Curves(weights=weights, values=self._price_outcomes(auction, quote, shifts, weights))

    def _spread_curves(self, now: int, first: int, end: int, quote: Quote) -> Curves:
        """Return the imbalance prices less the day-ahead price, on the latest days."""
        shifts = self._day_shifts(now, first, end, self.strategy.imbalance_days)
        shifts = _shifts_with_prices(quote, first, shifts)
        return curves.recent(_widened_spreads(quote, first, end, shifts))

    def _price_outcomes(self, auction: Auction, quote: Quote, shifts: list[int], weights: Floats) -> Floats:
        """Return day-ahead prices, with a row for each of the days that lie `shifts` steps before delivery.

        Without a price forecast they are those days' prices. With one, they are the forecast plus those days' errors,
        less the errors' weighted mean, so that the expected price is the forecast.
        """
        days = [(auction.first - shift, auction.end - shift) for shift in shifts]
        prices = np.array([quote.expected(first, end).day_ahead for first, end in days])
        forecast = self.strategy.price_forecast
        if forecast is None:
            return prices
        errors = prices - np.array([forecast[self.clock.span(first, end)] for first, end in days])
        errors = np.nan_to_num(errors)  # the forecast need not reach back before the run
        errors[np.equal(shifts, 0)] = 0  # the day of delivery has no prices yet
        return np.asarray(self.expected_price(auction, quote) + errors - weights @ errors)

    def _intraday_outcomes_kw(self, now: int, end: int) -> Floats:
        """Return the forecast plus each past day's errors, drawn toward the latest error as far as errors persist.

            outcome(k) = forecast(k) + error(k) + φᵏ·(latest error − error(0))

        Step k = 0 is the one that has just been measured, and φ is the past errors' autoregression coefficient.
        """
        history = self.meter_history
        if not self.strategy.past_days:
            return history.predict(now, now, end)
        # Each forecast begins a step early, with the step that has just been measured.
        forecast_kw = history.predict(now - 2, now - 1, end)[0]
        shifts = self._day_shifts(now, now - 1, end, self.strategy.past_days)
        days_kw = [history.error(now - 2 - shift, now - 1 - shift, end - shift)[0] for shift in shifts]
        days_kw.append(0 * forecast_kw)  # the forecast itself is an outcome
        errors_kw = _complete_days(days_kw, len(forecast_kw))

        measured_kw = history.recall(np.array([now - 1])).item()
        latest_error_kw = np.nan_to_num(measured_kw - forecast_kw[0])
        decay = _autoregression(errors_kw) ** np.arange(len(forecast_kw))
        is_daytime = errors_kw.any(axis=0) | (forecast_kw > 0)  # no error brings sun at night
        correction_kw = is_daytime * decay * (latest_error_kw - errors_kw[:, :1])
        outcomes_kw: Floats = forecast_kw + errors_kw + correction_kw
        return outcomes_kw[:, 1:]

    def _day_shifts(self, known_end: int, first: int, end: int, count: int) -> list[int]:
        """Return the shifts of the last `count` days on which these steps were over by `known_end`, oldest first.

        Days that begin before the clock's history are left out.
        """
        day_steps = self.clock.day_steps
        least_days_back = max(math.ceil((end - known_end) / day_steps), 1)
        days_back = reversed(range(least_days_back, least_days_back + count))
        shifts = [day_steps * days for days in days_back]
        return [shift for shift in shifts if first - shift >= -self.clock.history]


def _shifts_with_prices(quote: Quote, first: int, shifts: list[int]) -> list[int]:
    """Return the shifts of the days whose prices are known. If there is none, the expected prices stand in."""
    return [shift for shift in shifts if quote.knows(first - shift)] or [0]


def _widened_spreads(quote: Quote, first: int, end: int, shifts: list[int]) -> Floats:
    """Return the surplus and deficit prices less the day-ahead price, on the days that lie `shifts` steps earlier.

    Where an imbalance price equals the day-ahead price, a whole range of bids earns the same. Moving the two prices a
    little apart charges for the expected size of the imbalance, and so picks the bid of that range with the least.
    """
    spreads = np.array([quote.spreads(first - shift, end - shift) for shift in shifts])
    price_level = np.abs(quote.expected(first, end).day_ahead).mean() + np.abs(spreads).mean()
    return np.asarray(spreads + _TIE_BREAK * price_level * np.array([[-1], [1]]))


def _autoregression(errors_kw: Floats) -> float:
    """Return the least-squares factor from each step's error to the next step's, within 0 and 1."""
    before = errors_kw[:, :-1]
    after = errors_kw[:, 1:]
    factor = (before * after).sum() / ((before**2).sum() or 1)
    return float(np.clip(factor, 0, 1))


def _complete_days(days: list[Floats], steps: int) -> Floats:
    """Return the days that lack no value, with the shape (days, steps)."""
    complete = [day for day in days if not np.isnan(day).any()]
    return np.array(complete).reshape(-1, steps)

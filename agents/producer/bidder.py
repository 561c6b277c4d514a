"""One producer's trading: its bids, and how it runs its battery."""

import numpy as np

from dercosim.agents.forecast.history import MeterHistory
from dercosim.agents.market.auction import Auction
from dercosim.agents.market.quote import Quote
from dercosim.agents.producer.bid_lp import ProducerPlant, TradingOptimiser
from dercosim.agents.producer.outcomes import OutcomeModel
from dercosim.agents.producer.strategy import Strategy
from dercosim.models.checkpointing import Saved
from dercosim.models.clock import Clock
from dercosim.models.numerics.arrays import Floats


class Bidder:
    """One producer's trader, which makes its bids and remembers the battery plan behind them."""

    def __init__(self, clock: Clock, plant: ProducerPlant, strategy: Strategy, meter_history: MeterHistory) -> None:
        """`meter_history` is of this producer's generation alone."""
        self.plant = plant
        self.strategy = strategy
        # The mean cost of wear per kWh discharged: over all segments at first, and then under the last bid.
        self.wear_per_kwh = plant.wear.cost_per_kwh.mean() / plant.battery.discharge_efficiency.item()
        self._clock = clock
        self._meter_history = meter_history
        self._outcomes = OutcomeModel(
            clock=clock, strategy=strategy, rating_kw=plant.rating_kw, meter_history=meter_history
        )
        self._planned_kw = np.zeros(clock.data_end)  # of the battery, under the bids
        self._held_kwh = plant.wear.fill(plant.battery.initial_kwh.item())  # in each wear segment now
        self._bid_end_kwh = self._held_kwh  # in each wear segment as the last bid ends
        self._bid_end_step = 0
        self.drop_warm_starts()

    def observe(self, energy_kwh: float) -> None:
        """Bring the wear segments up to date with the battery's measured energy."""
        change_kwh = energy_kwh - self._held_kwh.sum()
        self._held_kwh, _ = self.plant.wear.cycle(self._held_kwh, change_kwh)

    def drop_warm_starts(self) -> None:
        """Drop the solvers' warm starts. Among equally good plans, which one a solver finds depends on its last."""
        self._bid_optimiser = TradingOptimiser(self.plant, self._clock.hours)
        self._operation_optimiser = TradingOptimiser(self.plant, self._clock.hours)

    def save(self) -> Saved:
        return {
            "wear_per_kwh": self.wear_per_kwh,
            "planned_kw": self._planned_kw,
            "held_kwh": self._held_kwh,
            "promised_kwh": self._bid_end_kwh,
            "promised_until": self._bid_end_step,
        }

    def restore(self, saved: Saved) -> None:
        self.wear_per_kwh = saved["wear_per_kwh"]
        self._planned_kw = saved["planned_kw"]
        self._held_kwh = saved["held_kwh"]
        self._bid_end_kwh = saved["promised_kwh"]
        self._bid_end_step = saved["promised_until"]

    def can_bid(self, auction: Auction, quote: Quote) -> bool:
        """Return whether there are prices and a forecast to base a bid on."""
        return quote.has_prices and self._meter_history.knows(auction.step, auction.first, auction.end)

    def forecast_kw(self, auction: Auction) -> Floats:
        """Return the generation that is expected at gate closure for the day of delivery."""
        forecast_kw = self._meter_history.predict(auction.step, auction.first, auction.end)
        return forecast_kw.ravel().clip(0, self.plant.rating_kw)

    def bid(self, auction: Auction, quote: Quote) -> Floats:
        """Return the power to sell in each step of the day, and remember its plan. Raises SolveError if HiGHS fails."""
        strategy = self.strategy
        forecast_kw = self.forecast_kw(auction)
        if strategy.bidding == "forecast":
            return np.minimum(forecast_kw, self.plant.limit_kw)

        held_kwh = self._held_at_delivery_kwh(auction)
        if strategy.bidding == "stochastic" and strategy.past_days:
            recourse = self._outcomes.bid_recourse(auction, forecast_kw, quote)
            plan = self._bid_optimiser.stochastic_bid(held_kwh, recourse)
        else:
            day_ahead = self._outcomes.expected_price(auction, quote)
            plan = self._bid_optimiser.deterministic_bid(held_kwh, forecast_kw, day_ahead)

        self._planned_kw[auction.first : auction.end] = plan.battery_kw
        self._bid_end_kwh = plan.held_kwh
        self._bid_end_step = auction.end
        discharged_kwh = self._clock.hours * plan.discharge_kw.sum()
        if discharged_kwh > self.plant.wear.size_kwh / 100:
            self.wear_per_kwh = plan.wear_cost / discharged_kwh
        return plan.sold_kw

    def _held_at_delivery_kwh(self, auction: Auction) -> Floats:
        """Return the energy that each wear segment is expected to hold as delivery begins.

        A controller steers the battery to where the last bid ends. A schedule is followed without feedback, so what is
        left of it is replayed from the present energy.
        """
        if self.strategy.operation != "schedule":
            return self._bid_end_kwh if self._bid_end_step > auction.step else self._held_kwh
        planned_kw = self._planned_kw[max(auction.step, 0) : auction.first]
        changes_kwh = self._clock.hours * self.plant.battery.stored_kw(planned_kw)[0]
        held_kwh = self._held_kwh
        for change_kwh in changes_kwh:
            held_kwh, _ = self.plant.wear.cycle(held_kwh, change_kwh)
        return held_kwh

    def battery_kw(self, step: int, end: int, quote: Quote, sold_kw: Floats) -> Floats:
        """Return the power, from `step` up to `end`, of a battery that takes no part in the coordination.

        It is the bids' plan, or under stochastic operation that of a stochastic MPC against the accepted bids.
        `sold_kw` runs from `step` to the last bid's end. Raises SolveError if HiGHS fails.
        """
        planned_kw = self._planned_kw[step:end].copy()
        if self.strategy.operation == "stochastic" and len(sold_kw) and self.plant.battery.power_kw.item():
            recourse = self._outcomes.operation_recourse(step, sold_kw, quote)
            plan = self._operation_optimiser.operation(self._held_kwh, recourse, np.nan_to_num(sold_kw))
            planned_kw[: len(sold_kw)] = plan.battery_kw[: end - step]
        return planned_kw

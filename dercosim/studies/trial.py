"""A run of a set-up, with the figures that studies draw from its plants."""

from functools import cached_property
from typing import Literal

import numpy as np

from dercosim.agents.contract import loss_price
from dercosim.coordinator.contract import Status
from dercosim.models.numerics.arrays import Floats
from dercosim.results.stock import stock_costs, taken_kwh
from dercosim.scenarios.builders.prepare import Setup
from dercosim.scenarios.world.simulation import simulate

_DOUBTFUL = "time_limit", "solve_failed", "bid_failed", "mpc_failed", "no_bid"


class Trial:
    def __init__(self, setup: Setup) -> None:
        self.setup, run = setup, simulate(setup)
        self.recording, self._event_log = run.recording, run.event_log

    def measured(self, name: str) -> Floats:
        """A column of the readings, with the shape (sites, steps)."""
        return np.hstack([getattr(reading, name) for reading in self.recording.meters])

    def total(self, name: str) -> float:
        return float(self.measured(name).sum())

    @cached_property
    def bills(self) -> Floats:
        return np.transpose([settlement.bills for settlement in self.recording.settlements])

    @property
    def site_cost(self) -> float:
        return float(self.bills.sum()) + self.total("wear_cost") + self.total("supply_cost")

    def stock_costs(self, tariff: Literal["import_price", "export_price"] = "import_price") -> Floats:
        """The worth of the energy that each site took from its store or is still owed, as a run's summary has it."""
        prices = self.recording.prices
        taken = taken_kwh(self.setup, self.recording)
        return stock_costs(self.setup, taken, getattr(prices, tariff).mean(), prices.day_ahead.mean())

    @property
    def stock_cost(self) -> float:
        return float(self.stock_costs().sum())

    @property
    def net_cost(self) -> float:
        """Of the sites, without the grid's losses."""
        return self.site_cost + self.stock_cost

    @property
    def loss_cost(self) -> float:
        losses_kw = [interval.mean.losses_kw.sum() for interval in self.recording.grid]
        prices = loss_price(self.recording.prices.import_price, self.setup.scenario.market.min_loss_price)
        return self.setup.clock.hours * float(losses_kw @ prices)

    @property
    def voltages_pu(self) -> tuple[float, float]:
        """The lowest and the highest."""
        grid = self.recording.grid
        return min(each.lowest_vm_pu.min() for each in grid), max(each.highest_vm_pu.max() for each in grid)

    @property
    def life_used(self) -> float:
        return float(self.recording.health[self.recording.end - 1].life_used.mean())

    @property
    def solve_s(self) -> float:
        """The median, as the first solve may include compiling."""
        return float(np.median([coordination.timings.seconds for coordination in self.recording.coordinations]))

    def doubts(self, case: str) -> list[str]:
        """What went wrong, for a study's notes."""
        unsound = (c for c in self.recording.coordinations if not c.status.converged or c.status == Status.INFEASIBLE)
        steps: dict[str, set[int]] = {}
        noted = [(e.step, e.what) for e in self._event_log.events if e.kind in _DOUBTFUL]
        for step, what in [(c.step, c.reason) for c in unsound] + noted:
            steps.setdefault(what, set()).add(step)
        local = self.setup.clock.local
        return [
            f"{case}: {what} ({local(min(at))}{f', and {len(at) - 1} more' * (len(at) > 1)})"
            for what, at in steps.items()
        ]

"""The site model over several outcomes of load and generation, which it states as so many copies of one meter."""

from dataclasses import dataclass, replace
from typing import Self

from dercosim.agents.contract import Offer, Schedule, Statement
from dercosim.agents.devices.stores import Stores
from dercosim.agents.problem import Problem
from dercosim.agents.site.outcomes import SiteOutcomes
from dercosim.agents.site.standard import SiteProblem


@dataclass(frozen=True)
class StochasticSiteProblem(Problem):
    """The two-stage stochastic programme of the sites behind one meter without limits.

    Under a limit some outcomes may have no plan, which only the general site model can soften.
    """

    expected: SiteProblem
    outcomes: SiteOutcomes
    copies: SiteProblem  # of the meter, one for each outcome

    @classmethod
    def of(cls, expected: SiteProblem, outcomes: SiteOutcomes) -> Self:
        """Return the programme of a meter whose forecast has these outcomes."""
        copies = replace(expected, stores=None).take(outcomes.site_rows)
        copies = replace(copies, **vars(outcomes.conditions))
        if (stores := expected.stores) is not None:
            first_rows = range(0, len(copies), len(expected))
            copies = replace(copies, stores=Stores.stack([replace(stores, site=stores.site + n) for n in first_rows]))
        return cls(expected=expected, outcomes=outcomes, copies=copies)

    def __len__(self) -> int:
        return len(self.expected)

    def offer(self) -> Offer:
        return self.expected.offer()

    def statement(self, *, cones: bool = True) -> Statement:
        """Return the mean of the outcomes' statements, with their first stages tied together."""
        by_outcome = self.copies.statement(cones=cones)
        pv_kw, *set_points = by_outcome.controls
        ties = self.outcomes.tie_pv(pv_kw)
        for set_point in set_points:
            ties += self.outcomes.tie(set_point)
        return self.outcomes.mean(replace(by_outcome, constraints=by_outcome.constraints + ties))

    def cost(self, schedule: Schedule) -> float:
        """Return what the schedule costs in the expected outcome."""
        return self.expected.cost(schedule)

    def tightened(self, schedule: Schedule) -> Self:
        return replace(self, copies=self.copies.tightened(schedule.take(self.outcomes.site_rows)))

    def rule(self) -> Schedule:
        return self.expected.rule()

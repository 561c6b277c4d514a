"""The bench on which studies try one site: its inputs, and runs of it through the same agents as any scenario."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pydantic import AfterValidator

from dercosim.agents.optimisation.solve import SolveError
from dercosim.agents.site.general.plan import Plan
from dercosim.agents.site.general.premises import Premises
from dercosim.agents.site.general.problem import PremisesProblem
from dercosim.agents.site.general.search import own_plan
from dercosim.models.event_log import EventLog
from dercosim.models.numerics.arrays import Floats
from dercosim.scenarios.builders.agent_factory import AgentFactory
from dercosim.scenarios.builders.inputs import Inputs
from dercosim.scenarios.builders.prepare import Setup, prepare
from dercosim.scenarios.builders.sites.batteries import ModelCache
from dercosim.scenarios.builders.timing import make_clock
from dercosim.scenarios.keys.batteries import Battery, SizedStorage, require_size
from dercosim.scenarios.keys.fields import Name, Table
from dercosim.scenarios.keys.market import Market
from dercosim.scenarios.keys.scenario import Coordinator, Execution, Forecast, Scenario, Time
from dercosim.scenarios.keys.sites import PV, Prosumer
from dercosim.scenarios.keys.sources import PriceValues, Values
from dercosim.scenarios.loading.errors import IssueCollector
from dercosim.studies.trial import Trial


class Timed(Table):
    time: Time
    currency: Name = "EUR"


class SiteKeys(Timed):
    load: Values | None = None
    generation: Values | None = None
    price: PriceValues | None = None
    export_price: Values | None = None
    battery: Annotated[Battery, AfterValidator(require_size)]


class SiteExperiment:
    def __init__(self, keys: Timed, issues: IssueCollector, *, once: bool = False) -> None:
        """With `once`, the run is planned whole, so its series need reach no further."""
        self.time, self._issues = (
            keys.time.model_copy(update={"horizon": keys.time.step}) if once else keys.time,
            issues,
        )
        self._scenario = Scenario(
            time=self.time,
            currency=keys.currency,
            market=Market(day_ahead=0),
            forecast=Forecast(kind="perfect"),
            coordinator=Coordinator(kind="local"),
            execution=Execution(backend="local", workers=1),
        )
        self.clock = make_clock(self._scenario, issues, once=False)
        self.inputs = Inputs(self._scenario, self.clock, issues)
        self.model_cache = ModelCache(self.inputs, self.inputs.zero)
        self.times = self.clock.times(0, self.clock.data_end).tz_convert(self.clock.zone)
        self._remarks: list[str] = []

    @property
    def notes(self) -> list[str]:
        return list(dict.fromkeys([*self._remarks, *self.inputs.notes, *self.model_cache.notes]))

    def power(self, key: str, given: Values | None, profiles: Mapping[str, float]) -> Floats:
        """A user's series, or else a sum of SimBench's profiles with these ratings."""
        if given is not None:
            return self.inputs.series(key, given, "power")
        self._remarks.append(f"{key} is synthetic, from SimBench's profiles")
        return np.asarray(sum(kw * self.inputs.reader.simbench()[name] for name, kw in profiles.items()))

    def price(self, key: str, given: PriceValues | None, otherwise: Floats | None = None) -> Floats:
        if given is None and otherwise is not None:
            return otherwise
        if given is None or isinstance(given, str):
            self._remarks.append("prices are stylised: a synthetic daily curve, not market data")
        return self.inputs.series(key, "stylised" if given is None else given, "price")

    def note_euro_defaults(self, keys: Timed, *names: str) -> None:
        """Say which of these costs were left at their defaults, which are in euros, under another currency."""
        for name in names:
            self.model_cache.note_euro_default(name, getattr(keys, name), type(keys).model_fields[name].default)

    def ready(self, *batteries: SizedStorage) -> None:
        """Check batteries under the key `battery`. Raises InputError with every fault so far."""
        for battery in batteries:
            self.model_cache.battery_models("battery", battery)
        self._issues.raise_any()

    def series(self, values: NDArray[Any]) -> "pd.Series[float]":
        times = self.times[: self.inputs.data_end]
        # A last stamp ends the last interval, which one row alone would not.
        return pd.Series(
            np.append(values[: len(times)], np.nan), times.append(times[-1:] + pd.Timedelta(seconds=self.clock.step_s))
        )

    def pv(self, power_kw: Floats) -> PV:
        return PV(power=self.series(power_kw.clip(min=0)), inverter_kva=1.1 * max(np.nanmax(power_kw), 1e-3))

    def setup(
        self, sites: Sequence[Prosumer], buy: Floats, sell: Floats, *, once: bool = False, **changes: Any
    ) -> Setup:
        market = Market(day_ahead=self.series(buy), export_price=self.series(sell))
        scenario = self._scenario.model_copy(update={"prosumers": list(sites), "market": market} | changes)
        return prepare(scenario, self._issues, once=once)

    def trial(self, sites: Sequence[Prosumer], buy: Floats, sell: Floats, **changes: Any) -> Trial:
        """The closed loop, with each site minimising its own cost."""
        return Trial(self.setup(sites, buy, sell, **changes))

    def premises(self, site: Prosumer, buy: Floats, sell: Floats, **time: Any) -> Premises:
        """The problem that a site's agent poses for the whole run."""
        setup = self.setup(
            [site], buy, sell, once=True, time=self.time.model_copy(update={"horizon": self.time.duration} | time)
        )
        factory = AgentFactory(setup, EventLog())
        (problem,) = factory.prosumers(slice(0, 1)).pose(0, factory.market().quote(0))
        assert isinstance(problem, PremisesProblem)
        return problem.premises

    def plan(self, case: str, premises: Premises) -> Plan:
        try:
            plan = own_plan(premises)
        except SolveError as error:
            self._issues.add(
                "time_limit", f"the solver ended {case} with no plan ({error}); raise it, or lengthen the step"
            )
            self._issues.raise_any()
        if plan.gap:
            self._remarks.append(f"{case} reached time_limit" + f" with a gap of {plan.gap:.2%}" * (plan.gap < np.inf))
        if not plan.is_exact:
            self._remarks.append(f"{case} wastes energy as no real battery can, so its cost cannot be achieved")
        return plan


def with_planner(battery: Battery, planner: Any, **changes: Any) -> Battery:
    return Battery.model_validate(dict(battery) | {"planner": planner} | changes)

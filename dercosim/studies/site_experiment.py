"""What the studies of a single site share: reading its inputs, and running it through the agents of any scenario."""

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


class TimedKeys(Table):
    """The keys of every study that has a clock of its own."""

    time: Time
    currency: Name = "EUR"


class SiteKeys(TimedKeys):
    """The keys of a study of one site with a load, generation and a battery."""

    load: Values | None = None
    generation: Values | None = None
    price: PriceValues | None = None
    export_price: Values | None = None
    battery: Annotated[Battery, AfterValidator(require_size)]


class SiteExperiment:
    """Reads a study's series on its clock, collects its notes, and builds the set-ups and problems of its cases.

    Unless a case says otherwise, forecasts are perfect and each site minimises its own cost.
    """

    def __init__(self, keys: TimedKeys, issues: IssueCollector, *, once: bool = False) -> None:
        """With `once`, the run is planned whole, so its series need reach no further than its end."""
        self._issues = issues
        self.time = keys.time.model_copy(update={"horizon": keys.time.step}) if once else keys.time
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
        self._notes: list[str] = []

    @property
    def notes(self) -> list[str]:
        """The notes so far on the inputs, the models and the plans, each once."""
        return list(dict.fromkeys([*self._notes, *self.inputs.notes, *self.model_cache.notes]))

    def power(self, key: str, source: Values | None, ratings_kw: Mapping[str, float]) -> Floats:
        """Return the user's series in kW, or without one the sum of SimBench's profiles with these ratings."""
        if source is not None:
            return self.inputs.series(key, source, "power")
        self._notes.append(f"{key} is synthetic, from SimBench's profiles")
        profiles = self.inputs.reader.simbench()
        return np.asarray(sum(rating_kw * profiles[name] for name, rating_kw in ratings_kw.items()))

    def price(self, key: str, source: PriceValues | None, default: Floats | None = None) -> Floats:
        """Return the user's prices per kWh, or without them `default`, or without that the stylised prices."""
        if source is None and default is not None:
            return default
        if source is None or isinstance(source, str):
            self._notes.append("prices are stylised: a synthetic daily curve, not market data")
        return self.inputs.series(key, "stylised" if source is None else source, "price")

    def note_euro_defaults(self, keys: TimedKeys, *names: str) -> None:
        """Say which of these costs were left at their defaults, which are in euros, under another currency."""
        for name in names:
            default = type(keys).model_fields[name].default
            self.model_cache.note_euro_default(name, getattr(keys, name), default)

    def check(self, *batteries: SizedStorage) -> None:
        """Check these batteries under the key `battery`, then raise InputError if any input so far was wrong."""
        for battery in batteries:
            self.model_cache.battery_models("battery", battery)
        self._issues.raise_any()

    def series(self, values: NDArray[Any]) -> "pd.Series[float]":
        """Return one value for each step as the time series that a scenario's key takes."""
        times = self.times[: self.inputs.data_end]
        # A last stamp ends the last interval, which one row alone would not.
        end = times[-1:] + pd.Timedelta(seconds=self.clock.step_s)
        return pd.Series(np.append(values[: len(times)], np.nan), times.append(end))

    def pv(self, power_kw: Floats) -> PV:
        """Return a PV system that generates the positive part of this power, with an inverter 10% above its peak."""
        return PV(power=self.series(power_kw.clip(min=0)), inverter_kva=1.1 * max(np.nanmax(power_kw), 1e-3))

    def setup(
        self,
        sites: Sequence[Prosumer],
        import_price: Floats,
        export_price: Floats,
        *,
        once: bool = False,
        **scenario_keys: Any,
    ) -> Setup:
        """Prepare a scenario of these sites and prices, with any other top-level keys replaced by `scenario_keys`."""
        market = Market(day_ahead=self.series(import_price), export_price=self.series(export_price))
        scenario = self._scenario.model_copy(update={"prosumers": list(sites), "market": market} | scenario_keys)
        return prepare(scenario, self._issues, once=once)

    def premises(self, site: Prosumer, import_price: Floats, export_price: Floats, **time_keys: Any) -> Premises:
        """Return the problem that a site's agent poses for the whole run."""
        time = self.time.model_copy(update={"horizon": self.time.duration} | time_keys)
        setup = self.setup([site], import_price, export_price, once=True, time=time)
        factory = AgentFactory(setup, EventLog())
        agents = factory.prosumers(slice(0, 1))
        (problem,) = agents.pose(0, factory.market().quote(0))
        assert isinstance(problem, PremisesProblem)
        return problem.premises

    def plan(self, case: str, premises: Premises) -> Plan:
        """Solve a site's problem, and note a plan that is unproven or unrealisable. Without one, raise InputError."""
        try:
            plan = own_plan(premises)
        except SolveError as error:
            message = f"the solver ended {case} with no plan ({error}); raise it, or lengthen the step"
            self._issues.add("time_limit", message)
            self._issues.raise_any()
        if plan.gap:
            note = f"{case} reached time_limit"
            if plan.gap < np.inf:
                note += f" with a gap of {plan.gap:.2%}"
            self._notes.append(note)
        if not plan.is_exact:
            self._notes.append(f"{case} wastes energy as no real battery can, so its cost cannot be achieved")
        return plan


def with_planner(battery: Battery, planner: Any, **battery_keys: Any) -> Battery:
    """Return a checked copy of a battery with another planner, and with any other keys replaced."""
    return Battery.model_validate(dict(battery) | {"planner": planner} | battery_keys)

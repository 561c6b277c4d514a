"""Users' agents and the built-in kinds pose the same Problem, and pass the same check."""

import datetime as dt
import itertools
import runpy
from dataclasses import dataclass, replace
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest

import dercosim as dc
from dercosim import plugins
from dercosim.agents.site.standard import SiteProblem
from dercosim.plugins import Action, ModelProblem, Offer, PluginError, Problem, Schedule, Statement

from support.scenarios import flywheel, household, producer, village

EXAMPLES = Path(__file__).parents[2] / "examples"
LIGHTS = f"{EXAMPLES}/lights.py:Lights"
PRICES = np.array([0.1, 0.3, 0.2, 0.4])


@dataclass(frozen=True)
class Cycle(Problem):
    """It runs at 2 kW for one whole step, which is not convex."""

    horizon: object
    power_kw: float

    def offer(self):
        zero = np.zeros((1, len(self.horizon)))
        return Offer(zero, zero, np.array([[2.0]]), np.zeros((1, 1)), np.array([True]), np.array([True]))

    def statement(self):
        p_kw = cp.Constant(self._at(self.horizon.import_price.argmin()).p_kw)
        return Statement.of_power(self.horizon.hours, cp.sum(p_kw @ self.horizon.import_price), [], p_kw, 0 * p_kw)

    def rule(self):
        return self._at(0)

    def kernel(self):
        return lambda signal: self._at((self.horizon.import_price + signal.rho_p * (1 - signal.target_kw)).argmin())

    def _at(self, step):
        p_kw = self.power_kw * np.eye(len(self.horizon))[[step]]
        return Schedule.of_power(p_kw, 0 * p_kw)


@dataclass
class Washer:
    """An agent that poses a problem of a given class."""

    problem: type = Cycle
    owed_kw: float = 2.0

    def pose(self, horizon):
        return self.problem(horizon, self.owed_kw)

    def act(self, now, p_kw, q_kvar):
        self.owed_kw -= p_kw
        return Action(p_kw)


def own_kw(kind, coordinator, prices=PRICES, **keys):
    market = dc.Market(day_ahead=household().market.day_ahead * 0 + prices)
    scenario = household(agents=[dc.Agent(name="own", kind=kind, **keys)]).model_copy(update={"market": market})
    result = dc.run(scenario, settings={"coordinator.kind": coordinator, "audit.every": "2h"})
    return result.sites.query("site == 'own'").p_kw.to_numpy(), result


def test_every_built_in_kind_keeps_the_contract_that_users_get():
    visits = [{"arrive": dt.time(9), "depart": dt.time(19), "energy_kwh": 30}]
    scenario = village(
        producers=[producer(), producer(name="blind", operation="schedule")],
        substations=[flywheel(mode="site")],
        agents=[dc.Agent(name="car", kind="vehicles", behind="at2", parameters={"visits": visits})],
    )
    settings = {"time.start": "2022-06-15T10:00:00", "time.horizon": "8h", "prosumers.at3.outcomes": 3}
    assert plugins.check_sites(scenario, settings=settings | {"prosumers.at4.import_limit_kw": 12}) == []


@pytest.mark.parametrize(
    "planner",
    [
        *("lossless", "quadratic", "self-discharging", "silva", "tenfen", "aaslid", "abugchem"),
        {"kind": "aaslid", "model": "energy"},
        f"{EXAMPLES}/ageing.py:Calendar",
        f"{EXAMPLES}/habits.py:Threshold",
    ],
    ids=lambda planner: Path(str(planner)).name,
)
@pytest.mark.slow_after(1)
def test_so_does_every_planner(planner):
    settings = {"time.start": "2022-06-15T10:00:00", "time.horizon": "6h", "prosumers.at2.battery.planner": planner}
    assert plugins.check_sites(village(), settings=settings) == []


def test_the_check_would_catch_a_built_in_kernel_that_errs(monkeypatch):
    def blind(self, kernel=SiteProblem.kernel):
        return kernel(replace(self, meter=replace(self.meter, buy=0 * self.meter.buy, sell=0 * self.meter.sell)))

    monkeypatch.setattr(SiteProblem, "kernel", blind)
    assert plugins.check_sites(household())[0].startswith("home: its kernel does not give the optimum")


@pytest.mark.parametrize("coordinator", ["local", "admm", "central"])
def test_an_agents_kernel_and_its_statement_both_give_the_optimum(coordinator):
    p_kw, result = own_kw(LIGHTS, coordinator)
    assert p_kw == pytest.approx(5 - PRICES / 0.5, abs=0.01)  # where the last kW is worth its price
    assert result.summary["statuses"] == {"optimal": 4}
    assert result.audit.gap.abs().max() < 1e-3


def test_behind_a_meter_it_is_billed_once():
    p_kw, _ = own_kw(LIGHTS, "central", behind="home")
    assert p_kw == pytest.approx(5 - PRICES / 0.5, abs=0.01)


@pytest.mark.parametrize("coordinator", ["local", "admm", "central"])
def test_an_agent_that_is_not_convex_answers_by_its_own_method_and_is_marked(coordinator):
    p_kw, result = own_kw(Washer, coordinator, prices=[0.4, 0.3, 0.05, 0.4])
    assert p_kw.tolist() == [0, 0, 2, 0]
    assert result.summary["statuses"] == {"feasible": 4}


def broken(**methods):
    return {"problem": type("Broken", (Cycle,), methods)}


def test_the_check_finds_a_kernel_that_is_not_its_statement_unless_it_says_so():
    assert plugins.check_agent(LIGHTS) == plugins.check_agent(Washer) == []
    claiming = broken(offer=lambda self: replace(Cycle.offer(self), heuristic=np.array([False])))
    assert "its kernel does not give the optimum" in " ".join(plugins.check_agent(Washer, claiming))
    wasteful = broken(kernel=lambda self: lambda signal: replace(self.rule(), loose=np.array([True])))
    assert "tightened does not make" in " ".join(plugins.check_agent(Washer, wasteful))
    counter = itertools.count()
    drifting = broken(offer=lambda self: replace(Cycle.offer(self), p_kw=np.full((1, 24), next(counter) / 1e3)))
    assert "must be immutable" in " ".join(plugins.check_agent(Washer, drifting))
    p = cp.Variable((1, 24))
    empty = broken(statement=lambda _: Statement.of_power(1, 0, [p >= 1, p <= 0], p, 0 * p))
    assert "its statement has no solution" in " ".join(plugins.check_agent(Washer, empty))


def test_an_agent_that_saves_itself_passes_the_check():
    saving = {"save": lambda self: {"owed_kw": self.owed_kw}, "restore": lambda self, saved: vars(self).update(saved)}
    assert plugins.check_agent(type("Saving", (Washer,), saving)) == []


def test_the_audit_counts_what_a_derived_problem_adds_to_its_statement():
    class Taxed(ModelProblem):
        """A problem with a fixed cost on top."""

        def statement(self):
            own = super().statement()
            return replace(own, cost=own.cost + 7)

    lights = runpy.run_path(f"{EXAMPLES}/lights.py")["Lights"]
    taxed = type("Taxed", (lights,), {"pose": lambda self, horizon: Taxed(self, horizon)})
    plain, dear = (own_kw(kind, "local")[1].audit.cost.to_numpy() for kind in (lights, taxed))
    assert dear == pytest.approx(plain + 7, abs=1e-3)


@pytest.mark.parametrize(
    ("coordinator", "parameters", "message"),
    [
        ("none", {"problem": lambda *_: 3}, "pose gave 3; it must give a Problem"),
        ("none", broken(offer=lambda _: None), "offer gave None; it must give an Offer"),
        (
            "none",
            broken(rule=lambda _: Schedule.of_power(*np.zeros((2, 1, 3)))),
            r"rule gave powers of the shape \(1, 3\)",
        ),
        ("admm", {"owed_kw": np.nan}, "kernel gave NaN"),
        ("admm", broken(kernel=lambda _: lambda signal: 1 / 0), "kernel raised ZeroDivisionError"),
        ("central", {"owed_kw": np.nan}, "statement gave a model that holds NaN"),
        (
            "central",
            broken(statement=lambda _: Statement.of_power(1, 0, [], *[cp.Variable(4)] * 2)),
            "statement gave a power of",
        ),
    ],
)
def test_a_problem_that_breaks_the_contract_is_named_with_the_step(coordinator, parameters, message):
    with pytest.raises(PluginError, match=f"Washer of own at step 0: {message}"):
        own_kw(Washer, coordinator, parameters=parameters)


def test_a_heuristic_cannot_share_a_meter():
    with pytest.raises(PluginError, match=r"Washer of own at step 0: .*give it a `bus`"):
        own_kw(Washer, "admm", behind="home")

import shutil
from dataclasses import dataclass
from importlib.metadata import EntryPoint
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest

import dercosim as dc
from dercosim import plugins
from dercosim.cli import main
from dercosim.plugins import Action, Ask, Model, PluginError, Signal, Status

from support.scenarios import household, series, village

EXAMPLES = Path(__file__).parents[2] / "examples"
HEATER = f"{EXAMPLES}/heater.py:Heater"
RATCHET = f"{EXAMPLES}/ratchet.py:Ratchet"


@dataclass
class Pump:
    """It must run for one hour of the first four."""

    flexible_kw: float = 2.0
    owed_kwh: float = 2.0

    def state(self, horizon):
        p_kw = cp.Variable(len(horizon), nonneg=True)
        return Model(p_kw, [p_kw <= 2], 10 * cp.abs(horizon.hours * cp.sum(p_kw) - self.owed_kwh))

    def rule(self, horizon):
        return np.eye(len(horizon))[0] * self.owed_kwh

    def act(self, now, p_kw, q_kvar):
        self.owed_kwh -= now.hours * p_kw
        return Action(p_kw)


def with_agent(kind, **keys):
    prices = household().market.day_ahead[::-1].to_numpy()
    market = dc.Market(day_ahead=household().market.day_ahead * 0 + prices)
    return household(agents=[dc.Agent(name="pump", kind=kind, **keys)]).model_copy(update={"market": market})


def power_kw(result, site="pump"):
    return result.sites.query("site == @site").p_kw.to_numpy()


@pytest.mark.parametrize(
    ("kind", "expected_kw"), [("none", [2, 0, 0, 0]), *((k, [0, 0, 0, 2]) for k in ("local", "admm", "central"))]
)
def test_an_agent_takes_the_cheapest_hour_under_each_optimiser_and_is_billed(kind, expected_kw):
    result = dc.run(with_agent(Pump), settings={"coordinator.kind": kind})
    assert power_kw(result) == pytest.approx(expected_kw, abs=0.02)
    assert result.summary["bills_by_kind"]["agent"] == pytest.approx(
        np.dot(expected_kw, [0.4, 0.2, 0.3, 0.1]), abs=0.01
    )
    assert result.summary["money_balance"]["residual"] == pytest.approx(0, abs=1e-9)


@pytest.mark.slow
def test_the_examples_are_short_and_keep_the_contract():
    assert len((EXAMPLES / "heater.py").read_text().splitlines()) <= 50
    assert len((EXAMPLES / "ratchet.py").read_text().splitlines()) <= 60
    assert plugins.check_agent(HEATER, series={"draw": 1}) == []
    assert plugins.check_coordinator(RATCHET) == []


@pytest.mark.parametrize("kind", ["none", "local", "admm", "central", "dual", "envelopes"])
@pytest.mark.slow_after(1)
def test_the_built_in_coordinators_pass_the_check_that_users_get(kind):
    assert plugins.check_coordinator(kind) == []


def test_the_example_scenario_runs_and_so_does_its_stored_copy(tmp_path):
    settings = {"time.start": "2016-05-26T11:00:00", "time.duration": "2h", "time.horizon": "8h"}
    first = dc.run(EXAMPLES / "scenario.toml", tmp_path, settings=settings)
    assert (first.summary["coordinator"], first.summary["forecast"]) == ("ratchet:Ratchet", "habits:MeanDay")
    assert first.summary["statuses"] == {"feasible": 2}
    assert first.summary["energy_balance_kwh"]["residual"] == pytest.approx(0, abs=1e-4)
    assert dc.run(tmp_path).sites.equals(first.sites)


def test_a_file_beside_the_scenario_hides_no_module_and_is_read_again_once_changed(tmp_path):
    file = tmp_path / "agents.py"
    shutil.copy(EXAMPLES / "heater.py", file)
    (tmp_path / "s.toml").write_text(
        'time = { start = 2022-06-15, step = "1h", duration = "2h" }\nmarket.day_ahead = 0.1\n'
        'coordinator.kind = "none"\nagents = [{ name = "a", kind = "agents:Heater", series.draw = 9 }]'
    )
    assert dc.run(tmp_path / "s.toml").sites.p_kw.max() == 3
    file.write_text(file.read_text().replace("3.0", "2.0"))
    assert dc.run(tmp_path / "s.toml").sites.p_kw.max() == 2


def test_a_kind_may_come_from_an_entry_point(monkeypatch):
    point = EntryPoint("boiler", HEATER, "dercosim.agents")
    monkeypatch.setattr(
        "dercosim.scenarios.loading.kinds.entry_points", lambda group: [point] if group == point.group else []
    )
    assert power_kw(
        dc.run(with_agent("boiler", series={"draw": 1}), settings={"coordinator.kind": "none"})
    ) == pytest.approx(1)


def broken(method, replacement, base=Pump):
    return type("Broken", (base,), {method: replacement})


def later(self, now, p_kw, q_kvar):
    return Action(np.nan if now.step == 2 else p_kw)


def concave_model(self, horizon):
    p_kw = cp.Variable(len(horizon))
    return Model(p_kw, cost=-cp.sum_squares(p_kw))


def model_with_nan(self, horizon):
    p_kw = cp.Variable(len(horizon))
    return Model(p_kw, [p_kw <= np.full(len(horizon), np.nan)])


def infeasible_model(self, horizon):
    p_kw = cp.Variable(len(horizon))
    return Model(p_kw, [p_kw >= 1, p_kw <= 0])


@pytest.mark.parametrize(
    ("method", "replacement", "message"),
    [
        ("act", later, "step 2: act gave NaN"),
        ("act", lambda *_: 3.0, "step 0: act gave 3.0; it must give an Action"),
        ("rule", lambda *_: [1, 2], r"step 0: rule gave powers of the shape \(2,\); it must be \(4,\)"),
        ("rule", lambda *_: 1 / 0, r"rule raised ZeroDivisionError.*test_plugins.py, line"),
        ("state", lambda *_: Model(cp.Variable(3)), r"state gave a power of the shape \(3,\)"),
        ("state", concave_model, "not convex"),
        ("state", model_with_nan, "NaN"),
    ],
)
def test_an_agent_that_breaks_the_contract_is_named_with_the_step(method, replacement, message):
    with pytest.raises(PluginError, match=f"Broken of pump at .*{message}"):
        dc.run(with_agent(broken(method, replacement)))


@pytest.mark.parametrize(
    ("method", "replacement", "finding"),
    [
        ("act", lambda *_: Action(0.5), "does not follow"),
        ("rule", lambda self, horizon: setattr(self, "owed_kwh", 1.0) or np.zeros(len(horizon)), "changes the agent"),
        (
            "act",
            lambda self, now, p, q: setattr(self, "seen", {now.step}) or Action(p),
            "no checkpoint can hold its seen",
        ),
        ("state", infeasible_model, "no solution"),
    ],
)
@pytest.mark.slow_after(1)
def test_the_conformance_check_finds_what_an_agent_does_wrong(method, replacement, finding):
    assert plugins.check_agent(Pump) == []
    assert finding in " ".join(plugins.check_agent(broken(method, replacement)))


class Boastful:
    """A coordinator that claims more than it achieves, and may send a faulty signal."""

    def __init__(self, network, fault=None):
        self.fault = fault

    def coordinate(self, task):
        offer = task.offer
        rho = np.ones_like(task.offer.p_kw)
        faults = {"nan": np.nan * offer.p_kw, "shape": offer.p_kw[:1]}
        yield Ask(Signal(faults.get(self.fault, offer.p_kw), offer.q_kvar, rho, rho))
        while self.fault == "endless":
            yield Ask(None)
        return Status.OPTIMAL


def test_a_coordinators_claim_counts_only_if_the_power_flow_bears_it_out():
    assert dc.plan(village(), settings={"coordinator.kind": Boastful}).summary["statuses"] == {"infeasible": 1}
    assert "limits can be kept" in " ".join(plugins.check_coordinator(Boastful))
    endless = dc.Coordinator(kind=Boastful, parameters={"fault": "endless"}, max_rounds=5)
    assert dc.plan(village(coordinator=endless)).summary["statuses"] == {"round_limit": 1}


@pytest.mark.parametrize(("fault", "message"), [("nan", "NaN"), ("shape", "of the shape")])
def test_a_coordinators_bad_signal_is_named(fault, message):
    with pytest.raises(PluginError, match=f"Boastful at step 0: coordinate gave .*{message}"):
        dc.plan(village(coordinator=dc.Coordinator(kind=Boastful, parameters={"fault": fault})))


class Eager:
    """A planner that always asks for the same power."""

    def __init__(self, power_kw=9.0):
        self.power_kw = power_kw

    def plan(self, horizon, battery, target_kw, rho):
        return np.where(horizon.import_price < 0.25, self.power_kw, -9.0)


@pytest.mark.parametrize("kind", ["local", "admm", "central"])
def test_a_planner_is_followed_as_far_as_the_battery_can(kind):
    result = dc.run(household(), settings={"prosumers.home.battery.planner": Eager, "coordinator.kind": kind})
    assert result.sites.battery_kw.tolist() == pytest.approx([1, -1, 1, -1])
    assert result.summary["statuses"] == {"feasible": 4}


def test_a_planners_nan_is_named():
    planner = dc.OwnPlanner(kind=Eager, parameters={"power_kw": np.nan})
    with pytest.raises(PluginError, match=r"Eager of prosumers\.home\.battery at step 0: plan gave NaN"):
        dc.run(household(), settings={"prosumers.home.battery.planner": planner})


def test_a_forecaster_sees_the_past_and_nothing_else():
    seen = []

    class Spy:
        """A forecaster that notes what it is shown."""

        def predict(self, past, times):
            if past.quantity == "load_kw":
                seen.append((past.times[-1] < times[0], past.values[0].tolist()))
            return np.ones((len(past.values), len(times) - (len(seen) == 3)))

    load = series(np.arange(len(series(0))) // 4 - 9 * 24)  # the hour of the run
    settings = {"forecast.kind": Spy, "forecast.memory": "2h", "prosumers.home.load": load}
    with pytest.raises(PluginError, match="Spy at step 2: predict gave values of the shape"):
        dc.run(household(), settings=settings)
    assert seen == [(True, [-2, -1]), (True, [-1, 0]), (True, [0, 1])]


@pytest.mark.parametrize(
    ("source", "kind", "message"),
    [
        ("import nothing_here", "mine:A", "mine:A cannot be imported: ModuleNotFoundError"),
        ("def (", "mine:A", "SyntaxError"),
        ("class Ab: pass", "mine:A", "did you mean 'Ab'"),
        ("class A: pass", "mine:A", "lacks the method state"),
        ("", "yours:A", "put yours.py beside the scenario"),
        ("", "vehicle", "did you mean 'vehicles'"),
        ("", "vehicles", "parameters.visits: is missing; add it"),
    ],
)
def test_a_plugin_that_cannot_be_loaded_is_bad_input(tmp_path, capsys, source, kind, message):
    (tmp_path / "mine.py").write_text(source)
    (tmp_path / "s.toml").write_text(
        f'time.start = 2022-06-15\nmarket.day_ahead = 0.1\nagents = [{{ name = "a", kind = "{kind}" }}]'
    )
    assert main(["check", str(tmp_path / "s.toml")]) == 2
    assert message in (printed := capsys.readouterr().err)
    assert "agents.a" in printed


def test_a_built_in_class_is_found_under_the_path_that_the_first_release_stored():
    visits = [{"arrive": "00:00", "depart": "04:00", "energy_kwh": 3}]
    car = {"name": "car", "kind": "dercosim.agents.guests.vehicles:Vehicles", "parameters": {"visits": visits}}
    settings = {"agents": [car], "coordinator.kind": "dercosim.coordinator.admm:Admm", "time.zone": "Europe/Madrid"}
    result = dc.plan(household(), settings=settings)
    assert result.sites.query("site == 'car'").p_kw.sum() == pytest.approx(3 / 0.95, abs=1e-3)


def test_plain_names_stand_for_the_obscure_ones():
    assert plugins.BatteryState is plugins.Store
    assert plugins.energy_variable is plugins.stock

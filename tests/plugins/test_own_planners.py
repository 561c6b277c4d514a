"""Users' planners have the built-in ones' interface, so they can give the same plans."""

import itertools
from dataclasses import dataclass, replace
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest

import dercosim as dc
from dercosim.plugins import Planner, PluginError, stock

from support.premises import alone, hourly
from support.scenarios import producer, turnover, village, warned

CALENDAR = f"{Path(__file__).parents[2]}/examples/ageing.py:Calendar"
PRICES = [0.3, 0.1, 0.25, 0.05, 0.4, 0.2]


@dataclass
class Ideal(Planner):
    """A battery without losses."""

    def state(self, model, premises, name, battery, flows):
        path_kwh = stock(model, premises, battery)
        model.require(path_kwh[1:] == path_kwh[:-1] + model.times(premises.hours, flows.battery_kw))
        return path_kwh


class Exhaustive:
    """It tries every sequence of three levels."""

    family = "finite"

    def plan(self, horizon, battery, target_kw, rho):
        rows_kw = battery.power_kw * np.array(list(itertools.product([-1, 0, 1], repeat=len(horizon))))
        stored_kw = np.where(rows_kw > 0, battery.charge_efficiency, 1 / battery.discharge_efficiency) * rows_kw
        paths_kwh = battery.energy_kwh + horizon.hours * stored_kw.cumsum(axis=1)
        costs = horizon.costs(rows_kw).sum(axis=1) + horizon.miss_price * np.maximum(
            battery.final_kwh - paths_kwh[:, -1], 0
        )
        costs[((paths_kwh < battery.min_kwh) | (paths_kwh > battery.max_kwh)).any(axis=1)] = np.inf
        return np.array([rows_kw[costs.argmin()], paths_kwh[costs.argmin()]])


def changed(base, **members):
    return type("Changed", (base,), members)


@pytest.mark.parametrize("coordinator", ["admm", "central"])
def test_a_convex_model_is_as_optimal_as_the_built_in_one(coordinator):
    def planned(planner):
        own = {f"{site}.battery.planner": planner for site in ("prosumers.at2", "prosumers.at3", "producers.wind")}
        own |= {f"{key[:-8]}.plant": "lossless" for key in own}
        return dc.plan(
            village(producers=[producer()]), settings=own | {"coordinator.kind": coordinator, "time.horizon": "16h"}
        )

    own = planned(Ideal)
    built_in = planned("lossless")
    assert own.summary["statuses"] == built_in.summary["statuses"] == {"optimal": 1}
    assert own.summary["total_cost"] == pytest.approx(built_in.summary["total_cost"], abs=1e-3 * turnover(built_in))


def test_the_same_model_can_go_to_ipopt():
    own, built_in = (
        dc.plan(alone(PRICES, each, load=2, battery={"plant": "lossless"}))
        for each in (changed(Ideal, family="smooth"), "lossless")
    )
    assert own.summary["total_cost"] == pytest.approx(built_in.summary["total_cost"], abs=1e-3)
    assert own.summary["statuses"] == {"feasible": 1}


def test_a_model_with_binaries_equals_the_built_in_milp_and_its_own_cost_counts():
    prices = [-0.3, -0.2, -0.25, 0.3, 0.1, 0.4]  # at which charging and discharging at once would pay

    def planned(planner):
        return dc.plan(alone(prices, planner, load=2, import_limit_kw=6))

    free, dear = (planned({"kind": CALENDAR, "parameters": {"cost_per_kwh_h": cost}}) for cost in (0, 1))
    exact = planned({"kind": "linear", "form": "exact"})
    assert free.summary["total_cost"] == pytest.approx(exact.summary["total_cost"], abs=1e-3)
    assert dear.sites.energy_kwh[:-2].tolist() == pytest.approx([1] * 4, abs=1e-3)


@dataclass
class Hull:
    """It may charge and discharge at once, until it is narrowed to one direction in each step."""

    charges: np.ndarray | None = None

    def state(self, model, premises, name, battery, flows):
        shares = (1, 1) if self.charges is None else (self.charges, 1 - self.charges)
        charge_kw, discharge_kw = (model.variable(0, battery.power_kw * share) for share in shares)
        stored_kw = battery.charge_efficiency * charge_kw - discharge_kw / battery.discharge_efficiency
        path_kwh = stock(model, premises, battery)
        model.require(flows.battery_kw == charge_kw - discharge_kw)
        model.require(path_kwh[1:] == path_kwh[:-1] + model.times(premises.hours, stored_kw))
        model.checks.append(lambda: np.minimum(model.value(charge_kw), model.value(discharge_kw)).max() < 1e-3)
        return path_kwh

    def narrowed(self, battery, hours, path_kwh, pv_kw):
        return replace(self, charges=1.0 * (np.diff(path_kwh) > 0))


@pytest.mark.parametrize("coordinator", ["local", "central"])
def test_a_relaxed_plan_is_repaired_by_the_planner_or_else_has_failed(coordinator):
    def planned(planner):
        return dc.plan(alone([-0.3, -0.2, -0.25, 0.3], planner), settings={"coordinator.kind": coordinator})

    repaired = planned(Hull)
    stuck = planned(changed(Hull, narrowed=Planner.narrowed))
    assert (repaired.summary["statuses"], stuck.summary["statuses"]) == ({"feasible": 1}, {"failed": 1})
    assert repaired.sites.clipped_kw.max() < 1e-3


def test_a_plan_that_ends_short_of_the_target_is_reported():
    draining = changed(Exhaustive, plan=lambda self, horizon, *_: np.full(len(horizon), -5))
    assert "its planner gave up" in warned(dc.plan(alone(PRICES, draining)))["end_target"]["what"]


def test_a_method_of_its_own_is_told_the_sites_costs_as_the_dynamic_programme_is():
    site = {
        "load": hourly([3, 1, 4, 1, 5, 2]),
        "tier": dc.Tier(above_kw=4, fee=0.2),
        "battery": {"power_kw": 2, "wear_per_kwh": 0.03},
    }
    own, built_in = (dc.plan(alone(PRICES, each, **site)).sites.battery_kw for each in (Exhaustive, "abugchem"))
    assert own.tolist() == pytest.approx(built_in.tolist())
    assert own.abs().max() == 2


def stating(extra):
    def state(self, model, premises, name, battery, flows):
        extra(model, flows)
        return Ideal.state(self, model, premises, name, battery, flows)

    return changed(Ideal, state=state)


@pytest.mark.parametrize(
    ("planner", "message"),
    [
        (changed(Ideal, state=lambda self, model, *_: model.variable()), "state gave .*before the first step"),
        (stating(lambda model, flows: model.binary("on")), 'state made a discrete choice.*family = "mixed"'),
        (
            stating(lambda model, flows: model.spend(-1, cp.square(flows.battery_kw))),
            "state gave a model that is not convex",
        ),
        (stating(lambda model, flows: model.spend(np.nan, flows.battery_kw)), "state gave a model that holds NaN"),
        (stating(lambda model, flows: 1 / 0), "state raised ZeroDivisionError"),
        (changed(Ideal, family="smooth", starts=lambda *_: [1, 2]), "starts must give steps"),
        (changed(Exhaustive, plan=lambda *_: np.full((2, 6), 9)), "plan gave energies, so its powers"),
    ],
)
def test_a_planner_that_breaks_the_contract_is_named_with_the_step(planner, message):
    with pytest.raises(PluginError, match=rf"Changed of prosumers\.home\.battery at step 0: {message}"):
        dc.plan(alone(PRICES, planner))


@pytest.mark.parametrize(
    ("planner", "message"),
    [
        (changed(Ideal, family="milp"), "family is 'milp'; it must be one of convex, mixed"),
        (changed(Exhaustive, family="mixed"), "so it needs the method state"),
        (changed(Planner), "so it needs the method state"),
        (changed(object), "lacks the method plan or state"),
    ],
)
def test_a_planner_whose_family_does_not_fit_is_bad_input(planner, message):
    with pytest.raises(dc.InputError, match=rf"prosumers\.home\.battery\.planner.*{message}"):
        dc.check(alone(PRICES, planner))

"""The planners' parts against enumeration, other statements of them, and the papers' values."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from dercosim.agents.contract import Signal
from dercosim.agents.optimisation.algebra.convex import CvxpyModel
from dercosim.agents.planners import milp_silva
from dercosim.agents.planners.dp_abugchem import search
from dercosim.agents.planners.nlp_aaslid import end_value
from dercosim.agents.site.general.balance import dispatch, state_premises
from dercosim.agents.site.general.loads import SwitchableLoad
from dercosim.agents.site.general.premises import Asset, Premises
from dercosim.models.battery.ageing import TenfenWear
from dercosim.models.battery.cell import VOLTAGE, modelled_cell
from dercosim.models.battery.converter import modelled_converter
from dercosim.models.battery.dynamics import CellStore, Packs
from dercosim.models.site.inverter import Inverters
from dercosim.results.savings import shares

SOCS = np.linspace(0, 1, 201)


def test_the_papers_reference_values():
    assert 5e6 * milp_silva.daily_wear(0.7, 10) == pytest.approx(410.96, abs=0.005)
    assert TenfenWear().cost_per_hour(30, np.array([1, 0.37]), np.array([0, 18])) == pytest.approx(
        [5.0009, 0.1782], abs=5e-5
    )
    socs = np.array([20, 29]) / 29
    assert end_value(15, 0.7488 * 29, socs, socs**2) == pytest.approx([147.178, 162.864], abs=5e-4)
    assert 0.331 * shares(13_853.67397, 12_000, 11_518.3434)["total"] == pytest.approx(772.99, abs=0.005)
    assert shares(903.704, 800, 903.704 - 177.597)["share"] == pytest.approx(0.19652, abs=5e-6)


def test_the_dynamic_programme_needs_the_last_level_in_its_state():
    levels, prices = np.array([-1.0, 0, 1]), np.array([0.2, 0.05, 0.1, 0.3])
    costs, table = np.outer(1 + levels, prices), SOCS + levels[:, None] / 2
    chosen, _ = search(costs, 0.08, table, np.zeros(3), np.ones(3), (0.0, 1), (0.0, 0.0), 1000)
    assert levels[chosen].tolist() == [0, 0, 1, -1]
    assert costs[chosen, range(4)].sum() + 0.08 * np.count_nonzero(np.diff(chosen, prepend=1)) == pytest.approx(0.61)


@pytest.mark.parametrize("seed", range(40))
def test_the_dynamic_programme_is_optimal_for_any_costs_and_dynamics(seed):
    rng = np.random.default_rng(seed)
    levels, costs, switch_cost = np.array([-0.31, 0, 0.17, 0.29]), rng.normal(size=(4, 5)), rng.choice([0, 0.4])
    start, end = (rng.uniform(0.1, 0.9), int(rng.integers(4))), (rng.uniform(0, 0.8), 3.0)
    table = SOCS + levels[:, None] * (1 - 0.4 * SOCS**2)

    def total(sequence):
        soc = start[0]
        cost = costs[sequence, range(5)].sum() + switch_cost * np.count_nonzero(np.diff(sequence, prepend=start[1]))
        for u in sequence:
            if not 0.05 <= (soc := np.interp(soc, SOCS, table[u])) <= 0.95:
                return np.inf
        return cost + end[1] * max(end[0] - soc, 0)

    chosen, _ = search(costs, switch_cost, table, np.full(4, 0.05), np.full(4, 0.95), start, end, 100_000)
    assert total(chosen) == pytest.approx(min(map(total, itertools.product(range(4), repeat=5))), abs=1e-4)


class Checker:
    """Stands for a model whose binaries are given, and evaluates its constraints."""

    def __init__(self, statuses):
        self.steps, self.statuses, self.holds = len(statuses), np.array(statuses), True

    def binary(self, name):
        return self.statuses

    def require(self, *constraints):
        self.holds &= all(np.all(each) for each in constraints)


@pytest.mark.parametrize(("most_off", "least_on"), list(itertools.product([1, 2, 4, 7], repeat=2)))
def test_a_curtailable_load_allows_exactly_the_sequences_within_its_times(most_off, least_on):
    allowed = np.array([True, True, True, True, False, True])
    for is_on, since, statuses in itertools.product([True, False], [1, 2, 4], itertools.product([0, 1], repeat=6)):
        runs = [(status, len(list(run))) for status, run in itertools.groupby([is_on] * since + list(statuses))]
        keeps = all(length >= least_on for status, length in runs[:-1] if status) and statuses[4] == 1
        keeps &= all(length <= max(most_off, since * (k == 0)) for k, (status, length) in enumerate(runs) if not status)
        SwitchableLoad(0, most_off, least_on, allowed, is_on, since).state(checker := Checker(statuses), "load")
        assert checker.holds == keeps, (is_on, since, statuses)


@pytest.mark.parametrize("seed", range(12))
def test_the_site_model_solved_outright_is_the_stated_one(seed):
    rng, none = np.random.default_rng(seed), Inverters(np.zeros((1, 1)), np.zeros((1, 1)))
    load_kw, available_kw = rng.uniform(0, 9, (2, 20))
    asset = Asset(load_kw, 0 * load_kw, available_kw, none, none, backup_kw=2.0, backup_per_kwh=rng.uniform(0.1, 0.5))
    sell, limits = rng.uniform(-0.1, 0.3, 20), {"import_kw": 3.0, "export_kw": 4.0} if seed % 2 else {}
    times = pd.date_range("2022", periods=20, freq="30min")
    premises = Premises(times, np.full(20, 0.5), (asset,), sell + 0.1, sell, np.zeros(20), sell > 9, **limits)
    premises = replace(premises, tier_kw=2.0, tier_fee=0.2, unserved_per_kwh=5.0)
    signal = Signal(rng.normal(0, 2, (1, 20)), 0, np.full((1, 20), 0.05), 0)
    model = CvxpyModel(20)
    (flows,) = state_premises(model, premises)
    model.spend(0.5 * 0.05 / 2, model.square(flows.p_kw - signal.target_kw[0]))
    model.minimise(1, 10)
    assert dispatch(premises, np.zeros((1, 20)), signal).cost.sum() == pytest.approx(model.value(model.cost), abs=1e-6)


@pytest.mark.parametrize("sign", [1, -1])
def test_silvas_two_segments_meet_and_follow_the_converter(sign):
    low, high = segments = milp_silva.fit_segments(modelled_converter(), sign)
    assert low.slope * low.high + low.offset == pytest.approx(high.slope * high.low)
    assert low.offset == pytest.approx(-sign * 0.003, abs=3e-4)
    assert milp_silva.segments_error(modelled_converter(), sign, segments) < 0.008


def test_silvas_energy_bound_is_where_the_plant_meets_its_voltage_limit():
    line, store = milp_silva.fit_bound(modelled_cell(), 1.5, 1), CellStore(modelled_cell(), modelled_converter(), False)
    packs, energy_kwh, full_kw = Packs(*np.array([[10.0], [0], [10], [10], [10]])), np.array([7.0]), np.array([10.0])
    while not (response := store.run(packs, energy_kwh, full_kw, 0 * full_kw, 1 / 360)).clipped_kwh[0, VOLTAGE]:
        energy_kwh = response.energy_kwh
    assert line.origin + 0.97 * line.slope_h == pytest.approx(energy_kwh[0] / 10, abs=0.01)


def test_silvas_wear_slope_is_that_of_a_linear_life_curve():
    depth = np.array([0.2, 0.5, 1])
    assert milp_silva.wear_slope(depth, depth / 3000, 0.7) == pytest.approx(0.3 / 3000)

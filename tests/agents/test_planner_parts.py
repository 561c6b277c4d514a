"""The planners' parts against enumeration, other statements of them, and values worked from the papers' equations.

Each planner's module cites its paper in full.
"""

import itertools

import numpy as np
import pandas as pd
import pytest

from dercosim.agents.contract import Signal
from dercosim.agents.optimisation.algebra.convex import CvxpyModel
from dercosim.agents.planners import milp_silva
from dercosim.agents.planners.dp_abugchem import cheapest_levels
from dercosim.agents.planners.nlp_aaslid import end_value
from dercosim.agents.site.general.balance import dispatch, state_premises
from dercosim.agents.site.general.loads import SwitchableLoad
from dercosim.agents.site.general.premises import Asset, Premises
from dercosim.models.battery.ageing import TenfenWear
from dercosim.models.battery.cell import VOLTAGE, modelled_cell
from dercosim.models.battery.converter import modelled_converter
from dercosim.models.battery.dynamics import CellDynamics, Packs
from dercosim.models.site.inverter import Inverters

SOCS = np.linspace(0, 1, 201)


def test_silvas_daily_wear_cap_for_the_papers_battery():
    """Section IV of Silva et al. 2022 has 5 MWh that must last 10 years, and end at 70% of that capacity.

    By hand, from its section II.C: 5,000,000 Wh·0.3/3,650 days = 410.96 Wh a day.
    """
    assert 5e6 * milp_silva.daily_wear(end_share=0.7, years=10) == pytest.approx(410.96, abs=0.005)


def test_tenfens_wear_for_the_papers_battery():
    """The values are worked by hand from eq. 1 and Table 1 of Tenfen et al. 2016, with BB per kWh of capacity.

    Idle and full:                 0.42·30·(1 − 0.37)²        = 5.0009 an hour
    Charging 18 kW at 37% full:    0.006·18 + 0.0065·18²/30   = 0.1782 an hour
    """
    wear = TenfenWear()
    assert wear.cost_per_hour(capacity_kwh=30, soc=1, power_kw=0) == pytest.approx(5.0009, abs=5e-5)
    assert wear.cost_per_hour(capacity_kwh=30, soc=0.37, power_kw=18) == pytest.approx(0.1782, abs=5e-5)


def test_aaslids_end_value_for_the_papers_battery():
    """The values are worked by hand from eqs. 38 and 39, Table 2 and section 3.2 of Aaslid et al. 2020.

    The pack has 96·2 cells of 29 Ah at 3.9 V, so it holds 0.7488 kWh for each Ah of a cell. At 15 a kWh:

    At 20 Ah:    15·0.7488·(20 − 20²/58) = 147.178
    At 29 Ah:    15·0.7488·(29 − 29²/58) = 162.864
    """
    socs = np.array([20, 29]) / 29
    values = end_value(highest_per_kwh=15, capacity_kwh=0.7488 * 29, soc=socs, soc_squared=socs**2)
    assert values == pytest.approx([147.178, 162.864], abs=5e-4)


def switch_count(sequence, start_level):
    """Return how often a sequence of levels changes, counted from the level before it."""
    return np.count_nonzero(np.diff(sequence, prepend=start_level))


def test_the_dynamic_programme_needs_the_last_level_in_its_state():
    """A load of 1 kW runs for four hours beside a lossless battery of 2 kWh, which is empty and idle at first.

    By hand, the powers 0, 0, 1, −1 cost 0.2 + 0.05 + 2·0.1 and two switches of 0.08, or 0.61. Charging in the
    cheapest hour, by 0, 1, 0, −1, has a lower bill but needs a third switch.
    It costs 0.2 + 2·0.05 + 0.1 + 3·0.08 = 0.64.
    """
    levels_kw = np.array([-1.0, 0, 1])
    prices = np.array([0.2, 0.05, 0.1, 0.3])
    costs = np.outer(1 + levels_kw, prices)
    chosen, _ = cheapest_levels(
        costs=costs,
        switch_cost=0.08,
        table=SOCS + levels_kw[:, None] / 2,
        low_soc=np.zeros(3),
        high_soc=np.ones(3),
        start_soc=0.0,
        start_level=1,
        target_soc=0.0,
        miss_cost=0.0,
        end_value=0.0,
        states=1000,
    )
    assert levels_kw[chosen].tolist() == [0, 0, 1, -1]
    assert costs[chosen, range(4)].sum() + 0.08 * switch_count(chosen, start_level=1) == pytest.approx(0.61)


@pytest.mark.parametrize("seed", range(40))
def test_the_dynamic_programme_is_optimal_for_any_costs_and_dynamics(seed):
    """The reference is the cheapest of all sequences of four levels over five steps."""
    rng = np.random.default_rng(seed)
    levels = np.array([-0.31, 0, 0.17, 0.29])
    costs = rng.normal(size=(4, 5))
    switch_cost = rng.choice([0, 0.4])
    start_soc = rng.uniform(0.1, 0.9)
    start_level = int(rng.integers(4))
    target_soc = rng.uniform(0, 0.8)
    miss_cost = 3.0
    table = SOCS + levels[:, None] * (1 - 0.4 * SOCS**2)

    def total_cost(sequence):
        soc = start_soc
        for level in sequence:
            soc = np.interp(soc, SOCS, table[level])
            if not 0.05 <= soc <= 0.95:
                return np.inf
        cost = costs[sequence, range(5)].sum() + switch_cost * switch_count(sequence, start_level)
        return cost + miss_cost * max(target_soc - soc, 0)

    chosen, _ = cheapest_levels(
        costs=costs,
        switch_cost=switch_cost,
        table=table,
        low_soc=np.full(4, 0.05),
        high_soc=np.full(4, 0.95),
        start_soc=start_soc,
        start_level=start_level,
        target_soc=target_soc,
        miss_cost=miss_cost,
        end_value=0.0,
        states=100_000,
    )
    least_cost = min(total_cost(sequence) for sequence in itertools.product(range(4), repeat=5))
    assert total_cost(chosen) == pytest.approx(least_cost, abs=1e-4)


class ConstraintChecker:
    """A stand-in for a model whose binaries are given, which evaluates the constraints on them."""

    def __init__(self, statuses):
        self.steps = len(statuses)
        self.statuses = np.array(statuses)
        self.all_hold = True

    def binary(self, name):
        return self.statuses

    def require(self, *constraints):
        self.all_hold &= all(np.all(constraint) for constraint in constraints)


def keeps_its_times(load, statuses):
    """Return whether a load may take these statuses, judged by the lengths of its runs of being on and off."""
    if not all(status or may_be_off for status, may_be_off in zip(statuses, load.allowed, strict=True)):
        return False
    history = [load.is_on] * load.since + list(statuses)
    runs = [(status, len(list(run))) for status, run in itertools.groupby(history)]
    for index, (is_on, length) in enumerate(runs):
        has_ended = index < len(runs) - 1
        if is_on and has_ended and length < load.min_up_steps:
            return False
        # A load that has already been off for too long only has to come back at once.
        max_down_steps = max(load.max_down_steps, load.since) if index == 0 else load.max_down_steps
        if not is_on and length > max_down_steps:
            return False
    return True


@pytest.mark.parametrize(("max_down_steps", "min_up_steps"), list(itertools.product([1, 2, 4, 7], repeat=2)))
def test_a_curtailable_load_allows_exactly_the_sequences_within_its_times(max_down_steps, min_up_steps):
    allowed = np.array([True, True, True, True, False, True])
    for is_on, since in itertools.product([True, False], [1, 2, 4]):
        load = SwitchableLoad(
            cost_per_kwh=0,
            max_down_steps=max_down_steps,
            min_up_steps=min_up_steps,
            allowed=allowed,
            is_on=is_on,
            since=since,
        )
        for statuses in itertools.product([0, 1], repeat=6):
            checker = ConstraintChecker(statuses)
            load.state(checker, "load")
            assert checker.all_hold == keeps_its_times(load, statuses), (is_on, since, statuses)


@pytest.mark.parametrize("seed", range(12))
def test_the_site_model_solved_outright_is_the_stated_one(seed):
    """The reference is Clarabel's optimum of the stated model. Every second case has limits at the meter."""
    steps = 20
    hours = 0.5
    rho = 0.05
    rng = np.random.default_rng(seed)
    no_inverter = Inverters(kva=np.zeros((1, 1)), max_kvar=np.zeros((1, 1)))
    load_kw, available_kw = rng.uniform(0, 9, (2, steps))
    asset = Asset(
        load_kw=load_kw,
        load_kvar=np.zeros(steps),
        available_kw=available_kw,
        pv_inverter=no_inverter,
        battery_inverter=no_inverter,
        backup_kw=2.0,
        backup_per_kwh=rng.uniform(0.1, 0.5),
    )
    sell = rng.uniform(-0.1, 0.3, steps)
    has_limits = seed % 2 == 1
    premises = Premises(
        times=pd.date_range("2022", periods=steps, freq="30min"),
        hours=np.full(steps, hours),
        assets=(asset,),
        buy=sell + 0.1,
        sell=sell,
        contract_kw=np.zeros(steps),
        has_contract=np.zeros(steps, dtype=bool),
        import_kw=3.0 if has_limits else np.inf,
        export_kw=4.0 if has_limits else np.inf,
        unserved_per_kwh=5.0,
        tier_kw=2.0,
        tier_fee=0.2,
    )
    signal = Signal(target_kw=rng.normal(0, 2, (1, steps)), target_kvar=0, rho_p=np.full((1, steps), rho), rho_q=0)

    model = CvxpyModel(steps)
    (flows,) = state_premises(model, premises)
    model.spend(hours * rho / 2, model.square(flows.p_kw - signal.target_kw[0]))
    model.minimise(unit=1, limit_s=10)

    supplies = dispatch(premises, battery_kw=np.zeros((1, steps)), signal=signal)
    assert supplies.cost.sum() == pytest.approx(model.value(model.cost), abs=1e-6)


@pytest.mark.parametrize("sign", [1, -1])
def test_silvas_two_segments_meet_and_follow_the_converter(sign):
    """The modelled converter loses 0.003 + 0.008·p + 0.02·p² of its rating, so the low offset is near 0.003."""
    segments = milp_silva.fit_segments(modelled_converter(), sign)
    low, high = segments
    assert low.slope * low.high + low.offset == pytest.approx(high.slope * high.low)
    assert low.offset == pytest.approx(-sign * 0.003, abs=3e-4)
    assert milp_silva.segments_error(modelled_converter(), sign, segments) < 0.008


def test_silvas_energy_bound_is_where_the_plant_meets_its_voltage_limit():
    """The reference is the cell plant, charged at 1 C until its voltage limits it. Its converter passes 97% of that."""
    bound = milp_silva.fit_bound(modelled_cell(), most_per_h=1.5, sign=1)
    plant = CellDynamics(modelled_cell(), modelled_converter(), False)
    ten = np.array([10.0])
    packs = Packs(capacity_kwh=ten, min_kwh=np.zeros(1), max_kwh=ten, power_kw=ten, kva=ten)
    energy_kwh = np.array([7.0])
    while True:
        response = plant.run(packs, energy_kwh, packs.power_kw, np.zeros(1), 1 / 360)
        if response.clipped_kwh[0, VOLTAGE]:
            break
        energy_kwh = response.energy_kwh
    assert bound.origin + 0.97 * bound.slope_h == pytest.approx(energy_kwh[0] / 10, abs=0.01)


def test_silvas_wear_slope_is_that_of_a_linear_life_curve():
    """By hand, from eq. 2 of Silva et al. 2022: 3,000 full cycles take 30% of the capacity, so each takes 0.3/3,000."""
    depth = np.array([0.2, 0.5, 1])
    assert milp_silva.wear_slope(depth, life_lost=depth / 3000, end_share=0.7) == pytest.approx(0.3 / 3000)

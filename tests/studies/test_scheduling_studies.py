"""The studies of chapter 3 of Tziovani 2023.

The thesis publishes two costs, for the five hours of its Table 3.5. Every other reference value here is from an
independent solve of its eq. 3.21 with the data of Tables 3.1 to 3.5, by SCIP at a relative gap of 1e-8.
"""

import re

import cvxpy as cp
import numpy as np
import pytest

import dercosim as dc

# Table 3.3, the demand of scenario S1.
DAY_MW = [10, 36, 28, 38, 14, 46.1, 39, 34, 38, 43, 36, 28, 38, 14, 49, 40, 28, 17, 14, 22, 29, 39, 49, 38]
EFFICIENCIES = [0.89, 0.91, 0.88, 0.92, 0.89, 0.91]  # Table 3.2
SHORT = {"time.start": "2016-05-26T10:00:00", "time.duration": "6h", "time.step": "30min"}


def commitment(**settings):
    return dc.study("unit-commitment", settings=settings)


@pytest.mark.parametrize(
    ("day", "losses", "exact", "relaxed"),
    [
        ({}, "linear", 524.3485, 484.2342),
        ({}, "quadratic", 518.5657, 478.0550),
        ({"demand_mw": DAY_MW}, "linear", 2937.3544, 2891.4001),
        ({"demand_mw": DAY_MW}, "quadratic", 2920.1585, 2872.4056),
    ],
)
@pytest.mark.slow_after(1)
def test_unit_commitment_has_the_reference_costs(day, losses, exact, relaxed):
    """The costs are from the independent solve. SCA's path depends on how the solver breaks ties, so it gets 0.05%."""
    got = [commitment(**day, losses=losses, method=method).summary for method in ("exact", "relaxed", "sca")]
    assert [summary["cost"] for summary in got[:2]] == pytest.approx([exact, relaxed], abs=2e-3)
    assert got[2]["cost"] == pytest.approx(exact, rel=5e-4)
    assert [summary["status"] for summary in got] == ["optimal", "not_realisable", "feasible"]
    assert ("published_cost" in got[0]) == (not day and losses == "linear")


def test_the_relaxed_plan_spares_the_dear_unit_and_fails_on_real_stores():
    exact = commitment()
    relaxed = commitment(method="relaxed")
    # These two are published in section 3.6.1.
    for study, published_cost in (exact, 524.36), (relaxed, 484.26):
        assert study.summary["published_cost"] == published_cost
        assert study.summary["cost"] == pytest.approx(published_cost, abs=0.05)
    # The rest is from the independent solve. For the imbalance the thesis gives 0.27 MW, which that did not reproduce.
    assert (exact.table.dear_units_mw > 1e-6).tolist() == [False] * 4 + [True]
    assert relaxed.table.cheap_units_mw[3:].tolist() == pytest.approx([23.545, 38.545], abs=1e-3)
    assert (exact.summary["imbalance_mw"], relaxed.summary["imbalance_mw"]) == pytest.approx((0, 0.247), abs=1e-3)


def test_twenty_segments_have_the_reference_cost_and_loss_error():
    """Both are from the independent solve. The thesis allows for an error of 0.001 MW, which 20 segments exceed."""
    summary = commitment(demand_mw=DAY_MW, losses="quadratic", method="segments").summary
    assert summary["cost"] == pytest.approx(2920.2799, abs=2e-3)
    assert "up to 0.0019 MW" in summary["notes"][0]


def test_six_copies_have_the_reference_cost():
    """This is scenario S2 of Table 3.4, and its cost is from the independent solve."""
    summary = commitment(demand_mw=DAY_MW, copies=6, method="relaxed").summary
    assert summary["cost"] == pytest.approx(17331.895, abs=0.05)


def test_a_trust_region_with_no_solution_is_reported_not_passed_off():
    summary = commitment(demand_mw=DAY_MW, losses="quadratic", method="sca", shrink=0.999).summary
    assert summary["status"] == "not_realisable"
    assert "lower `shrink`" in summary["notes"][0]


@pytest.mark.parametrize("losses", ["linear", "quadratic"])
def test_in_peak_shaving_sca_nears_the_exact_cost_and_the_relaxed_plan_misleads(losses):
    exact, relaxed, sca = (
        dc.study("peak-shaving", settings=SHORT | {"losses": losses, "method": method}).summary
        for method in ("exact", "relaxed", "sca")
    )
    assert exact["actual_cost"] == pytest.approx(exact["cost"], rel=1e-4)
    assert sca["actual_cost"] == pytest.approx(exact["cost"], rel=5e-3)
    assert relaxed["cost"] < 0.9 * exact["cost"] < relaxed["actual_cost"]


def test_peak_shaving_takes_a_users_files(tmp_path):
    (tmp_path / "a.csv").write_text("time,load,price\n2022-06-15 00:00,0,100\n2022-06-15 01:00,0,300\n")
    settings = {"time.start": "2022-06-15", "time.duration": "2h", "time.step": "1h", "efficiency": 1}
    for key, column, unit in ("net_load", "load", "MW"), ("price", "price", "EUR/MWh"):
        settings[key] = {"file": tmp_path / "a.csv", "column": column, "unit": unit, "zone": "Europe/Berlin"}
    summary = dc.study("peak-shaving", settings=settings).summary
    # It sells the limit of 0.5 MW, and 0.01 MW more, where the penalty's slope meets the spread of 200.
    assert summary["actual_profit"] == pytest.approx(0.51 * 200, abs=0.01)
    assert summary["notes"] == []


def test_sca_gn_on_linear_losses_nears_the_exact_cost_too():
    """The exact cost is from the independent solve."""
    assert commitment(demand_mw=DAY_MW, method="sca-gn").summary["cost"] == pytest.approx(2937.3544, rel=5e-4)


@pytest.mark.parametrize("segments", [10, 20])
def test_segments_overstate_quadratic_losses_by_what_chords_do(segments):
    """A chord of width h lies at most e·h²/4 above e·P². That is most for the first store of Table 3.2."""
    bound_mw = 0.030 * (2 * 5.0 / segments) ** 2 / 4
    summary = commitment(losses="quadratic", method="segments", segments=segments).summary
    stated_mw = float(re.fullmatch(r"the segments overstate a loss by up to (\S+) MW", summary["notes"][0])[1])
    assert bound_mw / 2 < stated_mw <= float(f"{bound_mw:.2g}")
    exact_cost = 518.5657  # from the independent solve
    assert exact_cost < summary["cost"] < exact_cost * (1 + 0.4 / segments**2)


def five_hour_cost(efficiencies, self_discharge_per_h):
    """Solve eq. 3.21 with the stores of eq. 3.14 and the data of Tables 3.1, 3.2 and 3.5, using nothing of dercosim."""
    demand_mw = np.array([10, 28, 38, 14, 46.1])
    hours = len(demand_mw)
    cost = 0
    supply_mw = 0
    constraints = []
    for alpha, beta, gamma in (0.5, 3.0, 0.02), (5.0, 19.9, 0.04):
        power = cp.Variable(hours)
        on = cp.Variable(hours, boolean=True)
        constraints += [2.4 * on <= power, power <= 50 * on, cp.abs(cp.diff(power)) <= 15]
        cost += cp.sum(alpha * on + beta * power + gamma * cp.square(power))
        supply_mw += power

    # Each store's least, most and initial energy, and its power.
    stores = [(1, 4, 3, 5), (3, 6.5, 5.5, 5.5), (0.5, 1.5, 1, 1.5), (0.5, 1, 0.5, 0.5), *2 * [(0.5, 0.7, 0.5, 0.5)]]
    # Self-discharge, eq. 3.5, is integrated exactly over each hour.
    kept = np.exp(-self_discharge_per_h)
    gain = (1 - kept) / self_discharge_per_h if self_discharge_per_h else 1
    for (least, most, initial, rated), efficiency in zip(stores, efficiencies, strict=True):
        charge = cp.Variable(hours, nonneg=True)
        discharge = cp.Variable(hours, nonneg=True)
        is_charging = cp.Variable(hours, boolean=True)
        energy = cp.Variable(hours + 1)
        constraints += [charge <= rated * is_charging, discharge <= rated * (1 - is_charging)]
        constraints += [energy[0] == initial, least <= energy, energy <= most]
        constraints += [energy[1:] == kept * energy[:-1] + gain * (efficiency * charge - discharge / efficiency)]
        supply_mw += discharge - charge
    return cp.Problem(cp.Minimize(cost), [*constraints, supply_mw == demand_mw]).solve(solver=cp.SCIP)


@pytest.mark.parametrize(
    ("losses", "efficiencies", "self_discharge_per_h"),
    [("lossless", [1] * 6, 0), ("linear", EFFICIENCIES, 0), ("self-discharging", EFFICIENCIES, 0.01)],
)
def test_each_linear_model_of_losses_costs_what_the_published_equations_do(losses, efficiencies, self_discharge_per_h):
    """More losses need not cost more here, as wasting energy lets the cheap unit ramp up sooner."""
    expected = five_hour_cost(efficiencies, self_discharge_per_h)
    assert commitment(losses=losses).summary["cost"] == pytest.approx(expected, abs=2e-3)

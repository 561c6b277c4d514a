import numpy as np
import pytest

from dercosim.agents.contract import Schedule
from dercosim.agents.optimisation.proximal import ProximalSolver
from dercosim.agents.optimisation.solve import SolveError

from support.sites import objective, random_signal, random_sites, site_size_kw


def by_cvxpy(problem, signal, method, expected):
    """Sites of a size share a model, for speed. Any that then fails or differs from `expected` gets one of its own."""

    def solved(rows):
        try:
            return ProximalSolver(problem.take(rows), method)(signal.take(rows))
        except SolveError:
            if len(rows) == 1:
                raise
            return Schedule.stack([solved(row) for row in rows[:, None]])

    size_kw = site_size_kw(problem)
    alike = (np.flatnonzero(size_kw == size) for size in np.unique(size_kw))
    groups = [part for rows in alike for part in np.array_split(rows, len(rows) // 8 + 1)]
    answers = [solved(rows) for rows in groups]
    answer = Schedule.stack(answers).take(np.argsort(np.concatenate(groups)))
    apart = np.hypot(answer.p_kw - expected.p_kw, answer.q_kvar - expected.q_kvar) / size_kw
    for row in np.argwhere(apart.max(axis=1) > 1e-3):
        answer.put(row, solved(row))
    return answer


def assert_feasible(problem, schedule):
    devices, battery, orders = problem.devices, problem.devices.battery, schedule.orders
    slack = 1e-6 * site_size_kw(problem)
    low_kwh, high_kwh = problem.energy_range_kwh
    assert np.all((schedule.pv_kw >= 0) & (schedule.pv_kw <= problem.available_kw))
    assert np.all(
        (-battery.discharge_kw - slack <= orders.battery_kw) & (orders.battery_kw <= battery.charge_kw + slack)
    )
    joint_kw = orders.battery_kw - schedule.pv_kw
    assert np.all((-devices.output_limit_kw - slack <= joint_kw) & (joint_kw <= devices.intake_limit_kw + slack))
    assert np.all(orders.battery_kw * problem.direction >= -slack)
    assert np.all(
        (schedule.p_kw <= problem.meter.import_limit_kw + slack)
        & (-schedule.p_kw <= problem.meter.export_limit_kw + slack)
    )
    assert np.all((schedule.energy_kwh >= low_kwh - slack) & (schedule.energy_kwh <= high_kwh + slack))
    for inverter, p_kw, q_kvar in (
        (devices.pv_inverter, schedule.pv_kw, orders.pv_kvar),
        (devices.battery_inverter, orders.battery_kw, orders.battery_kvar),
    ):
        assert np.all((np.hypot(p_kw, q_kvar) <= inverter.kva + slack) & (np.abs(q_kvar) <= inverter.max_kvar + slack))
    real_kwh = battery.path_kwh(problem.energy_kwh, battery.stored_kw(orders.battery_kw), problem.hours)
    drift_kwh = np.abs(real_kwh - schedule.energy_kwh)
    assert np.all((drift_kwh <= slack + 1e-4 * battery.capacity_kwh)[~schedule.loose])


LARGE_SAMPLES = (0, 500, 1), (1, 700, 3), (2, 800, 8), (3, 700, 16), (4, 300, 48)


@pytest.mark.parametrize(
    ("seed", "count", "steps"), [(5, 40, 8), *(pytest.param(*each, marks=pytest.mark.slow) for each in LARGE_SAMPLES)]
)
def test_the_kernel_solves_the_statement(seed, count, steps):
    problem = random_sites(seed, count, steps)
    signal, size_kw, kernel = random_signal(seed, problem), site_size_kw(problem), problem.kernel()
    if seed % 2:
        kernel(random_signal(seed + 100, problem))  # a misleading warm start
    ours = kernel(signal)
    theirs = by_cvxpy(problem, signal, "clarabel", ours)
    assert_feasible(problem, ours)
    excess = (objective(problem, signal, ours) - objective(problem, signal, theirs)) / size_kw[:, 0] / steps
    assert -1e-3 < excess.min() <= excess.max() < 1e-5
    assert np.abs((ours.p_kw - theirs.p_kw) / size_kw).max() < 3e-3
    assert np.abs((ours.q_kvar - theirs.q_kvar) / size_kw).max() < 5e-3


@pytest.mark.slow
def test_osqp_solves_the_statement_inside_the_circles():
    problem = random_sites(7, 60, 8)
    signal, size_kw = random_signal(7, problem), site_size_kw(problem)
    ours = problem.kernel()(signal)
    theirs = by_cvxpy(problem, signal, "osqp", ours)
    excess = (objective(problem, signal, theirs) - objective(problem, signal, ours)) / size_kw[:, 0] / 8
    assert -1e-4 < excess.min() <= excess.max() < 1e-3
    assert np.abs((ours.p_kw - theirs.p_kw) / size_kw).max() < 0.02


@pytest.mark.parametrize("seed", range(3))
def test_fixing_directions_leaves_no_waste_and_keeps_the_bounds(seed):
    problem = random_sites(seed, 500, 12)
    signal = random_signal(seed, problem)
    relaxed = problem.kernel()(signal)
    tight = problem.tightened(relaxed)
    exact = tight.kernel()(signal)
    assert relaxed.loose.sum() > 20
    assert not exact.loose.any()
    assert_feasible(tight, exact)
    assert np.all(exact.energy_kwh >= problem.energy_range_kwh[0] - 1e-3 * site_size_kw(problem))

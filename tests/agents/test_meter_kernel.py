"""The kernel of meters with several devices, against Clarabel on the cvxpy statement."""

from dataclasses import replace

import numpy as np
import pytest

from dercosim.agents.optimisation.proximal import ProximalSolver
from dercosim.agents.optimisation.solve import SolveError
from dercosim.agents.site import standard
from dercosim.agents.site.solver import MeterSolver

from support.meters import meter_size_kw, random_meter_signal, random_meters


def objective(problem, signal, schedule):
    pull = signal.rho_p * (schedule.p_kw - signal.target_kw) ** 2
    pull += signal.rho_q * (schedule.q_kvar - signal.target_kvar) ** 2
    return problem.cost(schedule) + problem.hours * pull.sum() / 2


def assert_as_clarabel(problem, signal, ours, rows):
    """Compare some meters in one model, for speed. If that fails or differs, each gets a model of its own."""
    part, part_signal, ours_part = problem.take(rows), signal.take(rows), ours.take(rows)
    size_kw = meter_size_kw(problem)[rows]
    try:
        theirs = ProximalSolver(part, "clarabel")(part_signal)
        assert np.abs((ours_part.p_kw - theirs.p_kw) / size_kw).max() < 3e-3
        assert np.abs((ours_part.q_kvar - theirs.q_kvar) / size_kw).max() < 5e-3
        best = objective(part, part_signal, theirs)
        excess = objective(part, part_signal, ours_part) - best
        allowed = 1e-4 * size_kw[part.meter.owners].sum() * problem.load_kw.shape[1]
        # Where a limit pins an inverter at full power, the kernel's tolerance on that limit buys much reactive power.
        assert -allowed - 1e-4 * abs(best) < excess < allowed
    except (SolveError, AssertionError):
        if len(part.meter.owners) == 1:
            raise
        for meter_rows in np.split(rows, part.meter.owners[1:]):
            assert_as_clarabel(problem, signal, ours, meter_rows)


def unsettled_rows(problem, signal):
    problem = replace(problem, meter=problem.convex_meter)
    return MeterSolver(problem, problem.meter, problem.stores, problem.size_kw)(signal).unsettled_rows


LARGE_SAMPLES = (0, 400, 1), (1, 600, 3), (2, 600, 8), (3, 400, 16), (4, 120, 48)


@pytest.mark.parametrize(
    ("seed", "count", "steps"), [(5, 24, 8), *(pytest.param(*each, marks=pytest.mark.slow) for each in LARGE_SAMPLES)]
)
@pytest.mark.parametrize("overlapping", [False, True])
def test_the_kernel_solves_the_statement(seed, count, steps, overlapping):
    count //= 1 + overlapping
    problem = random_meters(seed, count, steps, overlapping=overlapping)
    signal, kernel = random_meter_signal(seed, problem), problem.kernel()
    if seed % 2:
        kernel(random_meter_signal(seed + 100, problem))  # a misleading warm start
    ours = kernel(signal)

    meter, size_kw = problem.meter, meter_size_kw(problem)[:, 0]
    net_kw, slack_kw = meter.total(ours.p_kw), 1e-5 * size_kw[meter.owners, None]
    assert (net_kw <= meter.import_limit_kw[meter.owners] + slack_kw).all()
    assert (-net_kw <= meter.export_limit_kw[meter.owners] + slack_kw).all()
    by_size = np.argsort(size_kw[meter.owners])
    for meters in np.array_split(by_size, count // 8):
        assert_as_clarabel(problem, signal, ours, np.flatnonzero(np.isin(meter.of_site, meters)))


@pytest.mark.parametrize("seed", range(3))
def test_hardly_any_meter_needs_the_general_solver(seed):
    problem = random_meters(seed, 300, 24)
    rows = unsettled_rows(problem, random_meter_signal(seed, problem))
    assert len(np.unique(problem.meter.of_site[rows])) <= 3


def test_a_meter_whose_prices_do_not_settle_is_solved_by_clarabel(monkeypatch):
    class GivingUp(MeterSolver):
        def __call__(self, signal):
            answer = super().__call__(signal)
            return answer._replace(powers=0 * answer.powers, unsettled_rows=np.arange(answer.powers.shape[1]))

    problem = random_meters(6, 4, 6)
    signal = random_meter_signal(6, problem)
    settled = problem.kernel()(signal)
    monkeypatch.setattr(standard, "MeterSolver", GivingUp)
    assert np.abs((problem.kernel()(signal).p_kw - settled.p_kw) / meter_size_kw(problem)).max() < 3e-3


def test_no_meter_depends_on_the_others_in_its_batch():
    problem = random_meters(7, 40, 12)
    signal = random_meter_signal(7, problem)
    rows = np.flatnonzero(problem.meter.of_site % 3 == 0)
    together = problem.kernel()(signal).p_kw[rows]
    assert problem.take(rows).kernel()(signal.take(rows)).p_kw == pytest.approx(together, abs=1e-9)


@pytest.mark.parametrize("seed", range(3))
def test_fixing_directions_leaves_no_waste(seed):
    problem = random_meters(seed, 200, 12)
    signal = random_meter_signal(seed, problem)
    schedule = problem.kernel()(signal)
    assert schedule.loose[problem.has_stores].any()
    for _ in range(4):  # a device may begin to waste once another behind its meter no longer can
        problem = problem.tightened(schedule)
        schedule = problem.kernel()(signal)
    assert not schedule.loose.any()


def test_a_signal_may_have_one_rho_for_all_steps():
    problem = random_meters(8, 30, 6)
    signal = random_meter_signal(8, problem)
    rho = signal.rho_p[:, :1]
    short = replace(signal, rho_p=rho, rho_q=rho)
    whole = replace(signal, rho_p=rho.repeat(6, axis=1), rho_q=rho.repeat(6, axis=1))
    assert (problem.kernel()(short).p_kw == problem.kernel()(whole).p_kw).all()

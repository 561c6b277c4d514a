import cvxpy as cp
import numpy as np
import pytest

from dercosim.agents.contract import Signal
from dercosim.agents.optimisation.proximal import ProximalSolver
from dercosim.agents.substation.control import Order, reserve_share
from dercosim.agents.substation.coordinated_flywheel import FlywheelProblem
from dercosim.agents.substation.mpc import LexicographicMpc, MpcInputs
from dercosim.models.flywheel.model import Flywheel

COMMERCIAL = Flywheel(185, 600, 0.075, 0.075, 0.2, 0.2)
PROTOTYPE = Flywheel(185, 600, 0.106, 0.223, 0.394, 0.419)
HOURS, STEPS = 0.1, 30


def inputs(net_load_kw, plan_kw=None):
    highest_kw = np.full(len(net_load_kw), 500.0)
    reserve_kwh = 0.15 * 185 * reserve_share(net_load_kw, highest_kw, 0.7)
    return MpcInputs(net_load_kw, -0.4 * highest_kw, highest_kw, reserve_kwh, plan_kw)


def replayed_kwh(flywheel, energy_kwh, power_kw, hours=HOURS):
    path_kwh = []
    for wanted_kw in power_kw:
        assert flywheel.clip_kw(wanted_kw, energy_kwh, hours) == pytest.approx(wanted_kw, abs=0.05)
        path_kwh.append(energy_kwh := flywheel.after_kwh(energy_kwh, wanted_kw, hours))
    return np.array(path_kwh)


@pytest.mark.parametrize("seed", range(4))
def test_the_mpc_reaches_the_four_optima_of_a_plain_statement(seed):
    rng = np.random.default_rng(seed)
    ahead = inputs(np.repeat(rng.uniform(380, 680, 6), 5))
    mpc = LexicographicMpc(COMMERCIAL, HOURS, STEPS, tracking=False)
    mpc.solve(170, inputs(rng.uniform(-300, 700, STEPS)))  # leaves another problem's basis behind
    got = mpc.solve(40, ahead)

    power, energy = cp.Variable(STEPS), cp.Variable(STEPS + 1, bounds=[0, 185])
    constraints = [energy[0] == 40, cp.abs(power) <= 600]
    for kept, gain in (COMMERCIAL.plane(HOURS, charging=side) for side in (True, False)):
        constraints.append(energy[1:] <= kept * energy[:-1] + gain * power)
    for intercept, slope in zip(*COMMERCIAL.chords(), strict=True):
        constraints += [cp.abs(power) <= intercept + slope * end for end in (energy[:-1], energy[1:])]
    excess = cp.pos(ahead.net_load_kw + power - 500)
    shortfall = cp.sum(cp.pos(ahead.reserve_kwh - energy[1:]))
    objectives = cp.max(excess), cp.sum(excess), shortfall, HOURS * cp.sum(power) - energy[-1]
    optima = []
    for objective in objectives:
        optima.append(cp.Problem(cp.Minimize(objective), constraints).solve(cp.HIGHS, canon_backend="SCIPY"))
        constraints.append(objective <= optima[-1] + 6e-4)
    power.value, energy.value = got.power_kw, np.append(40, np.clip(got.energy_kwh, 0, 185))
    assert [objective.value for objective in objectives] == pytest.approx(optima, abs=0.05)


@pytest.mark.parametrize("flywheel", [COMMERCIAL, PROTOTYPE])
@pytest.mark.parametrize("seed", range(4))
def test_the_mpc_does_not_burn_energy_to_hide_reverse_flow(flywheel, seed):
    ahead = inputs(np.repeat(np.random.default_rng(seed).uniform(-450, -120, 5), 5))
    got = LexicographicMpc(flywheel, HOURS, STEPS, tracking=False).solve(150, ahead)
    assert got.energy_kwh == pytest.approx(replayed_kwh(flywheel, 150, got.power_kw), abs=0.05)
    assert (ahead.net_load_kw + got.power_kw).min() > ahead.net_load_kw.min() + 10


def test_the_mpc_tracks_a_plan_until_the_transformer_forbids_it():
    plan_kw, net_load_kw = np.array([80.0, 80, 80, -60]), np.array([100.0, 100, 450, 100])
    got = LexicographicMpc(COMMERCIAL, HOURS, STEPS, tracking=True).solve(90, inputs(net_load_kw, plan_kw))
    assert got.power_kw == pytest.approx([80, 80, 50, -60], abs=0.01)


@pytest.mark.parametrize(
    ("planned_kw", "measured_kw", "revised_kw"),
    [(400, 450, 20), (400, 510, -10), (400, -260, 60), (530, 540, 10), (530, 520, 20)],
)
def test_the_secondary_controller_follows_algorithm_5(planned_kw, measured_kw, revised_kw):
    assert Order(20, planned_kw, -200, 500).revised_kw(measured_kw) == revised_kw


def test_the_reserve_rises_with_the_load():
    load_kw = np.array([-100.0, 350, 425, 500, 900])
    assert reserve_share(load_kw, np.full(5, 500.0), 0.7) == pytest.approx([0, 0, 0.5, 1, 1])


@pytest.mark.parametrize("method", ["clarabel", "osqp"])
@pytest.mark.parametrize("flywheel", [COMMERCIAL, PROTOTYPE, Flywheel(185, 600, 0.01, 0.01, 0, 0.9)])
def test_a_site_flywheel_that_is_paid_to_consume_is_repaired(flywheel, method):
    price, ones = np.repeat([0.1, 0.4], 6), np.ones((1, 12))
    problem = FlywheelProblem(0.25, flywheel, 100, price, price, 0 * price)
    signal = Signal(np.repeat([[900.0, 0]], 6, axis=1), 0 * ones, 1e-3 * ones, 1e-3 * ones)
    relaxed = ProximalSolver(problem, method)(signal)
    exact = ProximalSolver(problem.tightened(relaxed), method)(signal)
    assert relaxed.loose.all()
    assert exact.energy_kwh[0] == pytest.approx(replayed_kwh(flywheel, 100, exact.p_kw[0], 0.25), abs=0.05)
    assert exact.energy_kwh.max() == pytest.approx(185, abs=0.05)


def test_a_nearly_empty_flywheel_spreads_its_energy_evenly_over_a_lasting_overload():
    flywheel, hours, rng = Flywheel(15, 5, 0.075, 0.075, 0.2, 0.2), 1 / 24, np.random.default_rng(0)
    mpc = LexicographicMpc(flywheel, hours, 24, tracking=False)
    for _ in range(60):
        ones, energy_kwh = np.ones(rng.integers(2, 25)), rng.uniform(0, 0.4)
        got = mpc.solve(energy_kwh, MpcInputs(rng.uniform(12, 22) * ones, -250 * ones, 10 * ones, 2.25 * ones))
        assert np.ptp(got.power_kw) < 0.02
        assert got.power_kw.max() < 1e-3
        assert got.energy_kwh == pytest.approx(replayed_kwh(flywheel, energy_kwh, got.power_kw, hours), abs=0.005)

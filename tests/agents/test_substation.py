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
HOURS = 0.1
STEPS = 30


def mpc_inputs(net_load_kw, plan_kw=None):
    """Return the inputs at a transformer that may import 500 kW and export 200 kW."""
    highest_kw = np.full(len(net_load_kw), 500.0)
    reserve_kwh = 0.15 * 185 * reserve_share(net_load_kw, highest_kw, 0.7)
    return MpcInputs(
        net_load_kw=net_load_kw,
        lowest_kw=-0.4 * highest_kw,
        highest_kw=highest_kw,
        reserve_kwh=reserve_kwh,
        plan_kw=plan_kw,
    )


def replayed_kwh(flywheel, energy_kwh, power_kw, hours=HOURS):
    """Return the plant's energy after each of these powers, and check that it can follow them."""
    path_kwh = []
    for wanted_kw in power_kw:
        assert flywheel.clip_kw(wanted_kw, energy_kwh, hours) == pytest.approx(wanted_kw, abs=0.05)
        energy_kwh = flywheel.after_kwh(energy_kwh, wanted_kw, hours)
        path_kwh.append(energy_kwh)
    return np.array(path_kwh)


@pytest.mark.parametrize("seed", range(4))
def test_the_mpc_reaches_the_four_optima_of_a_plain_statement(seed):
    """The reference solves the four stages in cvxpy, each bounding the objectives before it."""
    rng = np.random.default_rng(seed)
    inputs = mpc_inputs(np.repeat(rng.uniform(380, 680, 6), 5))
    mpc = LexicographicMpc(COMMERCIAL, HOURS, STEPS, tracking=False)
    mpc.solve(170, mpc_inputs(rng.uniform(-300, 700, STEPS)))  # leaves another problem's basis behind
    trajectory = mpc.solve(40, inputs)

    power = cp.Variable(STEPS)
    energy = cp.Variable(STEPS + 1, bounds=[0, 185])
    constraints = [energy[0] == 40, cp.abs(power) <= 600]
    for kept, gain in (COMMERCIAL.plane(HOURS, charging=side) for side in (True, False)):
        constraints.append(energy[1:] <= kept * energy[:-1] + gain * power)
    for intercept, slope in zip(*COMMERCIAL.chords(), strict=True):
        constraints += [cp.abs(power) <= intercept + slope * end for end in (energy[:-1], energy[1:])]
    excess = cp.pos(inputs.net_load_kw + power - 500)
    shortfall = cp.sum(cp.pos(inputs.reserve_kwh - energy[1:]))
    objectives = cp.max(excess), cp.sum(excess), shortfall, HOURS * cp.sum(power) - energy[-1]
    optima = []
    for objective in objectives:
        optima.append(cp.Problem(cp.Minimize(objective), constraints).solve(cp.HIGHS, canon_backend="SCIPY"))
        constraints.append(objective <= optima[-1] + 6e-4)
    power.value = trajectory.power_kw
    energy.value = np.append(40, np.clip(trajectory.energy_kwh, 0, 185))
    assert [objective.value for objective in objectives] == pytest.approx(optima, abs=0.05)


@pytest.mark.parametrize("flywheel", [COMMERCIAL, PROTOTYPE])
@pytest.mark.parametrize("seed", range(4))
def test_the_mpc_does_not_burn_energy_to_hide_reverse_flow(flywheel, seed):
    inputs = mpc_inputs(np.repeat(np.random.default_rng(seed).uniform(-450, -120, 5), 5))
    trajectory = LexicographicMpc(flywheel, HOURS, STEPS, tracking=False).solve(150, inputs)
    assert trajectory.energy_kwh == pytest.approx(replayed_kwh(flywheel, 150, trajectory.power_kw), abs=0.05)
    assert (inputs.net_load_kw + trajectory.power_kw).min() > inputs.net_load_kw.min() + 10


def test_the_mpc_tracks_a_plan_until_the_transformer_forbids_it():
    plan_kw = np.array([80.0, 80, 80, -60])
    net_load_kw = np.array([100.0, 100, 450, 100])
    trajectory = LexicographicMpc(COMMERCIAL, HOURS, STEPS, tracking=True).solve(90, mpc_inputs(net_load_kw, plan_kw))
    assert trajectory.power_kw == pytest.approx([80, 80, 50, -60], abs=0.01)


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
    price = np.repeat([0.1, 0.4], 6)
    problem = FlywheelProblem(
        hours=0.25, flywheel=flywheel, energy_kwh=100, price=price, loss_price=price, direction=np.zeros(12)
    )
    rho = np.full((1, 12), 1e-3)
    target_kw = np.repeat([[900.0, 0]], 6, axis=1)
    signal = Signal(target_kw=target_kw, target_kvar=np.zeros((1, 12)), rho_p=rho, rho_q=rho)
    relaxed = ProximalSolver(problem, method)(signal)
    exact = ProximalSolver(problem.tightened(relaxed), method)(signal)
    assert relaxed.loose.all()
    assert exact.energy_kwh[0] == pytest.approx(replayed_kwh(flywheel, 100, exact.p_kw[0], 0.25), abs=0.05)
    assert exact.energy_kwh.max() == pytest.approx(185, abs=0.05)


def test_a_nearly_empty_flywheel_spreads_its_energy_evenly_over_a_lasting_overload():
    """Only an even spread minimises the peak violation."""
    flywheel = Flywheel(15, 5, 0.075, 0.075, 0.2, 0.2)
    hours = 1 / 24
    rng = np.random.default_rng(0)
    mpc = LexicographicMpc(flywheel, hours, 24, tracking=False)
    for _ in range(60):
        ones = np.ones(rng.integers(2, 25))
        energy_kwh = rng.uniform(0, 0.4)
        inputs = MpcInputs(
            net_load_kw=rng.uniform(12, 22) * ones, lowest_kw=-250 * ones, highest_kw=10 * ones, reserve_kwh=2.25 * ones
        )
        trajectory = mpc.solve(energy_kwh, inputs)
        assert np.ptp(trajectory.power_kw) < 0.02
        assert trajectory.power_kw.max() < 1e-3
        assert trajectory.energy_kwh == pytest.approx(
            replayed_kwh(flywheel, energy_kwh, trajectory.power_kw, hours), abs=0.005
        )

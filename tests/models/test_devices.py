import numpy as np
import pytest
from scipy.integrate import solve_ivp

from dercosim.models.battery.ageing import Segments, life_lost
from dercosim.models.flywheel.model import Flywheel

PROTOTYPE = Flywheel(1.85, 6, 0.106, 0.223, 0.394, 0.419)


def test_cycle_life_matches_the_thesis():
    assert 100 * life_lost(np.array([0.2, 0.6]), 5.24e-4, 2.03) == pytest.approx([0.001997, 0.018577], abs=1e-6)


@pytest.mark.parametrize(("socs", "cost"), [([0.2, 0.8, 0.4, 0.8, 0.3], 209.87), ([0.8, 0.2, 0.8], 185.77)])
def test_segments_give_the_reference_wear(socs, cost):
    segments = Segments.of(1000, 1000, 5.24e-4, 2.03, 50)
    held_kwh, total = segments.fill(1000 * socs[0]), 0
    for change_kwh in 1000 * np.diff(socs):
        held_kwh, wear = segments.cycle(held_kwh, change_kwh)
        total += wear
    assert total == pytest.approx(cost, abs=0.005)


def test_the_prototype_flywheel_reaches_its_rating_at_the_reference_charge():
    assert PROTOTYPE.limit_kw(0) == pytest.approx(0.172)
    assert PROTOTYPE.limit_kw(0.877 * 1.85) < 6 == PROTOTYPE.limit_kw(0.879 * 1.85)


def test_chords_never_overstate_the_power():
    energy_kwh, (intercepts_kw, slopes) = np.linspace(0, 1.85, 500), PROTOTYPE.chords()
    chords_kw = np.minimum((intercepts_kw + np.outer(energy_kwh, slopes)).min(axis=1), 6)
    short_kw = [PROTOTYPE.limit_kw(energy) for energy in energy_kwh] - chords_kw
    assert -1e-12 < short_kw.min() < short_kw.max() < 0.15


@pytest.mark.parametrize(("power_kw", "b", "c"), [(2.0, 0.106, 0.394), (-1.5, 0.223, 0.419), (0.0, 0.223, 0.419)])
def test_a_flywheel_step_integrates_the_loss_planes(power_kw, b, c):
    path = solve_ivp(lambda _, energy: power_kw - b * abs(power_kw) - c * energy, (0, 0.3), [1.0], rtol=1e-10)
    assert PROTOTYPE.after_kwh(1.0, power_kw, 0.3) == pytest.approx(path.y[0, -1], abs=1e-6)


def test_the_flywheels_primary_controller_keeps_its_range():
    energy_kwh, reached = 0.5, []
    for wanted_kw in np.random.default_rng(0).normal(0, 8, 60).repeat(25):
        power_kw = PROTOTYPE.clip_kw(wanted_kw, energy_kwh, 0.02)
        assert abs(power_kw) <= min(abs(wanted_kw), PROTOTYPE.limit_kw(energy_kwh))
        reached.append(energy_kwh := PROTOTYPE.after_kwh(energy_kwh, power_kw, 0.02))
    assert (min(reached), max(reached)) == pytest.approx((0, 1.85), abs=1e-12)

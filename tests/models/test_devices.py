"""Battery wear and the flywheel, against reference values.

"The thesis" is L. Tziovani, Optimization and Management of Distributed Energy Resources in Power Systems, doctoral
dissertation, University of Cyprus, 2023.
"""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from dercosim.models.battery.ageing import Segments, life_lost
from dercosim.models.flywheel.model import Flywheel

# γ1 and γ2 of the stress function Φ(depth) = γ1·depth^γ2 (eq. 6.9), as in the simulations of the thesis's chapter 6.
FACTOR = 5.24e-4
EXPONENT = 2.03

# The thesis's laboratory flywheel (section 5.6), with the loss coefficients of its Table 5.3.
PROTOTYPE = Flywheel(
    capacity_kwh=1.85,
    power_kw=6,
    charge_loss=0.106,
    discharge_loss=0.223,
    charge_standby_per_h=0.394,
    discharge_standby_per_h=0.419,
)


def test_cycle_life_matches_the_thesis():
    """Section 6.2.2 gives 0.002% for a cycle of depth 20%, and 0.019% for one of 60%.

    The longer figures are not published. They are eq. 6.9 worked out: 0.0524%·0.2^2.03 and 0.0524%·0.6^2.03.
    """
    percent = 100 * life_lost(np.array([0.2, 0.6]), FACTOR, EXPONENT)
    assert percent.round(3) == pytest.approx([0.002, 0.019])
    assert percent == pytest.approx([0.001997, 0.018577], abs=1e-6)


@pytest.mark.parametrize(
    ("socs", "cost"),
    [
        ([0.2, 0.8, 0.4, 0.8, 0.3], 209.87),  # 10⁶·(Φ(0.4) + Φ(0.5)); the path has the depths of the thesis's Fig. 6.2
        ([0.8, 0.2, 0.8], 185.77),  # 10⁶·Φ(0.6), which is also the rainflow cost of this closed cycle
    ],
)
def test_segments_give_the_reference_wear(socs, cost):
    """The costs are not published, but worked out from eq. 6.9 for a battery whose replacement costs 10⁶.

    Only discharging has a price. Each discharge here empties whole segments from the cheapest on, so their prices
    add up to 10⁶·Φ(depth).
    """
    segments = Segments.of(capacity_kwh=1000, replacement_per_kwh=1000, factor=FACTOR, exponent=EXPONENT, count=50)
    held_kwh = segments.fill(1000 * socs[0])
    total = 0
    for change_kwh in 1000 * np.diff(socs):
        held_kwh, wear = segments.cycle(held_kwh, change_kwh)
        total += wear
    assert total == pytest.approx(cost, abs=0.005)


def test_the_prototype_flywheel_reaches_its_rating_at_the_reference_charge():
    """Eq. 5.4e and Table 5.3 of the thesis give the limit 0.172 + 0.622·√SoC kW.

    The state of charge is read in percent, as in kWh the limit would peak at 1.02 kW. The limit then reaches the
    rating at ((6 − 0.172)/0.622)² = 87.8%, a figure that is worked out and not published.
    """
    assert PROTOTYPE.limit_kw(0) == pytest.approx(0.172)
    assert PROTOTYPE.limit_kw(0.877 * 1.85) < 6
    assert PROTOTYPE.limit_kw(0.879 * 1.85) == 6


def test_chords_never_overstate_the_power():
    """The first of the ten chords is the worst. It falls short by a quarter of its rise: (6 − 0.172)/40 = 0.146 kW."""
    energy_kwh = np.linspace(0, 1.85, 500)
    intercepts_kw, slopes = PROTOTYPE.chords()
    chords_kw = np.minimum((intercepts_kw + np.outer(energy_kwh, slopes)).min(axis=1), 6)
    short_kw = [PROTOTYPE.limit_kw(energy) for energy in energy_kwh] - chords_kw
    assert -1e-12 < short_kw.min() < short_kw.max() < 0.15


@pytest.mark.parametrize(("power_kw", "b", "c"), [(2.0, 0.106, 0.394), (-1.5, 0.223, 0.419), (0.0, 0.223, 0.419)])
def test_a_flywheel_step_integrates_the_loss_planes(power_kw, b, c):
    """The reference is SciPy's integral of the thesis's eqs. 5.4b and 5.4c, with b and c from its Table 5.3."""
    path = solve_ivp(lambda _, energy: power_kw - b * abs(power_kw) - c * energy, (0, 0.3), [1.0], rtol=1e-10)
    assert PROTOTYPE.after_kwh(1.0, power_kw, 0.3) == pytest.approx(path.y[0, -1], abs=1e-6)


def test_the_flywheels_primary_controller_keeps_its_range():
    energy_kwh = 0.5
    reached = []
    for wanted_kw in np.random.default_rng(0).normal(0, 8, 60).repeat(25):
        power_kw = PROTOTYPE.clip_kw(wanted_kw, energy_kwh, 0.02)
        assert abs(power_kw) <= min(abs(wanted_kw), PROTOTYPE.limit_kw(energy_kwh))
        energy_kwh = PROTOTYPE.after_kwh(energy_kwh, power_kw, 0.02)
        reached.append(energy_kwh)
    assert (min(reached), max(reached)) == pytest.approx((0, 1.85), abs=1e-12)

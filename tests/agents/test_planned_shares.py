"""A plan holds only a charging site's total power, and the site must still serve each vehicle. Data are synthetic."""

import datetime as dt

import numpy as np
import pytest

import dercosim as dc

from support.premises import alone


def with_cars(price, visits, **keys):
    cars = dc.Agent(name="cars", kind="vehicles", behind="home", parameters={"visits": visits, "efficiency": 0.9})
    return alone(price, None, load=0, **keys).model_copy(update={"agents": [cars]})


def test_a_car_that_leaves_early_is_served_although_the_other_has_less_time_to_spare():
    """The fuse carries 2 kWh in the cheapest hour, and the early car needs them. The late one can wait."""
    early = {"arrive": dt.time(0), "depart": dt.time(3), "energy_kwh": 1.8, "power_kw": 10}
    late = {"arrive": dt.time(0), "depart": dt.time(7), "energy_kwh": 9, "power_kw": 2}
    result = dc.plan(with_cars([0.1, 0.9, 0.2, 0.2, 0.2, 0.2, 0.2], [early, late], import_limit_kw=2))
    assert result.summary["shortfall_kwh"] < 1e-6
    assert result.summary["total_cost"] == pytest.approx(2 * 0.1 + 10 * 0.2, abs=1e-4)


@pytest.mark.parametrize("seed", range(40))
@pytest.mark.slow_after(4)
def test_no_car_is_left_short_by_a_plan_that_could_serve_all(seed):
    """The fuse carries all cars at once at the even power that fills each."""
    rng = np.random.default_rng(seed)
    visits = []
    even_kw = rng.uniform(1, 3, rng.integers(2, 5))
    for power_kw in even_kw:
        arrive, depart = int(rng.integers(0, 4)), int(rng.integers(5, 12))
        visit = {"arrive": dt.time(arrive), "depart": dt.time(depart), "power_kw": rng.choice([3.7, 11])}
        back = {"discharge_kw": 3, "below_kwh": 4} if seed % 3 == 0 else {}
        visits.append(visit | back | {"energy_kwh": 0.9 * power_kw * (depart - arrive)})
    result = dc.plan(with_cars(rng.uniform(0.05, 0.4, 12), visits, import_limit_kw=even_kw.sum()))
    assert result.summary["shortfall_kwh"] < 1e-6

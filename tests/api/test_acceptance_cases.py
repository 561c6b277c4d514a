import runpy

import pytest

import dercosim as dc

GAPS = dict.fromkeys(["industrial-15", "congested-13", "village-118", "autumn-13"], 0.001)
GAPS |= dict.fromkeys(["negative-39", "holiday-15"], 0.005)
RUNS = [("plan", case) for case in GAPS] + [("run", "congested-13"), ("run", "autumn-13")]
QUICK = [("plan", "congested-13", "admm"), ("plan", "holiday-15", "admm"), ("plan", "industrial-15", "central")]


@pytest.mark.parametrize(
    ("command", "case", "kind"),
    [
        pytest.param(*run, kind, marks=() if (*run, kind) in QUICK else pytest.mark.slow)
        for run in RUNS
        for kind in ("admm", "central")
    ],
)
def test_the_referee_finds_no_fault(shared, command, case, kind, tmp_path):
    folder = shared / "cases" / case
    result = getattr(dc, command)(folder / "scenario.toml", tmp_path, settings={"coordinator.kind": kind})
    faults, _ = runpy.run_path(str(shared / "cases/referee.py"))["judge"](folder, tmp_path, GAPS[case])
    assert faults == []
    assert result.steps.converged.all()
    assert (result.steps.status == "optimal").all() == (GAPS[case] == 0.001)


HOME_RUNS = [("plan", "cars-99"), ("plan", "winter-118"), ("plan", "peak-41"), ("run", "peak-41")]


@pytest.mark.parametrize(
    ("command", "case", "kind"),
    [
        pytest.param(*run, kind, marks=() if (*run, kind) == ("plan", "peak-41", "admm") else pytest.mark.slow)
        for run in HOME_RUNS
        for kind in ("admm", "central")
    ],
)
def test_the_referee_finds_no_fault_in_electrified_homes(shared, command, case, kind, tmp_path):
    folder = shared / "homes" / case
    result = getattr(dc, command)(folder / "scenario.toml", tmp_path, settings={"coordinator.kind": kind})
    faults, _ = runpy.run_path(str(shared / "homes/referee.py"))["judge"](folder, tmp_path, 0.001)
    assert faults == []
    # Clarabel stops short of its full accuracy on the largest of these programmes, which `central` then says.
    assert set(result.steps.status) <= ({"optimal"} if kind == "admm" else {"optimal", "feasible"})


@pytest.mark.parametrize("kind", ["admm", "central", "none"])
def test_a_car_behind_the_main_fuse_is_served(shared, kind):
    """The load's 24 kWh and the car's 20 kWh cost 0.3 each."""
    result = dc.run(shared / "homes/small/ev-behind-main-fuse/scenario.toml", settings={"coordinator.kind": kind})
    assert result.totals.p_kw.max() <= 7 + 1e-6
    assert result.summary["shortfall_kwh"] == 0
    assert result.summary["total_cost"] == pytest.approx(13.2, abs=1e-4)


@pytest.mark.parametrize("kind", ["admm", "central", "none"])
def test_a_hybrid_inverter_lets_out_its_rating(shared, kind):
    result = dc.run(shared / "homes/small/hybrid-inverter/scenario.toml", settings={"coordinator.kind": kind})
    assert result.sites.p_kw.tolist() == pytest.approx([-5] * 24, abs=1e-4)

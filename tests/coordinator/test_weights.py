import numpy as np
import pytest

import dercosim as dc

from support.scenarios import flywheel, producer, village


@pytest.mark.parametrize("kind", ["admm", "central"])
@pytest.mark.slow_after(1)
def test_at_the_fair_weight_the_plants_show_equal_losses_of_gain(kind):
    fair, sites_first, grid_first = (
        dc.plan(
            "industrial", settings={"time.step": "2h", "coordinator.kind": kind, "coordinator.loss_weight": weight}
        ).summary
        for weight in ("fair", 0, 0.999)
    )
    lost = fair["bills"] - sites_first["bills"], fair["loss_cost"] - grid_first["loss_cost"]
    assert (fair["site_gain_loss"], fair["grid_gain_loss"]) == pytest.approx(lost, abs=0.02)
    assert lost[0] == pytest.approx(lost[1], abs=0.03)
    assert lost[0] > 0.1
    assert 0.6 < fair["loss_weight"] < 0.8


@pytest.mark.slow
def test_the_fair_weight_works_in_the_closed_loop_with_every_kind_of_site():
    scenario = village(step="2h", producers=[producer()], substations=[flywheel(mode="site")])
    settings = {
        "coordinator.loss_weight": "fair",
        "time.duration": "4h",
        "time.start": "2022-06-15T12:00:00",
        "time.horizon": "8h",
    }
    steps = dc.run(scenario, settings=settings | {"prosumers.at3.battery.planner": "quadratic"}).steps
    assert steps.converged.all()
    assert steps.loss_weight.between(0.01, 0.99).all()
    assert steps.site_gain_loss.to_numpy() == pytest.approx(steps.grid_gain_loss, rel=0.02)


@pytest.mark.parametrize("kind", ["admm", "central"])
@pytest.mark.slow_after(1)
def test_algorithm_3_finds_the_least_weight_with_tight_cones(kind):
    scenario = village(step="4h")
    settings = {"coordinator.kind": kind, "grid.v_max": 1.02}
    for site in scenario.prosumers:
        settings |= {f"prosumers.{site.name}.{device}.min_power_factor": 1 for device in ("pv", "battery")}
        settings[f"prosumers.{site.name}.load"] = 0

    def planned(weight, repair):
        return dc.plan(scenario, settings=settings | {"coordinator.loss_weight": weight, "coordinator.repair": repair})

    raised = planned(0.01, "weight")
    weight = raised.summary["loss_weight"]
    assert 0.05 < weight < 0.99
    assert "weight was raised" in raised.summary["warnings"][0]["what"]
    assert raised.summary["max_vm_pu"] < 1.0202
    assert planned(weight + 0.02, "weight").summary["loss_weight"] == weight + 0.02
    assert planned(weight - 0.04, "weight").summary["loss_weight"] == pytest.approx(weight, abs=0.02)


def test_the_industrial_feeder_has_the_reference_losses_and_voltages():
    peaks_kw = [35, 15, 17, 16, 20, 15, 18, 19, 20, 22, 30, 21, 18, 20, 25]
    for share, losses_kw, lowest_pu in (1, 16.388, 0.8070), (0.5, 3.441, 0.9187):
        settings = {"coordinator.kind": "none", "time.step": "1h", "time.horizon": "1h"}
        for k, kw in enumerate(peaks_kw, start=1):
            settings |= {f"prosumers.B{k}.load": share * kw, f"prosumers.B{k}.battery": None}
        summary = dc.plan("industrial", settings=settings).summary
        assert np.array([summary["losses_kwh"], 10 * summary["min_vm_pu"]]) == pytest.approx(
            [losses_kw, 10 * lowest_pu], abs=1e-3
        )

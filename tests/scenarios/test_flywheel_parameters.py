import numpy as np
import pandas as pd
import pytest

import dercosim as dc
from dercosim.models.flywheel.model import PRESETS, Flywheel
from dercosim.scenarios.builders.prepare import prepare
from dercosim.scenarios.loading.document import open_scenario

from support.scenarios import flywheel, village

TRUE = Flywheel(1.85, 6, *PRESETS["prototype"], empty_share=0.05, root_share=1.1)


def synthetic_log(orders_kw, noise=0.0):
    """A row every 5 s, with the state of charge rounded as a display would."""
    energy_kwh, rows, rng = 0.5, [], np.random.default_rng(0)
    for k, order_kw in enumerate(orders_kw):
        power_kw = TRUE.clip_kw(order_kw, energy_kwh, 5 / 3600)
        rows.append(
            (5 * k, order_kw, power_kw * (1 + noise * rng.normal()), round(100 * energy_kwh / 1.85, 1 if noise else 6))
        )
        energy_kwh = TRUE.after_kwh(energy_kwh, power_kw, 5 / 3600)
    return pd.DataFrame(rows, columns=["Time (s)", "Set-point (kW)", "Power (kW)", "SoC (%)"])


SWEEPS = np.repeat([2, -1, 4, -3, 6, -6, 1.5, -0.5, 6, 0, -2], [700, 500, 400, 300, 300, 200, 900, 500, 200, 300, 300])


def made(**keys):
    setup = prepare(
        *open_scenario(village(substations=[flywheel(**{"capacity_kwh": 1.85, "power_kw": 6} | keys)]), {}), once=True
    )
    return setup.substations[0].substation.flywheel, setup.notes


@pytest.mark.parametrize(("noise", "tolerance"), [(0, 1e-3), (0.02, 0.02)])
def test_a_log_gives_back_the_flywheel_that_made_it(tmp_path, noise, tolerance):
    synthetic_log(SWEEPS, noise).to_csv(tmp_path / "log.csv", index=False)
    found, notes = made(log={"file": tmp_path / "log.csv"})
    assert list(vars(found).values()) == pytest.approx(list(vars(TRUE).values()), abs=tolerance)
    assert sum("R² 0.9" in note or "R² 1.0" in note for note in notes) == 3


def test_a_log_with_stamps_and_no_set_points_keeps_the_prototypes_power_limit(tmp_path):
    log = synthetic_log(SWEEPS).drop(columns="Set-point (kW)")
    log.insert(0, "time", pd.Timestamp("2022-06-15", tz="UTC") + pd.to_timedelta(log.pop("Time (s)"), "s"))
    log.drop(range(1000, 1100)).to_csv(tmp_path / "log.csv", index=False, sep=";", decimal=",")
    found, notes = made(log={"file": tmp_path / "log.csv"})
    assert (found.discharge_loss, found.empty_share) == pytest.approx((0.223, 0.172 / 6), abs=1e-3)
    assert "no power limit" in notes[-1]


@pytest.mark.parametrize(
    ("change", "keys", "message"),
    [
        (lambda log: log[:700], {}, "too little discharging"),
        (lambda log: log.assign(**{"Power (kW)": -log["Power (kW)"]}), {}, "charging power must be positive"),
        (lambda log: log, {"capacity_kwh": 3}, "no flywheel has; check capacity_kwh"),
        (lambda log: log, {"power_kw": 1}, "far above power_kw"),
        (lambda log: synthetic_log(np.tile(np.repeat([2.0, -1.2], 60), 30), 0.02)[1800:], {}, "cannot tell the losses"),
    ],
)
def test_a_log_that_cannot_identify_it_is_refused_with_the_cause(tmp_path, change, keys, message):
    change(synthetic_log(SWEEPS)).to_csv(tmp_path / "log.csv", index=False)
    with pytest.raises(dc.InputError, match=f"wheel.log: .*{message}"):
        made(log={"file": tmp_path / "log.csv"}, **keys)


def test_a_data_sheet_gives_its_round_trip_and_standby_loss():
    found, _ = made(round_trip=0.85, standby_per_h=0.0)
    assert found.after_kwh(found.after_kwh(0, 1, 1), -0.85, 1) == pytest.approx(0, abs=1e-12)
    assert made(standby_per_h=0.1)[0].after_kwh(1, 0, 1) == pytest.approx(np.exp(-0.1))
    assert made(preset="prototype", charge_loss=0.2)[0] == Flywheel(1.85, 6, 0.2, 0.223, 0.394, 0.419)

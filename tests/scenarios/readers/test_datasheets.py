import numpy as np
import pytest

import dercosim as dc
from dercosim.scenarios.loading.errors import InvalidInput
from dercosim.scenarios.readers.datasheets.cells import read_cell
from dercosim.scenarios.readers.datasheets.converters import read_converter
from dercosim.scenarios.readers.datasheets.cycle_life import read_cycle_life

from support.premises import alone


def voltage(charge_ah, current_a):
    """A synthetic cell of 10 Ah."""
    return 3.4 + 0.05 * charge_ah + 2e-4 * charge_ah**3 + 0.01 * current_a


def cell_table(currents=(-10, -5, 5), points=12):
    rows = [f"{i},{q:.4f},{voltage(q, i):.5f}" for i in currents for q in np.linspace(0, 10, points)]
    return ["current_a,charge_ah,voltage_v", *rows]


def cell_log():
    rows = ["Time (min);Current (mA);Voltage (V)"]
    time_s = 0
    for current_a in 5, -10, 5, -5:
        for k in range(41):
            charge_ah = k / 4 if current_a > 0 else 10 - k / 4
            rows.append(
                f"{(time_s + k * 900 / abs(current_a)) / 60};{1000 * current_a};{voltage(charge_ah, current_a):.5f}"
            )
        time_s += 36_000 / abs(current_a)
    return rows


def with_line(rows, line, text):
    return [*rows[: line - 1], text, *rows[line:]]


EFFICIENCIES = [
    "Load (%),Efficiency (%)",
    *(f"{p},{100 * p / (p + 0.5 + 2e-4 * p * p):.5f}" for p in (5, 10, 20, 50, 75, 100)),
]
CYCLES = ["DoD (%),Cycles", "20,62500", "50,10000", "100,2500"]


@pytest.fixture
def saved(tmp_path):
    def save(rows):
        file = tmp_path / "table.csv"
        file.write_text("\n".join(rows) + "\n")
        return file

    return save


@pytest.mark.parametrize("rows", [cell_table(), cell_table((5, -10)), cell_log()])
def test_a_cell_is_recovered_from_its_tests(saved, rows):
    cell, (note,) = read_cell(dc.Cell(file=saved(rows)))
    assert (cell.capacity_ah, cell.min_c, cell.max_c) == pytest.approx((10, -1, 0.5))
    charges = np.linspace(0, 1, 9)
    assert cell.voltages(charges)(0.2) == pytest.approx(voltage(10 * charges, 2), abs=2e-3)
    assert "mV rms" in note


def test_a_converter_is_recovered_from_its_efficiencies(saved):
    converter, notes = read_converter(dc.Converter(file=saved(EFFICIENCIES)))
    power = np.linspace(-1, 1, 21)
    assert converter.loss(power) == pytest.approx(0.005 + 0.02 * power**2, abs=1e-6)
    assert "standby loss of 0.50% is extrapolated" in notes[1]


def test_a_long_noisy_table_is_smoothed(saved):
    power = np.linspace(0.02, 1, 400)
    rng = np.random.default_rng(0)
    efficiency = power / (power + 0.005 + 0.02 * power**2) + rng.normal(0, 0.002, 400)
    converter, _ = read_converter(
        dc.Converter(
            file=saved(["power_w,efficiency", *(f"{p},{e}" for p, e in zip(3e3 * power, efficiency, strict=True))])
        )
    )
    assert converter.loss(power) == pytest.approx(0.005 + 0.02 * power**2, abs=1.5e-3)


def test_a_cycle_life_table_sets_the_wear_and_reports_its_fit(saved):
    battery = {"cycle_life": {"file": saved(CYCLES)}, "min_soc": 0, "initial_soc": 0, "power_kw": 20}
    result = dc.plan(alone([0.1, 0.5], battery=battery))
    assert result.summary["life_used"]["max"] == pytest.approx(1 / 2500, rel=1e-3)
    assert "0.0004·depth^2 of its life a cycle fits the table within 0.0%" in result.summary["notes"][0]


@pytest.mark.parametrize(
    ("key", "rows", "message"),
    [
        ("cell", cell_table(points=4), "line 2: the test at -10 A is too short"),
        ("cell", cell_table((-10, -5)), "need a charge and a discharge"),
        ("cell", with_line(cell_table(), 5, "-10,0.5,3.4"), "line 5: the charge is out of order"),
        ("cell", with_line(cell_table(), 6, "-10,3.6,3.1"), "line 6: the voltage falls"),
        ("cell", with_line(cell_table(), 7, "-10,4.5,36"), "line 7: no cell has that voltage"),
        ("cell", with_line(cell_table(), 1, "current_a,charge_ah,voltage_mv"), "line 2: .* without a thousands mark"),
        ("cell", with_line(cell_table(), 8, "-10,#DIV/0!,3.6"), "line 8: .* or remove the row"),
        ("cell", with_line(cell_table(), 8, "-10,n/a,3.6"), "line 8: .* is not a number"),
        ("cell", [row.replace("-10,", "20,").replace("-5,", "-20,") for row in cell_table()], "unphysical"),
        ("cell", with_line(cell_log(), 9, "1;5000;3.6"), "line 9: the time goes back"),
        ("cell", ["time,amps,volts", "1,2,3"], r"no column such as Current \(A\)"),
        ("cell", cell_table()[:1], "no rows|too short|no table"),
        ("converter", EFFICIENCIES[:2] + EFFICIENCIES[-1:], "line 3: the table is too short"),
        ("converter", EFFICIENCIES[:-1], "up to the rating"),
        ("converter", with_line(EFFICIENCIES, 6, "30,97"), "line 6: the power is out of order"),
        ("converter", with_line(EFFICIENCIES, 4, "20,101"), "line 4: an efficiency must be"),
        ("converter", with_line(EFFICIENCIES, 4, "20,50"), "the losses jump"),
        ("cycle_life", CYCLES[:3], "line 3: the table is too short"),
        ("cycle_life", with_line(CYCLES, 3, "10,10000"), "line 3: the depth is out of order"),
        ("cycle_life", with_line(CYCLES, 4, "100,20000"), "line 4: deeper cycles must give fewer"),
        ("cycle_life", with_line(CYCLES, 4, "120,2500"), "line 4: a depth must be"),
    ],
)
def test_a_bad_table_is_refused_with_its_row_and_reason(saved, key, rows, message):
    with pytest.raises(dc.InputError, match=f"home.battery.{key}: .*table.csv.*({message})"):
        dc.check(alone([0.1, 0.2], battery={"plant": "cell", key: {"file": saved(rows)}}))


def test_a_capacity_beyond_the_tests_is_refused(saved):
    with pytest.raises(InvalidInput, match="more than the 10 Ah"):
        read_cell(dc.Cell(file=saved(cell_table()), capacity_ah=12))


def test_the_leaf_cell_has_its_published_capacity_and_mean_voltage(shared):
    cell, (note,) = read_cell(dc.Cell(file=sorted(shared.glob("data/battery/*/cell-discharge-bitrode-*.csv"))))
    assert (cell.capacity_ah, cell.mean_v) == (pytest.approx(30.3, abs=0.1), pytest.approx(3.9, abs=0.04))
    assert "-91.8, -61.2, -30.6, 15.3 A" in note


@pytest.mark.parametrize(
    ("file", "name", "share", "efficiency"),
    [
        ("refSMA_Central_2750.OND", None, 0.5, 1374999.5 / 1398921),
        ("inverter_fit_snl_meas.csv", None, 0.5, 0.974472),
        ("sam-library-cec-inverters-2019-03-05.csv", "ABB: MICRO-0.25-I-OUTD-US-208 [208V]", 1.0, 250 / 259.588593),
    ],
)
def test_real_inverter_files(shared, file, name, share, efficiency):
    converter, _ = read_converter(dc.Converter(file=shared / "data/inverter" / file, name=name))
    assert share / (share + converter.loss(np.array(share))) == pytest.approx(efficiency, abs=1e-3)


def test_a_thousands_mark_in_a_cycle_life_table_is_never_read_as_decimals(tmp_path):
    file = tmp_path / "life.csv"
    file.write_text('DoD (%),Cycles\n20,"30,000"\n50,"9,000"\n80,"4,500"\n')
    assert read_cycle_life(file)[1].tolist() == [30_000, 9000, 4500]
    file.write_text("DoD (%);Cycles\n20;30.000\n50;9.000\n80;4.500\n")
    with pytest.raises(InvalidInput, match="line 2: the mark may stand for thousands"):
        read_cycle_life(file)

"""The studies of the coordinators and of the channel."""

import pandas as pd
import pytest

import dercosim as dc


def test_the_study_of_lossy_links():
    settings = {"losses": [0.2, 1], "delays_s": [4000], "closed_loop": False}
    table = dc.study("lossy-links", settings=settings).table.set_index("case")
    assert table.violation_steps.gt(0).tolist() == table.unconverged_steps.gt(0).tolist() == [False, False, True, True]
    assert abs(table.extra_cost["20% lost"]) < 0.1


@pytest.mark.slow
def test_the_study_of_coordinators():
    table = dc.study("coordinators", settings={"scenarios": ["congested"]}).table
    assert table.violation_steps.gt(0).tolist() == table.messages.eq(0).tolist() == [True] * 3 + [False] * 4
    assert table.net_cost[3:].is_monotonic_decreasing


def test_a_scenarios_name_stays_text_in_a_studys_table_and_plot(tmp_path):
    file = tmp_path / "=1+$x^$.toml"
    file.write_text(
        'time = { start = 2022-06-15, step = "6h" }\nmarket.day_ahead = 0.1\nprosumers = [{ name = "a", load = 1 }]'
    )
    dc.study("coordinators", tmp_path / "out", settings={"scenarios": [str(file)], "kinds": ["none"]})
    assert pd.read_csv(tmp_path / "out/table.csv").case.tolist() == ["'=1+$x^$, none"]

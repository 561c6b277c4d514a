import re
import tomllib
from pathlib import Path

import pytest

import dercosim as dc
from dercosim.scenarios.fields import Table

from support.scenarios import flywheel, producer, village

ROOT = Path(__file__).parents[2]


def text(page):
    return (ROOT / page).read_text(encoding="utf-8")


def blocks(page, language):
    return re.findall(f"```{language}\n(.*?)```", text(page), re.DOTALL)


@pytest.mark.parametrize("page", ["README.md", "docs/scenario.md"])
def test_the_python_examples_run(page, capsys):
    (example,) = blocks(page, "python")
    exec(example, {})
    assert "bill" in capsys.readouterr().out


def test_the_example_scenario_fits_the_schema():
    (example,) = blocks("docs/scenario.md", "toml")
    assert dc.Scenario.model_validate(tomllib.loads(example)).prosumers[0].battery.power_kw == 20


def test_every_key_is_described():
    tables = (getattr(dc, name) for name in dc.__all__)
    keys = {
        key for table in tables if isinstance(table, type) and issubclass(table, Table) for key in table.model_fields
    }
    manual = "".join(map(text, ROOT.glob("docs/*.md")))
    assert keys - set(re.findall(r"[`.\[](\w+)(?=[`.\]])", manual)) == set()


def test_every_column_is_described():
    result = dc.plan(village(producers=[producer()], substations=[flywheel()]), settings={"time.horizon": "2h"})
    rows = re.findall(r"^\| `(\w+)` \|[^|]+\| (`.*`) \|$", text("docs/results.md"), re.MULTILINE)
    described = {table: ["time", *re.findall(r"\w+", columns)] for table, columns in rows}
    assert described == {name: list(table) for name, table in vars(result).items() if name != "summary"}

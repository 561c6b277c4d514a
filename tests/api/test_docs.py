import json
import re
import shlex
import tomllib
from pathlib import Path

import pandas as pd
import pytest
from jsonschema import Draft202012Validator

import dercosim as dc
from dercosim.cli import _parser, main
from dercosim.results.run_totals import LABELS
from dercosim.results.tables import COLUMNS
from dercosim.scenarios.loading.document import bundled
from dercosim.tools.schema import json_schema, markdown

from support.scenarios import flywheel, producer, village

ROOT = Path(__file__).parents[2]


def text(page):
    return (ROOT / page).read_text(encoding="utf-8")


def blocks(page, language):
    return re.findall(f"```{language}\n(.*?)```", text(page), re.DOTALL)


PAGES = ["README.md", *(f"docs/{page.name}" for page in sorted(ROOT.glob("docs/*.md")))]


PRINTED = {
    "README.md": r"Grid limits +kept.*1 optimal.*prosumer +-\d+\.\d+",
    "docs/extending.md": r"^It keeps the contract\.\n$",
    "docs/mosaik.md": r"^-?\d+\.\d+\n$",
    # The battery charges at 0.1 and discharges at 0.4, where it delivers 96% of the 1 kWh above its target.
    "docs/scenario.md": r"00:00:00\+00:00 +1\.0\d* +0\.20?\d*\n.*03:00:00\+00:00 +-0\.96\d* +0\.016\d*\n$",
}


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python") and "tutorial" not in page])
def test_the_python_examples_run(page, capsys, monkeypatch):
    monkeypatch.chdir(ROOT)
    (example,) = blocks(page, "python")
    exec(example, {})
    assert re.search(PRINTED[page], capsys.readouterr().out, re.DOTALL)


@pytest.mark.slow
def test_the_tutorial_works_as_it_says(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, content in re.findall(r"`(\w+\.\w+)`:\n\n```\w+\n(.*?)```", text(page := "docs/tutorial.md"), re.DOTALL):
        Path(name).write_text(content)
    for command in "".join(blocks(page, "sh")).splitlines():
        assert main(shlex.split(command)[1:]) == 0
    exec(*blocks(page, "python"), {})
    runs = pd.read_csv("compared/runs.csv").groupby("case", sort=False).mean(numeric_only=True)
    assert runs.violation_steps["local"] > 3 > runs.violation_steps["admm"] > runs.violation_steps["droop"] == 0
    assert runs.total_cost["local"] < runs.total_cost["admm"] < 1.5 * runs.total_cost["droop"]


def test_the_commands_in_the_manual_parse():
    lines = (line for page in PAGES for block in blocks(page, "sh") for line in block.replace("\\\n", "").splitlines())
    commands = [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("dercosim ")]
    assert {_parser().parse_args(command).command for command in commands} >= {"run", "compare", "sweep", "scale"}


def test_the_example_scenario_fits_the_keys_and_the_json_schema():
    document = tomllib.loads("\n".join(blocks("docs/scenario.md", "toml") + blocks("docs/mosaik.md", "toml")))
    assert dc.Scenario.model_validate(document).prosumers[0].battery.power_kw == 20
    validator = Draft202012Validator(json.loads(json.dumps(json_schema())))
    documents = [
        document,
        *(tomllib.loads(file.read_text()) for file in [*bundled().values(), *ROOT.glob("examples/*.toml")]),
    ]
    for each in (documents := json.loads(json.dumps(documents, default=str))):
        validator.validate(each)
    for wrong in {"channel": {"loss": 2}}, {"chanel": {}}, {"record": {"checkpoint": "soon"}}:
        assert not validator.is_valid(documents[0] | wrong)


def test_the_reference_is_what_the_keys_say():
    assert text("docs/reference.md") == markdown() + "\n"


@pytest.mark.parametrize("page", PAGES)
def test_every_link_leads_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text(page)):
        file = (ROOT / page).parent / target if target else ROOT / page
        assert file.exists()
        if anchor:
            headings = re.findall("^#+ (.*)", text(file), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_every_column_is_described():
    result = dc.plan(village(producers=[producer()], substations=[flywheel()]), settings={"time.horizon": "2h"})
    rows = re.findall(r"^\| `(\w+)` \|[^|]+\| (`.*`) \|$", text("docs/results.md"), re.MULTILINE)
    described = {table: ["time"] * (table != "accounts") + re.findall(r"\w+", columns) for table, columns in rows}
    assert described == {name: list(table) for name, table in vars(result).items() if name != "summary"}
    assert all(set(described[table]) - LABELS == set(columns) for table, columns in COLUMNS.items())

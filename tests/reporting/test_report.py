import base64
import io
import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest

import dercosim as dc
from dercosim.cli import main
from dercosim.reporting.charts import over_time

from support.scenarios import START, flywheel, household, producer, village

HOSTILE = "=1+1</script><img src=x onerror=console.error(1)><b>"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("result")
    scenario = village(step="2h", producers=[producer(name=HOSTILE)], substations=[flywheel()])
    dc.run(
        scenario, folder, settings={"time.duration": "4h", "time.horizon": "4h", "time.start": "2022-06-15T12:00:00"}
    )
    return folder


def answers(folder):
    return re.findall("<strong>(.*?)</strong>", (folder / "report.html").read_text(encoding="utf-8"))[:3]


def test_it_answers_the_three_questions_first(folder, tmp_path):
    assert answers(folder) == ["Yes", f"{dc.load(folder).summary['net_cost']:,.2f} EUR", "Yes"]
    result = dc.plan(village(), tmp_path, settings={"coordinator.max_rounds": 1})
    assert answers(tmp_path)[::2] == [
        f"No, in {result.summary['violations']['steps']} of 24 steps",
        "No, in 1 of 1 steps",
    ]
    dc.plan(household(), tmp_path, force=True, settings={"coordinator.kind": "none"})
    assert answers(tmp_path)[::2] == ["No grid", "Nothing was optimised"]


def test_the_command_writes_the_same_report_again(folder, tmp_path, capsys):
    first = (folder / "report.html").read_bytes()
    (folder / "report.html").unlink()
    assert main(["report", str(folder)]) == 0
    assert (folder / "report.html").read_bytes() == first
    assert main(["report", str(tmp_path)]) == 2
    assert "not a whole result folder" in capsys.readouterr().err


def test_users_names_stay_text_in_the_page_and_its_csv(folder):
    page = (folder / "report.html").read_text(encoding="utf-8")
    assert "<img src=x" not in page
    sites = pd.read_csv(io.BytesIO(base64.b64decode(re.search('data:text/csv;base64,([^"]+)', page)[1])))
    assert f"'{HOSTILE}" in sites.site.tolist()
    assert sites.bill.sum() == pytest.approx(dc.load(folder).summary["bills"])


def test_a_long_line_is_thinned_without_losing_its_peaks():
    line = pd.Series(
        np.random.default_rng(0).normal(size=100_000).round(3), pd.date_range(START, periods=100_000, freq="30s")
    )
    (trace,) = over_time("a", "kW", "UTC", {"a": line})["data"]
    assert (min(trace["y"]), max(trace["y"])) == (line.min(), line.max())
    assert len(trace["y"]) < 3100


@pytest.mark.skipif(not shutil.which("chromium"), reason="Chromium is not installed")
def test_a_browser_draws_every_chart_with_no_error_and_no_request(folder, tmp_path):
    page = drawn(folder, tmp_path, charts=12)
    assert re.search(r'type="range".*?<span>2022-06-15 1[24]:00 CEST', page)
    assert "&lt;img src=x" in re.search(r'<text class="gtitle"[^>]*>(=1[^<]*)', page)[1]


@pytest.mark.skipif(not shutil.which("chromium"), reason="Chromium is not installed")
def test_a_browser_draws_a_sweep_whose_cases_stay_text(tmp_path):
    dc.sweep(household(), tmp_path / "out", vary={"prosumers.0.name": [HOSTILE, "b"]}, seeds=2)
    assert "<img src=x" not in re.sub('data-unformatted="[^"]*"', "", drawn(tmp_path / "out", tmp_path, charts=6))
    assert pd.read_csv(tmp_path / "out/runs.csv")["prosumers.0.name"][0] == f"'{HOSTILE}"


def drawn(folder, tmp_path, charts):
    """The page's policy turns any request into a console error, and the browser can resolve no host."""
    flags = [
        "--headless",
        "--no-sandbox",
        "--disable-gpu",
        "--disable-background-networking",
        "--disable-component-update",
    ]
    flags += ["--host-resolver-rules=MAP * ~NOTFOUND", f"--user-data-dir={tmp_path}", "--enable-logging=stderr"]
    command = ["chromium", *flags, "--virtual-time-budget=5000", "--dump-dom", (folder / "report.html").as_uri()]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True)
    assert [line for line in done.stderr.splitlines() if "CONSOLE" in line] == []
    assert done.stdout.count('class="chart js-plotly-plot"') == done.stdout.count("<figure") >= charts
    return done.stdout

"""The region, Ray's workers, and long runs. Each is a whole command in a process of its own."""

import tempfile
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd
import tomli_w
from figures import Figure

from dercosim.experiments.process import ProcessResult, run_command
from dercosim.scenarios.builders.prepare import prepare
from dercosim.scenarios.loading.document import bundled, open_scenario
from dercosim.storage.folder import read_summary

CENTRAL_SLOWER = 30  # the target: how many times as long as ADMM the central programme takes
PAIRS = 3  # of plans on one worker and on two


def _plan_or_run(
    name: str, scenario: str | Path, settings: dict[str, Any] | None = None, cap_s: float = 3600
) -> tuple[ProcessResult, dict[str, Any]]:
    """Return how a command ended, and its summary with its table `steps` under "coordinations".

    The summary is empty if the command was stopped at the cap.
    """
    with tempfile.TemporaryDirectory() as out:
        process = _run_or_raise([name, str(scenario), "--out", out], settings or {}, cap_s)
        if process.status is None:
            return process, {}
        return process, read_summary(Path(out)) | {"coordinations": pd.read_parquet(f"{out}/steps.parquet")}


def _run_or_raise(arguments: list[str], settings: dict[str, Any], cap_s: float) -> ProcessResult:
    process = run_command(arguments, settings, cap_s)
    if process.status:
        raise RuntimeError(process.message)
    return process


def _plan_figures(name: str, scenario: str | Path) -> Iterator[Figure]:
    """Measure one plan's time, memory and limits, and its gap in a second plan that is audited."""
    process, summary = _plan_or_run("plan", scenario)
    yield Figure(f"{name}: coordination, s", summary["coordination_seconds"], at_most=45)
    yield Figure("  whole command, s", process.seconds)
    yield Figure("  GB", process.peak_gb, at_most=3)
    yield Figure("  rounds", summary["iterations"]["total"])
    yield Figure("  voltage outside its band, p.u.", summary["violations"]["voltage_pu"], at_most=2e-4)
    yield Figure("  peak loading, %", summary["peak_loading_percent"], at_most=100.5)
    _, audited = _plan_or_run("plan", scenario, {"audit.method": "bound"})
    yield Figure("  above a lower bound, % of turnover", 100 * audited["audit"]["max_gap"], at_most=0.1)


def region() -> Iterator[Figure]:
    yield from _plan_figures("region", "region")


def _against_central(name: str, scenario: str | Path) -> Iterator[Figure]:
    """Time ADMM and `central`, which is stopped once it has had 30 times as long, so the ratio is a lower bound."""
    admm, admm_summary = _plan_or_run("plan", scenario)
    admm_s = admm_summary["coordination_seconds"]
    overhead_s = admm.seconds - admm_s
    cap_s = overhead_s + CENTRAL_SLOWER * admm_s + 5
    central, central_summary = _plan_or_run("plan", scenario, {"coordinator.kind": "central"}, cap_s)
    central_s = central_summary.get("coordination_seconds", central.seconds - overhead_s)
    yield Figure(f"{name} by admm, s", admm_s)
    yield Figure("by central, s" if central_summary else "by central, unfinished, s", central_s)
    yield Figure("  GB", central.peak_gb)
    yield Figure("  times ADMM", central_s / admm_s, at_least=CENTRAL_SLOWER)


def region_central() -> Iterator[Figure]:
    yield from _against_central("region", "region")


@contextmanager
def _listed_region() -> Iterator[Path]:
    """Yield a scenario file of the region in which each site is written out, in place of the fleet's rule."""
    scenario, issues = open_scenario("region", {})
    setup = prepare(scenario, issues, once=True)
    loads = setup.grids.read[0].file.net.load
    prosumers = []
    for site in setup.retail:
        load = loads.loc[int(site.name.removeprefix("load"))]
        profile = {"simbench": f"{load.profile}_pload", "scale": 1e3 * load.p_mw}
        prosumer = {"name": site.name, "bus": site.bus, "load": profile, "power_factor": 0.97}
        if site.pv_kva:
            power = {"simbench": f"PV{1 + site.node % 8}", "scale": site.pv_kva}
            prosumer["pv"] = {"power": power, "inverter_kva": site.pv_kva}
        if site.battery:
            battery_keys = "capacity_kwh", "power_kw", "initial_soc", "wear_per_kwh"
            prosumer["battery"] = {key: getattr(site.battery, key) for key in battery_keys}
        prosumers.append(prosumer)
    document = tomllib.loads(bundled()["region"].read_text())
    del document["fleet"]
    document["prosumers"] = prosumers
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "listed.toml")
        file.write_text(tomli_w.dumps(document))
        yield file


def listed() -> Iterator[Figure]:
    with _listed_region() as file:
        check = _run_or_raise(["check", str(file)], {}, cap_s=3600)
        yield Figure("loading the listed sites, s", check.seconds, at_most=20)
        yield from _plan_figures("listed", file)


def listed_central() -> Iterator[Figure]:
    with _listed_region() as file:
        yield from _against_central("listed", file)


def _plans_on_ray(scenario: str, settings: dict[str, Any]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return tables of plans on one worker and on two. They take turns, so that a drifting speed favours neither."""
    rows = []
    for count in (1, 2) * PAIRS:
        on_ray = settings | {"execution.backend": "ray", "execution.workers": count}
        process, summary = _plan_or_run("plan", scenario, on_ray)
        rows.append(summary | summary["seconds"] | summary["sites"] | {"gb": process.peak_gb})
    return pd.DataFrame(rows[::2]), pd.DataFrame(rows[1::2])


def _speedup(one_s: "pd.Series[float]", two_s: "pd.Series[float]", at_least: float) -> Iterator[Figure]:
    speedups = one_s / two_s
    yield Figure("  times faster on two: median", speedups.median(), at_least=at_least)
    yield Figure("  least", speedups.min())
    yield Figure("  most", speedups.max())


def workers() -> Iterator[Figure]:
    one, two = _plans_on_ray("region", {})
    yield Figure("region on one Ray worker, s", one.coordination_seconds.median())
    yield from _speedup(one.coordination_seconds, two.coordination_seconds, at_least=1.4)
    yield Figure("  GB on two", two.gb.max())
    yield Figure("  difference in cost", (one.total_cost - two.total_cost).abs().max(), at_most=1e-6)
    one, two = _plans_on_ray("congested", {"grid.copies": 16, "execution.solver": "clarabel"})
    yield Figure(f"{one.prosumer[0]} cvxpy agents on one worker, s", one.solve.median())
    yield from _speedup(one.solve, two.solve, at_least=1.7)


def ten_regions() -> Iterator[Figure]:
    small, one = _plan_or_run("plan", "region", {"grid.copies": 1})
    large, ten = _plan_or_run("plan", "region", {"grid.copies": 10})
    yield Figure(f"{sum(ten['sites'].values()):,} sites: coordination, s", ten["coordination_seconds"])
    yield Figure("  times one region", ten["coordination_seconds"] / one["coordination_seconds"], at_most=12)
    yield Figure("  rounds", ten["iterations"]["total"])
    yield Figure("  whole command, times one region", large.seconds / small.seconds, at_most=12)
    yield Figure("  GB", large.peak_gb)
    yield Figure("  times one region", large.peak_gb / small.peak_gb, at_most=12)
    yield Figure("  steps with a limit broken", ten["violations"]["steps"], at_most=0)


def month() -> Iterator[Figure]:
    """Measure whether a run's memory and its time for each step stay flat over 30 days."""
    short, _ = _plan_or_run("run", "demo", {"time.duration": "3d"})
    long, summary = _plan_or_run("run", "demo", {"time.duration": "30d"})
    yield Figure("demo for 3 days, GB", short.peak_gb)
    yield Figure("for 30, as a share of that", long.peak_gb / short.peak_gb, at_most=1.2)
    yield Figure("  time for each step, as a share", long.seconds / short.seconds / 10, at_most=1.1)
    coordinations = summary["coordinations"]
    first = coordinations.head(len(coordinations) // 6)
    last = coordinations.tail(len(coordinations) // 6)
    yield Figure("  median rounds: last 5 days to first", last.iterations.median() / first.iterations.median())
    # The rounds follow the weather, so only coordinations with as many are compared.
    first_s = first.groupby("iterations").seconds.median()
    last_s = last.groupby("iterations").seconds.median()
    yield Figure("  time for as many rounds", (last_s / first_s).median(), at_most=1.1)

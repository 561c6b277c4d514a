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

from dercosim.experiments.process import Ended, measured
from dercosim.scenarios.builders.prepare import prepare
from dercosim.scenarios.loading.document import bundled, open_scenario
from dercosim.storage.folder import read_summary

SLOWER = 30
PAIRS = 3


def command(name: str, scenario: str | Path, cap_s: float = 3600, **settings: Any) -> tuple[Ended, dict[str, Any]]:
    """Its summary also holds the table of its coordinations."""
    with tempfile.TemporaryDirectory() as out:
        ended = measured([name, str(scenario), *(["--out", out] * (name != "check"))], settings, cap_s)
        if ended.status:
            raise RuntimeError(ended.message)
        if name == "check" or ended.status is None:
            return ended, {}
        return ended, read_summary(Path(out)) | {"each": pd.read_parquet(f"{out}/steps.parquet")}


def _planned(name: str, scenario: str | Path) -> Iterator[Figure]:
    ended, summary = command("plan", scenario)
    yield Figure(f"{name}: coordination, s", summary["coordination_seconds"], at_most=45)
    yield Figure("  whole command, s", ended.seconds)
    yield Figure("  GB", ended.peak_gb, at_most=3)
    yield Figure("  rounds", summary["iterations"]["total"])
    yield Figure("  voltage outside its band, p.u.", summary["violations"]["voltage_pu"], at_most=2e-4)
    yield Figure("  peak loading, %", summary["peak_loading_percent"], at_most=100.5)
    audit = command("plan", scenario, **{"audit.method": "bound"})[1]["audit"]
    yield Figure("  above a lower bound, % of turnover", 100 * audit["max_gap"], at_most=0.1)


def region() -> Iterator[Figure]:
    yield from _planned("region", "region")


def _against_central(name: str, scenario: str | Path) -> Iterator[Figure]:
    """`central` is stopped once it has had 30 times as long, so the ratio is a lower bound."""
    ended, summary = command("plan", scenario)
    around_s = ended.seconds - (admm_s := summary["coordination_seconds"])
    capped, summary = command("plan", scenario, around_s + SLOWER * admm_s + 5, **{"coordinator.kind": "central"})
    yield Figure(f"{name} by admm, s", admm_s)
    yield Figure(
        f"by central{'' if summary else ', unfinished'}, s",
        central_s := summary.get("coordination_seconds", capped.seconds - around_s),
    )
    yield Figure("  GB", capped.peak_gb)
    yield Figure("  times ADMM", central_s / admm_s, at_least=SLOWER)


def region_central() -> Iterator[Figure]:
    yield from _against_central("region", "region")


@contextmanager
def _listed() -> Iterator[Path]:
    """The region with each of its sites written out."""
    setup, document = prepare(*open_scenario("region", {}), once=True), tomllib.loads(bundled()["region"].read_text())
    loads, prosumers = setup.grids.read[0].file.net.load, []
    for site in setup.retail:
        load = loads.loc[int(site.name.removeprefix("load"))]
        profile = {"simbench": f"{load.profile}_pload", "scale": 1e3 * load.p_mw}
        prosumers.append(own := {"name": site.name, "bus": site.bus, "load": profile, "power_factor": 0.97})
        if site.pv_kva:
            own["pv"] = {
                "power": {"simbench": f"PV{1 + site.node % 8}", "scale": site.pv_kva},
                "inverter_kva": site.pv_kva,
            }
        if site.battery:
            own["battery"] = {
                key: getattr(site.battery, key) for key in ("capacity_kwh", "power_kw", "initial_soc", "wear_per_kwh")
            }
    del document["fleet"]
    with tempfile.TemporaryDirectory() as folder:
        (file := Path(folder, "listed.toml")).write_text(tomli_w.dumps(document | {"prosumers": prosumers}))
        yield file


def listed() -> Iterator[Figure]:
    with _listed() as file:
        yield Figure("loading the listed sites, s", command("check", file)[0].seconds, at_most=20)
        yield from _planned("listed", file)


def listed_central() -> Iterator[Figure]:
    with _listed() as file:
        yield from _against_central("listed", file)


def _on_ray(scenario: str, **settings: Any) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Plans on one worker and on two, in turn, so that a machine whose speed drifts favours neither."""
    rows = []
    for count in (1, 2) * PAIRS:
        ended, summary = command(
            "plan", scenario, **settings, **{"execution.backend": "ray", "execution.workers": count}
        )
        rows.append(summary | summary["seconds"] | summary["sites"] | {"gb": ended.peak_gb})
    return pd.DataFrame(rows[::2]), pd.DataFrame(rows[1::2])


def _speedup(one_s: "pd.Series[float]", two_s: "pd.Series[float]", at_least: float) -> Iterator[Figure]:
    yield Figure("  times faster on two: median", (one_s / two_s).median(), at_least=at_least)
    yield Figure("  least", (one_s / two_s).min())
    yield Figure("  most", (one_s / two_s).max())


def workers() -> Iterator[Figure]:
    one, two = _on_ray("region")
    yield Figure("region on one Ray worker, s", one.coordination_seconds.median())
    yield from _speedup(one.coordination_seconds, two.coordination_seconds, at_least=1.4)
    yield Figure("  GB on two", two.gb.max())
    yield Figure("  difference in cost", (one.total_cost - two.total_cost).abs().max(), at_most=1e-6)
    one, two = _on_ray("congested", **{"grid.copies": 16, "execution.solver": "clarabel"})
    yield Figure(f"{one.prosumer[0]} cvxpy agents on one worker, s", one.solve.median())
    yield from _speedup(one.solve, two.solve, at_least=1.7)


def ten_regions() -> Iterator[Figure]:
    (small, one), (large, ten) = (command("plan", "region", **{"grid.copies": copies}) for copies in (1, 10))
    yield Figure(f"{sum(ten['sites'].values()):,} sites: coordination, s", ten["coordination_seconds"])
    yield Figure("  times one region", ten["coordination_seconds"] / one["coordination_seconds"], at_most=12)
    yield Figure("  rounds", ten["iterations"]["total"])
    yield Figure("  whole command, times one region", large.seconds / small.seconds, at_most=12)
    yield Figure("  GB", large.peak_gb)
    yield Figure("  times one region", large.peak_gb / small.peak_gb, at_most=12)
    yield Figure("  steps with a limit broken", ten["violations"]["steps"], at_most=0)


def month() -> Iterator[Figure]:
    (short, _), (long, summary) = (command("run", "demo", **{"time.duration": days}) for days in ("3d", "30d"))
    yield Figure("demo for 3 days, GB", short.peak_gb)
    yield Figure("for 30, as a share of that", long.peak_gb / short.peak_gb, at_most=1.2)
    yield Figure("  time for each step, as a share", long.seconds / short.seconds / 10, at_most=1.1)
    # The rounds follow the weather, so only coordinations with as many are compared.
    each = summary["each"]
    parts = each.head(len(each) // 6), each.tail(len(each) // 6)
    first, last = (part.groupby("iterations").seconds.median() for part in parts)
    yield Figure("  median rounds: last 5 days to first", parts[1].iterations.median() / parts[0].iterations.median())
    yield Figure("  time for as many rounds", (last / first).median(), at_most=1.1)

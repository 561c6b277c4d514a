"""What cars, heat pumps and limits at the meter cost in time. Each figure is a ratio within one run."""

import os
import statistics
import time
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

from figures import Figure

import dercosim
from dercosim.coordinator.execution.executor import Executor

REPEATS = 5
ONE_WORKER = {"execution.backend": "local", "execution.workers": 1}


def _shared_case(name: str) -> Path:
    return Path(os.environ["DERCOSIM_SHARED"], name, "scenario.toml")


def _coordination_s(scenario: str | Path, settings: dict[str, Any], repeats: int = REPEATS) -> float:
    """Return the median time of one coordination."""
    plans = (dercosim.plan(scenario, settings=settings) for _ in range(repeats))
    return statistics.median(plan.summary["coordination_seconds"] for plan in plans)


def homes_central() -> Iterator[Figure]:
    """Time ADMM and the central programme on villages with cars and heat pumps."""
    for name in "cars-99", "winter-118":
        case = _shared_case(f"homes/{name}")
        admm_s = _coordination_s(case, {"coordinator.kind": "admm"})
        central_s = _coordination_s(case, {"coordinator.kind": "central"}, repeats=3)
        yield Figure(f"{name} by admm, s", admm_s)
        yield Figure("  by central, s", central_s)
        yield Figure("  times ADMM", central_s / admm_s, at_least=20)


def _round_s(settings: dict[str, Any]) -> float:
    """Return the kernel's time for one meter and round, over the signals of a cold ADMM run of `winter`."""
    with (
        mock.patch.object(Executor, "pose", autospec=True, side_effect=Executor.pose) as posed,
        mock.patch.object(Executor, "answer", autospec=True, side_effect=Executor.answer) as asked,
    ):
        dercosim.plan("winter", settings=settings | ONE_WORKER)
    (problem,) = posed.call_args.args[1]
    signals = [signal for call in asked.call_args_list if (signal := call.args[1].whole())]
    runs_s = []
    for _ in range(REPEATS):
        solve = problem.kernel()
        started_s = time.thread_time()
        for signal in signals:
            solve(signal)
        runs_s.append(time.thread_time() - started_s)
    return statistics.median(runs_s) / len(signals) / len(problem.meter.owners)


def every_device() -> Iterator[Figure]:
    """Time homes with PV and a battery, and the same homes with a car, a heat pump, a tank and both limits as well."""
    pv_battery = {"fleet.pv.share": 1, "fleet.battery.share": 1}
    nothing_else = {"fleet.vehicles.share": 0, "fleet.heat_pumps.share": 0, "fleet.import_limit_kw": 1000}
    sites = dercosim.plan("winter").sites
    tanks = [
        {
            "name": f"{home}/tank",
            "kind": "water_heater",
            "behind": home,
            "parameters": {"power_kw": 2, "volume_l": 200},
            "series": {"draw_kw": {"07:00": 3, "08:00": 0, "19:00": 2, "21:00": 0}},
        }
        for home in sites.site[sites.kind == "prosumer"].unique()
    ]
    devices = {"fleet.vehicles.share": 1, "fleet.heat_pumps.share": 1, "agents": tanks}
    plain_s = _round_s(pv_battery | nothing_else)
    full_s = _round_s(pv_battery | devices)
    peak_fee_s = _round_s(pv_battery | devices | {"market.peak_fee_per_kw": 0.2})
    yield Figure("PV and battery, µs a home and round", 1e6 * plain_s)
    yield Figure("every device, µs a home and round", 1e6 * full_s)
    yield Figure("  times PV and battery", full_s / plain_s, at_most=10)
    yield Figure("  with a peak fee as well", peak_fee_s / plain_s)


def import_limits() -> Iterator[Figure]:
    """Time the village with an import limit of 40 kW at every site, and without."""
    case = _shared_case("cases/village-118")
    prosumers = tomllib.loads(case.read_text())["prosumers"]
    limited = {"prosumers": [prosumer | {"import_limit_kw": 40} for prosumer in prosumers]}
    free_s = _coordination_s(case, {})
    yield Figure("village-118, s", free_s)
    yield Figure("  times that with import limits", _coordination_s(case, limited) / free_s, at_most=1.5)


def region_homes() -> Iterator[Figure]:
    """Time one plan of the region with cars at 60% of its homes and heat pumps at 40%, and without."""
    plain_s = _coordination_s("region", {}, repeats=1)
    electrified_s = _coordination_s("region", {"fleet.vehicles.share": 0.6, "fleet.heat_pumps.share": 0.4}, repeats=1)
    yield Figure("region, s", plain_s)
    yield Figure("with cars and heat pumps, s", electrified_s)
    yield Figure("  times that without", electrified_s / plain_s, at_most=5)

"""Measure the speed targets: python benchmarks/run.py [NAME ...]

The names are demo, kernel, central, rounds, sca, planners, bid, backtest, fair, flywheel, meters, links,
homes_central, every_device, import_limits, region, region_homes, region_central, listed, listed_central, workers,
subfeeders, ten_regions and month. Those with `central` on a region, and `ten_regions`, need 12 GB.

It exits with 1 if a target is missed. Run it on an otherwise idle machine. Those in NEED_SHARED use the folder that
DERCOSIM_SHARED names, and are skipped without it.
"""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from unittest import mock

import numpy as np
from figures import Figure, seconds
from homes import every_device, homes_central, import_limits, region_homes
from planners import planners
from readers import meters
from scale import listed, listed_central, month, region, region_central, ten_regions, workers
from subfeeders import subfeeders
from thesis import backtest, bid, fair, flywheel

import dercosim

REPEATS = 5
SAMPLED_SITES = 12
NEED_SHARED = "central", "rounds", "backtest", "links", "homes_central", "import_limits"


def cases() -> list[Path]:
    """The scenario files of the acceptance cases."""
    return sorted(Path(os.environ["DERCOSIM_SHARED"]).glob("cases/*/scenario.toml"))


def demo() -> Iterator[Figure]:
    """Time the whole command and measure its memory, first with empty caches."""
    gb_per_unit = 1e-9 if sys.platform == "darwin" else 1.024e-6
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"DERCOSIM_CACHE": f"{folder}/simbench", "NUMBA_CACHE_DIR": f"{folder}/numba"}
        command = [sys.executable, "-m", "dercosim", "run", "--quiet", "--force", "--out", f"{folder}/out"]
        for name, most_s, most_gb in ("first", 180, np.inf), ("warm", 45, 1.5):
            started = time.perf_counter()
            with subprocess.Popen(command, env=environment, stdout=subprocess.DEVNULL) as run:
                _, status, usage = os.wait4(run.pid, 0)
            if status:
                sys.exit("the demo failed")
            yield Figure(f"demo, {name}, s", time.perf_counter() - started, at_most=most_s)
            yield Figure(f"demo, {name}, GB", usage.ru_maxrss * gb_per_unit, at_most=most_gb)
        warm_rounds = dercosim.load(f"{folder}/out").steps.iterations[1:]
    yield Figure("demo, warm rounds, median", warm_rounds.median(), at_most=20)
    yield Figure("demo, warm rounds, most", warm_rounds.max())


def kernel() -> Iterator[Figure]:
    """The solvers answer, on one core, the signals of a cold ADMM run: the demo with a battery at every site."""
    from dercosim.agents.optimisation.proximal import ProximalSolver
    from dercosim.coordinator.execution.executor import Executor

    settings = {"fleet.pv.share": 1, "fleet.battery.share": 1, "producers": [], "substations": []}
    with (
        mock.patch.object(Executor, "pose", autospec=True, side_effect=Executor.pose) as posed,
        mock.patch.object(Executor, "reply", autospec=True, side_effect=Executor.reply) as asked,
    ):
        dercosim.plan("demo", settings=settings)
    (problem,) = posed.call_args.args[1]
    signals = [call.args[1].whole() for call in asked.call_args_list]

    def by_kernel() -> None:
        solve = problem.kernel()
        for signal in signals:
            solve(signal)

    kernel_s = statistics.median(seconds(by_kernel) for _ in range(REPEATS)) / len(signals) / len(problem)
    yield Figure("kernel, µs a site", 1e6 * kernel_s)
    for method, at_least in ("clarabel", 100), ("osqp", -np.inf):
        solves_s = []
        for row in np.linspace(0, len(problem) - 1, SAMPLED_SITES, dtype=int)[:, None]:
            solver = ProximalSolver(problem.take(row), method)
            solver(signals[0].take(row))
            solves_s += [seconds(solver, signal.take(row)) for signal in signals[1:]]
        yield Figure(f"warm cvxpy + {method}, µs a site", 1e6 * statistics.mean(solves_s))
        yield Figure("  times the kernel", statistics.mean(solves_s) / kernel_s, at_least)


def central() -> Iterator[Figure]:
    """Time one coordination of the village by ADMM and by the central programme."""
    (village,) = (case for case in cases() if case.parent.name == "village-118")
    medians = {}
    for kind in "admm", "central":
        runs = (dercosim.plan(village, settings={"coordinator.kind": kind}) for _ in range(REPEATS))
        medians[kind] = statistics.median(run.summary["coordination_seconds"] for run in runs)
        yield Figure(f"village-118 by {kind}, s", medians[kind])
    yield Figure("  times ADMM", medians["central"] / medians["admm"], at_least=20)


def rounds() -> Iterator[Figure]:
    """Count ADMM's rounds from a cold start in each acceptance case."""
    counts = {case.parent.name: dercosim.plan(case).summary["iterations"]["max"] for case in cases()}
    for name, count in counts.items():
        yield Figure(f"cold rounds, {name}", count, at_most=200)
    yield Figure("cold rounds, median", statistics.median(counts.values()), at_most=60)


def links() -> Iterator[Figure]:
    """Count the rounds that the village takes when a fifth of its messages are lost."""
    (village,) = (case for case in cases() if case.parent.name == "village-118")
    runs = dercosim.sweep(
        village, vary={"channel.loss": [0, 0.2]}, seeds=20, once=True, settings={"execution.backend": "local"}
    ).runs
    perfect, lossy = (group for _, group in runs.groupby("channel.loss"))
    yield Figure("village-118, perfect channel, rounds", perfect.rounds.max())
    yield Figure("a fifth lost: median of 20 seeds, times", lossy.rounds.median() / perfect.rounds.max(), at_most=3)
    yield Figure("  most", lossy.rounds.max() / perfect.rounds.max(), at_most=3)
    yield Figure("  steps with a limit broken", lossy.violation_steps.sum(), at_most=0)


def sca() -> Iterator[Figure]:
    """Time peak shaving in 480 steps, by SCA and exactly. The exact solve is capped, so the ratio is a lower bound."""

    def time_study(method: str) -> tuple[float, dict[str, float]]:
        started = time.perf_counter()
        summary = dercosim.study("peak-shaving", settings={"method": method, "time_limit": "120s"}).summary
        return time.perf_counter() - started, summary

    sca_s, found = min(time_study("sca") for _ in range(REPEATS))
    exact_s, best = time_study("exact")
    yield Figure("peak shaving by SCA, s", sca_s)
    yield Figure(f"exactly, to a gap of {best['gap']:.3%}, s", exact_s)
    yield Figure("  times SCA", exact_s / sca_s, at_least=100)
    yield Figure("SCA's excess cost on the plant, %", 100 * (found["actual_cost"] / best["cost"] - 1), at_most=0.1)


if __name__ == "__main__":
    # The demo goes first, before this process has grown: a child's peak memory starts from that of its parent.
    benchmarks = {
        benchmark.__name__: benchmark
        for benchmark in (
            *(demo, kernel, central, rounds, sca, planners, bid, backtest, fair, flywheel, meters, links),
            *(homes_central, every_device, import_limits),
            *(region, region_homes, region_central, listed, listed_central, workers, subfeeders, ten_regions, month),
        )
    }
    if not set(sys.argv[1:]) <= set(benchmarks):
        sys.exit(__doc__)
    missed = False
    chosen = [name for name in benchmarks if name in sys.argv[1:]] or list(benchmarks)
    for name in chosen:
        if name in NEED_SHARED and "DERCOSIM_SHARED" not in os.environ:
            print(f"{name}: skipped, as DERCOSIM_SHARED is not set")
            continue
        for figure in benchmarks[name]():
            print(figure, flush=True)
            missed |= not figure.met
    sys.exit(missed)

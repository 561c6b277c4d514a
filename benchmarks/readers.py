"""How fast meter data loads.

It writes a synthetic year of quarter-hours for 100 and for 1,000 meters in each form, and loads it as a scenario
would. It needs 2 GB of temporary files and 8 GB of memory.
"""

import multiprocessing
import resource
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet
from figures import Figure

FORMS = "wide", "continental", "files", "long", "parquet"
TIMES = pd.date_range("2023", "2024", freq="15min", tz="Europe/Berlin", inclusive="left")


def write(form: str, count: int, folder: Path) -> list[dict[str, Any]]:
    """The files, and the keys of each meter's series."""
    names, file = [f"m{meter}" for meter in range(count)], folder / "meters"
    stamps = pa.array(TIMES.strftime("%d.%m.%Y %H:%M"))
    energies_kwh = np.random.default_rng(0).gamma(2, 0.06, (count, len(TIMES))).round(3)
    plain = pyarrow.csv.WriteOptions(quoting_style="none", delimiter=";" if form == "continental" else ",")
    if form == "files":
        for name, values in zip(names, energies_kwh, strict=True):
            pyarrow.csv.write_csv(pa.table({"time": stamps, "kWh": values}), folder / name, plain)
        return [{"file": folder / name} for name in names]
    if form == "long":
        meters, rows = np.divmod(np.arange(energies_kwh.size), len(TIMES))
        table = pa.table(
            {"meter": pa.array(names).take(meters), "time": stamps.take(rows), "kWh": energies_kwh.ravel()}
        )
        pyarrow.csv.write_csv(table, file, plain)
        return [{"file": file, "where": {"meter": name}} for name in names]
    columns = map(pa.array, energies_kwh)
    if form == "continental":
        columns = (pc.replace_substring(column.cast(pa.string()), ".", ",") for column in columns)
    table = pa.table(
        {"time": pa.array(TIMES) if form == "parquet" else stamps} | dict(zip(names, columns, strict=True))
    )
    if form == "parquet":
        pyarrow.parquet.write_table(table, file)
    else:
        pyarrow.csv.write_csv(table, file, plain)
    return [{"file": file, "column": name, "unit": "kWh"} for name in names]


def load(sources: list[dict[str, Any]]) -> tuple[float, float, float, int]:
    """Seconds on the clock and of the CPU, the growth of peak memory in GB, and the most reads of any file."""
    from dercosim import Market, Prosumer, Scenario, Time, check

    year = Time(start=TIMES[0], zone=str(TIMES.tz), duration="365d")
    homes = [Prosumer(name=f"home{at}", load=source) for at, source in enumerate(sources)]
    scenario, gb_per_unit = Scenario(time=year, market=Market(day_ahead=0.1), prosumers=homes), 1.024e-6
    with mock.patch.object(Path, "read_bytes", autospec=True, side_effect=Path.read_bytes) as reads:
        before = np.array([time.perf_counter(), time.process_time(), resource.getrusage(0).ru_maxrss])
        check(scenario)
        wall_s, cpu_s, memory = [time.perf_counter(), time.process_time(), resource.getrusage(0).ru_maxrss] - before
    most_reads = max(Counter(call.args[0] for call in reads.call_args_list).values())
    return wall_s, cpu_s, memory * (1e-9 if sys.platform == "darwin" else gb_per_unit), most_reads


def apart(work: Any, *arguments: Any) -> Any:
    """In a process of its own, whose peak memory is that of this work alone. A spawned one would inherit ours."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
        return pool.submit(work, *arguments).result()


def meters(forms: tuple[str, ...] = FORMS) -> Iterator[Figure]:
    for form in forms:
        measured = []
        for count in 100, 1000:
            with tempfile.TemporaryDirectory() as folder:
                measured.append(apart(load, apart(write, form, count, Path(folder))))
        (few_s, _, few_gb, _), (wall_s, cpu_s, gb, reads) = measured
        yield Figure(f"1,000 meters, {form}, s", wall_s, at_most=15)
        yield Figure("  of the CPU, s", cpu_s)
        yield Figure("  memory, GB", gb)
        yield Figure("  reads of each file", reads, at_most=1)
        yield Figure("  times the time of 100", wall_s / few_s, at_most=12)
        yield Figure("  times the memory of 100", gb / few_gb, at_most=12)

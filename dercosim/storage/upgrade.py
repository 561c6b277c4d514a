"""Gives an unfinished run of a release that had no columns for devices those columns, so that it can go on with them.

Such a run's devices are agents, whose power is their rows' net power, and which have no temperature. What needs a
column of `sites` that was not recorded is NaN.
"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from dercosim.models.checkpointing import Saved
from dercosim.results.devices import SITE_COLUMNS, device_accounts, device_labels, device_totals
from dercosim.scenarios.builders.prepare import Setup
from dercosim.storage.files import atomic_write
from dercosim.storage.parts import part_file, part_files


def add_device_columns(setup: Setup, folder: Path, saved: Saved) -> None:
    """Add the devices' columns to the stored parts and to the checkpoint `saved`, if it lacks them.

    The checkpoint's file is not changed, so after a break this is simply done again.
    """
    ledger = saved.get("ledger")
    if not ledger or "device_kwh" in ledger["accounts"]:
        return
    site_count = len(setup.names)
    recorded = [
        name for name in SITE_COLUMNS if setup.scenario.record.sites is None or name in setup.scenario.record.sites
    ]
    totals_by_part = []
    accounts = None
    for totals_file, sites_file, sites in _parts(setup, folder, saved["step"]):
        totals = pd.DataFrame(device_totals(sites, site_count))
        totals_by_part.append(totals)
        accounts = device_accounts(sites, site_count, setup.clock.hours, before=accounts)
        _add_columns(totals_file, totals)
        if recorded:
            _add_columns(sites_file, sites[recorded])
    ledger["accounts"] |= accounts
    ledger["books"]["totals"] |= {name: column.to_numpy() for name, column in pd.concat(totals_by_part).items()}


def _parts(setup: Setup, folder: Path, steps: int) -> Iterator[tuple[Path, Path, pd.DataFrame]]:
    """Yield the files of each part of `totals` and `sites`, and the columns of the devices in its steps."""
    labels = device_labels(setup)
    for totals_file in part_files(folder / "totals.parquet", steps):
        sites_file = part_file(folder / "sites.parquet", int(totals_file.stem))
        device = np.tile(labels, pq.read_metadata(totals_file).num_rows)
        stored = pd.read_parquet(sites_file) if sites_file.exists() else pd.DataFrame()
        stored = stored.reindex(index=range(len(device)), columns=["p_kw", "load_kw", "energy_kwh"])
        power_kw = stored.p_kw.fillna(stored.load_kw).where(device != "", 0.0)
        sites = stored.assign(device=device, device_kw=power_kw, temperature_c=np.nan, discomfort_kh=0.0)
        yield totals_file, sites_file, sites


def _add_columns(file: Path, columns: pd.DataFrame) -> None:
    """Write a part again with those of the columns that it lacks."""
    with pq.ParquetFile(file) as parquet:
        table = parquet.read(use_threads=False)
    for name, values in columns.items():
        if name not in table.column_names:
            table = table.append_column(name, pa.array(values.to_numpy(), from_pandas=True))
    with atomic_write(file) as stream:
        pq.write_table(table, stream)

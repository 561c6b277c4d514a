"""A table's files in a result folder, and whether they hold all that was written."""

from collections.abc import Iterable, Mapping
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from dercosim.storage.checkpoint import DamagedResult

# These have as many rows in each step as in any other.
_REGULAR_TABLES = "sites", "buses", "branches", "market", "substations", "totals"


def joined_file(folder: Path, name: str) -> Path:
    """Where a table stands for a moment, between its parts being joined and their giving way to it."""
    return folder / f".{name}.joined"


def parts(table: Path, steps: int) -> list[Path]:
    """Each is named for its first step. A break can leave one that is later than the summary."""
    return sorted(file for file in table.glob("[0-9]*.parquet") if int(file.stem) < steps)


def table_files(folder: Path, name: str, steps: int) -> list[Path]:
    if (joined := joined_file(folder, name)).exists():
        return [joined]
    path = folder / f"{name}.parquet"
    if not path.is_dir():
        return [path]
    # The first part is written even if it has no rows, so where it is missing, reading it must fail.
    return sorted({first_part(path), *parts(path, steps)})


def first_part(table: Path) -> Path:
    return part_file(table, 0)


def part_file(table: Path, first_step: int) -> Path:
    return table / f"{first_step:07}.parquet"


def checked_rows(folder: Path, names: Iterable[str], steps: int, written: Mapping[str, int]) -> dict[str, int]:
    """How many rows each table has. Raises Damaged if a file cannot be read, or rows are missing.

    `written` has the numbers that a checkpoint counted. Without them, only the regular tables' are known.
    """
    found = {name: sum(map(_rows, table_files(folder, name, steps))) for name in names}
    expected = written or _regular_rows(folder, steps)
    for name, rows in found.items():
        if rows != expected.get(name, rows):
            raise DamagedResult(f"{folder / name}.parquet has {rows:,} rows where {expected[name]:,} were written")
    return found


def _regular_rows(folder: Path, steps: int) -> dict[str, int]:
    expected = {"totals": steps}
    totals = folder / "totals.parquet"
    if not totals.is_dir() or joined_file(folder, "totals").exists():
        return expected
    steps_in_first_part = _rows(first_part(totals))
    for name in _REGULAR_TABLES:
        table = folder / f"{name}.parquet"
        if table.is_dir() and not joined_file(folder, name).exists():
            expected[name] = _rows(first_part(table)) * steps // steps_in_first_part
    return expected


def _rows(file: Path) -> int:
    """By reading all of them, a piece at a time."""
    if not file.exists():
        raise DamagedResult(f"{file} is missing")
    try:
        with pq.ParquetFile(file) as opened:
            return sum(len(piece) for piece in opened.iter_batches(use_threads=False))
    except (OSError, pa.ArrowException):
        raise DamagedResult(f"{file} is damaged") from None

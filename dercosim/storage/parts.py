"""A table's files in a result folder, and whether they hold all that was written."""

from collections.abc import Iterable, Mapping
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from dercosim.storage.checkpoint import DamagedResult

# These have as many rows in each step as in any other.
_REGULAR_TABLES = "sites", "buses", "branches", "market", "substations", "totals"


def joined_file(folder: Path, name: str) -> Path:
    """Return where a table stands for a moment, after its parts are joined and before it takes their place."""
    return folder / f".{name}.joined"


def part_files(table: Path, steps: int) -> list[Path]:
    """Return the parts in a table's folder that begin within the first `steps` steps, in order.

    Each is named for its first step. A break can leave one that is later than the summary.
    """
    return sorted(file for file in table.glob("[0-9]*.parquet") if int(file.stem) < steps)


def table_files(folder: Path, name: str, steps: int) -> list[Path]:
    """Return the files that hold the first `steps` steps of a table, whether it is whole or still in parts."""
    joined = joined_file(folder, name)
    if joined.exists():
        return [joined]
    path = folder / f"{name}.parquet"
    if not path.is_dir():
        return [path]
    # The first part is written even if it has no rows, so where it is missing, reading it must fail.
    return sorted({first_part(path), *part_files(path, steps)})


def first_part(table: Path) -> Path:
    return part_file(table, 0)


def part_file(table: Path, first_step: int) -> Path:
    return table / f"{first_step:07}.parquet"


def check_rows(folder: Path, names: Iterable[str], steps: int, written: Mapping[str, int]) -> dict[str, int]:
    """Return how many rows each table has. Raise DamagedResult if a file cannot be read, or rows are missing.

    `written` has the numbers that a checkpoint counted. Without them, only the regular tables' are known.
    """
    counts = {}
    for name in names:
        counts[name] = sum(_count_rows(file) for file in table_files(folder, name, steps))
    expected = written or _regular_row_counts(folder, steps)
    for name, count in counts.items():
        if name in expected and count != expected[name]:
            raise DamagedResult(f"{folder / name}.parquet has {count:,} rows where {expected[name]:,} were written")
    return counts


def _regular_row_counts(folder: Path, steps: int) -> dict[str, int]:
    """Return how many rows the regular tables must have after so many steps, as far as their first parts tell."""
    expected = {"totals": steps}
    if not _is_in_parts(folder, "totals"):
        return expected
    steps_in_first_part = _count_rows(first_part(folder / "totals.parquet"))
    for name in _REGULAR_TABLES:
        if _is_in_parts(folder, name):
            rows_in_first_part = _count_rows(first_part(folder / f"{name}.parquet"))
            expected[name] = rows_in_first_part * steps // steps_in_first_part
    return expected


def _is_in_parts(folder: Path, name: str) -> bool:
    return (folder / f"{name}.parquet").is_dir() and not joined_file(folder, name).exists()


def _count_rows(file: Path) -> int:
    """Count a file's rows by reading all of them, a piece at a time, so that any damage shows."""
    if not file.exists():
        raise DamagedResult(f"{file} is missing")
    try:
        with pq.ParquetFile(file) as parquet:
            return sum(len(piece) for piece in parquet.iter_batches(use_threads=False))
    except (OSError, pa.ArrowException):
        raise DamagedResult(f"{file} is damaged") from None

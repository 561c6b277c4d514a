"""SimBench's grids and profiles (Meinecke et al. 2020; ODbL). Extracting either takes seconds, so both are cached."""

from collections.abc import Callable
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from dercosim.models.cache import cache_folder, read_cached, write_cached
from dercosim.models.numerics.arrays import Floats, Ints
from dercosim.scenarios.loading.errors import InvalidInput, suggest
from dercosim.scenarios.readers.feeders.net_profiles import profile_table
from dercosim.scenarios.readers.feeders.pandapower_json import decode_net
from dercosim.scenarios.readers.series.track import Track
from dercosim.scenarios.readers.times.zones import to_wall

_YEAR = 2016
_QUARTER_S = 900


def read_net(code: str) -> Any:
    """Return the SimBench grid with this code as a pandapower net, without its profiles."""
    import pandapower

    def extract() -> bytes:
        import simbench

        codes = simbench.collect_all_simbench_codes()
        if code not in codes:
            raise InvalidInput(f"SimBench has no grid {code!r}; {suggest(code, codes)}")
        net = simbench.get_simbench_net(code)
        del net["profiles"]
        return str(pandapower.to_json(net)).encode()

    name = "".join(letter if letter.isalnum() else "-" for letter in code)
    data = _cached(f"{name}-pandapower{version('pandapower')}.json", extract)
    net, _ = decode_net(code, data.decode())
    return net


class Profiles:
    """One SimBench scenario's profiles, moved by whole weeks onto a run's dates.

    They follow the local wall clock, so that a Sunday noon stays a Sunday noon.
    """

    def __init__(self, source: int | bytes, start: pd.Timestamp, zone: str, edges: Ints) -> None:
        """`source` is a scenario's number, or what `year_table` made of a net's own profiles."""
        if isinstance(source, bytes):
            data = source
        else:
            data = _cached(f"profiles-{source}.parquet", lambda: _extract_profiles(source))
        # A run needs a few of the hundreds of columns, so each is decoded when it is asked for.
        self._file = pq.ParquetFile(pa.BufferReader(data))
        quarters = np.arange(edges[0] // _QUARTER_S, edges[-1] // _QUARTER_S + 1) * _QUARTER_S
        date = start.tz_convert(zone).tz_localize(None).normalize()
        weeks = round((date - date.replace(year=_YEAR)).days / 7)
        origin = pd.Timestamp(_YEAR, 1, 1, tz="UTC") + pd.Timedelta(weeks=weeks)
        rows = (to_wall(quarters, zone) - int(origin.timestamp())) // _QUARTER_S
        # Past either end of the year, go on 52 weeks away.
        self._rows = np.where((rows < 0) | (rows >= self._file.metadata.num_rows), rows % (52 * 7 * 96), rows)
        self._quarters = quarters
        self._edges = edges
        self._by_name: dict[str, Floats] = {}

    def __getitem__(self, name: str) -> Floats:
        """Return a profile's mean in each of the run's steps, per unit of rated power."""
        if name not in self._by_name:
            names = self._file.schema.names
            if name not in names:
                raise InvalidInput(f"SimBench has no profile {name!r}; {suggest(name, names)}")
            values = self._file.read([name], use_threads=False)[name].to_numpy()
            track = Track.of(self._quarters, self._quarters + _QUARTER_S, values[self._rows])
            self._by_name[name] = track.means(self._edges[:-1], self._edges[1:])
        return self._by_name[name]


def _extract_profiles(scenario: int) -> bytes:
    import simbench

    tables = simbench.get_all_simbench_profiles(scenario)
    return year_table(profile_table({kind: tables[kind] for kind in ("load", "renewables", "storage")}))


def _year_quarters() -> pd.DatetimeIndex:
    return pd.date_range(str(_YEAR), str(_YEAR + 1), freq=f"{_QUARTER_S}s", inclusive="left")


def spans_year(table: pd.DataFrame) -> bool:
    """Return whether profiles have the quarter-hours of SimBench's year, less at most the hour that the clocks skip."""
    stamps = pd.DatetimeIndex(table.index)
    year = _year_quarters()
    if stamps.tz or not stamps.isin(year).all():
        return False
    skipped_hour = year[year.slice_indexer("2016-03-27 02:00", "2016-03-27 02:45")]
    return bool(year.difference(stamps).isin(skipped_hour).all())


def year_table(table: pd.DataFrame) -> bytes:
    """Return profiles as Parquet, with one row for each quarter-hour of the wall clock in SimBench's year."""
    without_repeats = table[~table.index.duplicated()]
    whole_year = without_repeats.reindex(_year_quarters()).ffill()
    return bytes(whole_year.to_parquet(index=False))


def _cached(name: str, make: Callable[[], bytes]) -> bytes:
    """Return the data cached under a name, or make and cache it. With nowhere to write, runs are only slower."""
    file = cache_folder() / f"simbench-{version('simbench')}" / f"{name}.cache"
    data = read_cached(file)
    if data is None:
        data = make()
        write_cached(file, data)
    return data

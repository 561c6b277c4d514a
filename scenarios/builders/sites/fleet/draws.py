"""The seeded random draws of a fleet."""

import zlib
from dataclasses import dataclass

import numpy as np

from dercosim.models.numerics.arrays import Floats, Ints


@dataclass(frozen=True, kw_only=True)
class FleetDraws:
    """The random draws for one feeder's fleet.

    Each named stream has one draw for every site, so a larger share adds sites and changes none that it had.
    """

    seed: int
    prefix: str  # keeps the streams of different feeders apart
    site_count: int

    def uniform(self, stream: str, *counters: int) -> Floats:
        """A number from 0 to 1 for each site. Counters, such as the number of a day, give a stream further draws."""
        stream_seed = zlib.crc32((self.prefix + stream).encode())
        return np.random.default_rng([self.seed, stream_seed, *counters]).random(self.site_count)

    def choose(self, stream: str, rows: Ints, share: float) -> Ints:
        """A random share of these rows."""
        shuffled = rows[np.argsort(self.uniform(stream)[rows])]
        return shuffled[: round(share * len(rows))]

    def sizes(self, stream: str, size_range: tuple[float, float]) -> list[float]:
        """A size for each site, drawn evenly from the range."""
        smallest, largest = size_range
        return [round(float(smallest + draw * (largest - smallest)), 6) for draw in self.uniform(stream)]

"""What every benchmark yields."""

import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Figure(NamedTuple):
    name: str
    value: float
    at_least: float = -np.inf
    at_most: float = np.inf

    @property
    def met(self) -> bool:
        return self.at_least <= self.value <= self.at_most

    def __str__(self) -> str:
        target = f"≥ {self.at_least:g}" if self.at_least > 0 else f"≤ {self.at_most:g}" if self.at_most < np.inf else ""
        return f"{self.name:<40}{self.value:>10.4g}  {target}{'' if self.met else '  MISSED'}"


def seconds(work: Callable[..., object], *arguments: object) -> float:
    started = time.perf_counter()
    work(*arguments)
    return time.perf_counter() - started

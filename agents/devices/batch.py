"""The contract of a kind of built-in device. One object holds all devices of its kind, as arrays."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from dercosim.agents.devices.stores import Stores
from dercosim.models.checkpointing import Saved
from dercosim.models.numerics.arrays import Floats, Ints, Rows


class DeviceSpec(NamedTuple):
    """One device as the scenario describes it.

    The class of its parameters has the `batch_name` of its kind, and a class method `batch`. That makes the batch from
    the clock, the specs of all devices of the kind, and the run's default price of a kWh that is not served.
    """

    row: int
    parameters: Any
    series: Mapping[str, Floats]  # they span the clock


@dataclass(frozen=True, kw_only=True)
class DeviceStep(Rows):
    """What the devices of a batch did in one step. Arrays have one entry a device."""

    p_kw: Floats
    energy_kwh: Floats  # after the step, as is the next
    temperature_c: Floats  # NaN for a device that has none
    wear_cost: Floats
    supply_cost: Floats  # of discomfort and of demand that was given up
    shortfall_kwh: Floats  # of electricity, that the demand which was given up would have taken
    discomfort_kh: Floats  # kelvin-hours outside the comfort band

    @classmethod
    def idle(cls, count: int) -> Self:
        """Return the step of so many devices that did nothing, hold nothing and have no temperature."""
        zeros = {field.name: np.zeros(count) for field in fields(cls)}
        return cls(**zeros | {"temperature_c": np.full(count, np.nan)})


class DeviceBatch(Protocol):
    """All devices of one kind in a run, with their plants. Each is a site, and only `act` changes its state."""

    @property
    def rows(self) -> Ints:
        """The row of each device's site."""

    def stores(self, step: int, import_price: Floats, later_price: Floats) -> Stores:
        """Return the stores over the horizon that begins with this step, as far as a planner may know them.

        The import price has one value for each step of the horizon, and the later price for some steps after it.
        """

    def feasible_kw(self, step: int, order_kw: Floats) -> Floats:
        """Return the power nearest to each order that its device can follow. NaN asks for the device's own rule."""

    def act(self, step: int, p_kw: Floats, later_kw: Floats | None = None) -> DeviceStep:
        """Take one step at these powers, each of which lies between 0 and what `feasible_kw` gave.

        `later_kw` is each device's plan for the steps after this one, with NaN where it follows its rule.
        """

    def owed_kwh(self, step: int) -> Floats:
        """Return the electricity that each device has yet to draw as this step begins, to be full or served."""

    def save(self) -> Saved: ...

    def restore(self, saved: Saved) -> None: ...

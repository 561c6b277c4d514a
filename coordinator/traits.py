"""What the rest of the product needs to know about each kind of coordinator, in one table.

Whether a coordinator sees the grid, and whether it is central, are attributes of its class, as users' classes set
them too. The other traits go by the kind's name, because reports are drawn from stored results that hold only that.
"""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class CoordinatorTraits:
    """The traits of one kind of coordinator. The defaults describe a user's own."""

    class_path: str | None = None  # as "module:Class"
    optimises: bool = True
    iterates: bool = True  # the number of its iterations is worth a chart
    iterations_label: str | None = None  # of its line in a summary
    usual_rounds: int = 20  # in which every site's solver runs, for estimating a run's work
    gives_prices: bool | None = None  # locational ones; None if that depends on its outcomes
    is_one_programme: bool = False  # so it has no use for workers or for local solvers
    switches_droop_on: bool = False  # in the inverters' plants
    parameter_keys: tuple[str, ...] = ()  # the keys of [coordinator] with which its class is made


_METHODS = "dercosim.coordinator.methods"

BUILT_IN_COORDINATORS = {
    "none": CoordinatorTraits(
        class_path=f"{_METHODS}.baselines:SelfConsumption",
        optimises=False,
        iterates=False,
        usual_rounds=0,
        gives_prices=False,
    ),
    "local": CoordinatorTraits(
        class_path=f"{_METHODS}.baselines:LocalOptimisation",
        iterates=False,
        usual_rounds=1,
        gives_prices=False,
    ),
    "droop": CoordinatorTraits(
        class_path=f"{_METHODS}.baselines:SelfConsumption",
        optimises=False,
        iterates=False,
        usual_rounds=0,
        gives_prices=False,
        switches_droop_on=True,
    ),
    "envelopes": CoordinatorTraits(
        class_path=f"{_METHODS}.envelopes:Envelopes",
        iterates=False,
        gives_prices=False,
    ),
    "dual": CoordinatorTraits(
        class_path=f"{_METHODS}.dual:DualDecomposition",
        iterations_label="Price rounds",
        gives_prices=True,
        parameter_keys=("smoothing",),
    ),
    "admm": CoordinatorTraits(
        class_path=f"{_METHODS}.admm.method:Admm",
        iterations_label="ADMM rounds",
        gives_prices=True,
    ),
    "central": CoordinatorTraits(
        class_path=f"{_METHODS}.central:Central",
        iterations_label="Central solves",
        usual_rounds=0,
        gives_prices=True,
        is_one_programme=True,
    ),
}


def traits_of(kind: str | type) -> CoordinatorTraits:
    """The traits of the coordinator that a scenario or a summary names."""
    return BUILT_IN_COORDINATORS.get(str(kind), CoordinatorTraits())


def sees_grid(coordinator_class: type | None) -> bool:
    """Whether the class plans within the grid's limits. A baseline does not."""
    return bool(getattr(coordinator_class, "sees_grid", True))


def is_central(coordinator_class: type | None) -> bool:
    """Whether the class may ask for the sites' whole problems."""
    return bool(getattr(coordinator_class, "is_central", False))

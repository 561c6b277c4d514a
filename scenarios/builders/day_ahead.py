"""A scenario without a day-ahead price, which is valid if nothing uses one."""

from dercosim.agents.market.prices import Pricing
from dercosim.models.numerics.arrays import Floats
from dercosim.scenarios.builders.inputs import Inputs
from dercosim.scenarios.keys.scenario import Scenario

_KEY = "market.day_ahead"


def unused_day_ahead(scenario: Scenario, inputs: Inputs, pricing: Pricing) -> Floats:
    """Zeros in place of a day-ahead price that was left out. Anything that would be paid by it is an issue."""
    if inputs.issues.has_issue_under("market"):  # a price that was removed as invalid is not missing
        return inputs.zero
    tariffs = {"import": pricing.importing, "export": pricing.exporting}
    unpriced = [direction for direction, tariff in tariffs.items() if tariff.base is None and tariff.factor.any()]
    if scenario.producers:
        inputs.issues.add(_KEY, "is missing, and producers sell at it; add it")
    elif scenario.substations:
        inputs.issues.add(_KEY, "is missing, and flywheels buy at it; add it")
    elif unpriced:
        directions = " and ".join(f"{direction}s" for direction in unpriced)
        keys = " and ".join(f"market.{direction}_price" for direction in unpriced)
        inputs.issues.add(_KEY, f"is missing, and {directions} are priced by it; add it, or set {keys}")
    else:
        inputs.note(_KEY, "it is not given and no bill uses it, so results show it as 0")
    return inputs.zero

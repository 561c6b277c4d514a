"""A scenario without a day-ahead price, which is valid if nothing uses one."""

from dercosim.agents.market.prices import Pricing
from dercosim.models.numerics.arrays import Floats
from dercosim.scenarios.builders.inputs import Inputs
from dercosim.scenarios.keys.scenario import Scenario

_KEY = "market.day_ahead"


def unused_day_ahead(scenario: Scenario, inputs: Inputs, pricing: Pricing) -> Floats:
    """Zeros in its place. Whatever would be paid by it is a fault."""
    if inputs.issues.under("market"):  # a price that was cut out as faulty is not missing
        return inputs.zero
    tariffs = {"import": pricing.importing, "export": pricing.exporting}
    unpriced = [way for way, tariff in tariffs.items() if tariff.base is None and tariff.factor.any()]
    if scenario.producers:
        inputs.issues.add(_KEY, "is missing, and producers sell at it; add it")
    elif scenario.substations:
        inputs.issues.add(_KEY, "is missing, and flywheels buy at it; add it")
    elif unpriced:
        ways = " and ".join(f"{way}s" for way in unpriced)
        keys = " and ".join(f"market.{way}_price" for way in unpriced)
        inputs.issues.add(_KEY, f"is missing, and {ways} are priced by it; add it, or set {keys}")
    else:
        inputs.note(_KEY, "it is not given and no bill uses it, so results show it as 0")
    return inputs.zero

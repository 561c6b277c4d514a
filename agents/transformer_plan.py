"""What a coordination tells a flywheel's substation."""

from dataclasses import dataclass

from dercosim.models.numerics.arrays import Floats


@dataclass(frozen=True)
class TransformerPlan:
    """What the coordination expects at the transformer, with one value a control step."""

    first: int  # step
    flow_kw: Floats
    lowest_kw: Floats  # the flows that its rating allows
    highest_kw: Floats
    down_kw: Floats  # how far the flow may move from the plan before a voltage or the rating is at its limit
    up_kw: Floats

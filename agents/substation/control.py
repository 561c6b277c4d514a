"""The substation's two levels of control above the flywheel's own (Tziovani 2023, section 5.4)."""

from dataclasses import dataclass

import numpy as np

from dercosim.agents.optimisation.solve import SolveError
from dercosim.agents.substation.mpc import LexicographicMpc, MpcInputs, Objective
from dercosim.models.event_log import EventLog
from dercosim.models.flywheel.model import Flywheel
from dercosim.models.numerics.arrays import Floats


@dataclass(frozen=True)
class FlywheelSubstation:
    name: str
    flywheel: Flywheel
    initial_kwh: float
    is_site: bool  # it takes part in the coordination, rather than following it
    lowest_kw: float | None  # the transformer's limits; if None, a follower keeps to the transformer's rating
    highest_kw: float | None
    reserve_soc: float  # μ and η of eq. 5.10
    reserve_from: float
    horizon_s: int
    objective: Objective = "lexicographic"
    has_secondary: bool = True


@dataclass(frozen=True)
class TransformerPlan:
    """What the coordination expects at the transformer, with one value a control step."""

    first: int  # step
    flow_kw: Floats
    lowest_kw: Floats  # the flows that its rating allows
    highest_kw: Floats
    down_kw: Floats  # how far the flow may move from the plan before a voltage or the rating is at its limit
    up_kw: Floats


@dataclass(frozen=True)
class Order:
    """The MPC's first step."""

    power_kw: float
    net_load_kw: float
    lowest_kw: float
    highest_kw: float

    def revised_kw(self, net_load_kw: float) -> float:
        """The secondary controller, Algorithm 5: keep the flow within its limits, or no further out than planned."""
        planned_kw = self.net_load_kw + self.power_kw
        lowest_kw, highest_kw = min(planned_kw, self.lowest_kw), max(planned_kw, self.highest_kw)
        return min(max(self.power_kw, lowest_kw - net_load_kw), highest_kw - net_load_kw)


def reserve_share(net_load_kw: Floats, highest_kw: Floats, start: float) -> Floats:
    """Eq. 5.10 over μ: it rises from 0 to 1 as the load goes from the share `start` of the limit to the limit."""
    loading = np.divide(net_load_kw, highest_kw, out=np.ones_like(net_load_kw), where=highest_kw > 0)
    return np.clip((loading - start) / (1 - start), 0, 1)


class FlywheelMpc:
    """Turns the coordination's latest plan into the MPC's outlook."""

    def __init__(self, substation: FlywheelSubstation, step_s: int, mpc_step_s: int, event_log: EventLog) -> None:
        self._substation, self._step_s, self._mpc_step_s, self._event_log = substation, step_s, mpc_step_s, event_log
        self._steps = max(substation.horizon_s // mpc_step_s, 1)
        self.forget()

    def forget(self) -> None:
        """Among equally good plans, which one the MPC finds depends on its last."""
        substation = self._substation
        self._mpc = LexicographicMpc(
            substation.flywheel,
            self._mpc_step_s / 3600,
            self._steps,
            tracking=substation.is_site,
            objective=substation.objective,
        )

    def order(self, time_s: int, energy_kwh: float, transformer_plan: TransformerPlan, plan_kw: Floats | None) -> Order:
        substation = self._substation
        steps = (time_s + self._mpc_step_s * np.arange(self._steps)) // self._step_s - transformer_plan.first
        steps = steps[steps < len(transformer_plan.flow_kw)]
        plan_kw = None if plan_kw is None else plan_kw[steps]
        planned_kw = np.zeros(len(steps)) if plan_kw is None else plan_kw
        net_load_kw = transformer_plan.flow_kw[steps] - planned_kw

        def limit_kw(own_kw: float | None, rated_kw: Floats, none_kw: float) -> Floats:
            if own_kw is None and not substation.is_site:
                return rated_kw[steps]
            return np.full(len(steps), none_kw if own_kw is None else own_kw)

        lowest_kw = limit_kw(substation.lowest_kw, transformer_plan.lowest_kw, -np.inf)
        highest_kw = limit_kw(substation.highest_kw, transformer_plan.highest_kw, np.inf)
        reserve_kwh = substation.reserve_soc * substation.flywheel.capacity_kwh
        share = reserve_share(net_load_kw, highest_kw, substation.reserve_from)
        # It must not break the limits that the coordination has kept, say by emptying itself into a high voltage.
        least_kw, most_kw = np.array([transformer_plan.down_kw[steps], transformer_plan.up_kw[steps]]) + planned_kw
        allowed_kw = np.minimum(least_kw, np.minimum(planned_kw, 0)), np.maximum(most_kw, np.maximum(planned_kw, 0))
        inputs = MpcInputs(net_load_kw, lowest_kw, highest_kw, reserve_kwh * share, plan_kw, allowed_kw)
        try:
            power_kw = float(self._mpc.solve(energy_kwh, inputs).power_kw[0])
        except SolveError as error:
            what = f"HiGHS ended with: {error}; the flywheel shaved the present load only"
            self._event_log.note(time_s // self._step_s, "mpc_failed", [substation.name], what)
            power_kw = float(np.clip(0, lowest_kw[0] - net_load_kw[0], highest_kw[0] - net_load_kw[0]))
        return Order(power_kw, float(net_load_kw[0]), float(lowest_kw[0]), float(highest_kw[0]))

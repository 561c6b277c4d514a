"""The substation's two levels of control above the flywheel's own (Tziovani 2023, section 5.4)."""

from dataclasses import dataclass

import numpy as np

from dercosim.agents.optimisation.solve import SolveError
from dercosim.agents.substation.mpc import LexicographicMpc, MpcInputs, Objective
from dercosim.agents.transformer_plan import TransformerPlan
from dercosim.models.event_log import EventLog
from dercosim.models.flywheel.model import Flywheel
from dercosim.models.numerics.arrays import Floats


@dataclass(frozen=True)
class FlywheelSubstation:
    """A transformer with a flywheel on its low side, and the settings of its control."""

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
class Order:
    """The first step of the MPC's plan, with the net load and the transformer's limits that it assumed."""

    power_kw: float
    net_load_kw: float
    lowest_kw: float
    highest_kw: float

    def revised_kw(self, net_load_kw: float) -> float:
        """The flywheel's power that keeps the flow within its limits, or no further out than was planned.

        This is the secondary controller, Algorithm 5.
        """
        planned_kw = self.net_load_kw + self.power_kw
        lowest_kw = min(planned_kw, self.lowest_kw)
        highest_kw = max(planned_kw, self.highest_kw)
        return min(max(self.power_kw, lowest_kw - net_load_kw), highest_kw - net_load_kw)


def reserve_share(net_load_kw: Floats, highest_kw: Floats, start: float) -> Floats:
    """The share of its reserve that the flywheel should hold, which is eq. 5.10 divided by μ.

    It rises from 0 to 1 as the load goes from the share `start` of the limit to the limit.
    """
    loading = np.divide(net_load_kw, highest_kw, out=np.ones_like(net_load_kw), where=highest_kw > 0)
    return np.clip((loading - start) / (1 - start), 0, 1)


class FlywheelMpc:
    """One flywheel's model predictive controller, whose inputs come from the coordination's latest plan."""

    def __init__(self, substation: FlywheelSubstation, step_s: int, mpc_step_s: int, event_log: EventLog) -> None:
        self._substation = substation
        self._step_s = step_s
        self._mpc_step_s = mpc_step_s
        self._event_log = event_log
        self._steps = max(substation.horizon_s // mpc_step_s, 1)
        self.drop_warm_starts()

    def drop_warm_starts(self) -> None:
        """Drop the warm start. Among equally good plans, which one the MPC finds depends on its last."""
        substation = self._substation
        self._mpc = LexicographicMpc(
            substation.flywheel,
            self._mpc_step_s / 3600,
            self._steps,
            tracking=substation.is_site,
            objective=substation.objective,
        )

    def order(self, time_s: int, energy_kwh: float, transformer_plan: TransformerPlan, plan_kw: Floats | None) -> Order:
        """Solve the MPC from this time and energy. `plan_kw` is the flywheel's own schedule, if it is a site."""
        substation = self._substation
        # The control step of the plan in which each of the MPC's steps lies.
        steps = (time_s + self._mpc_step_s * np.arange(self._steps)) // self._step_s - transformer_plan.first
        steps = steps[steps < len(transformer_plan.flow_kw)]
        tracked_kw = None if plan_kw is None else plan_kw[steps]
        planned_kw = np.zeros(len(steps)) if tracked_kw is None else tracked_kw
        net_load_kw = transformer_plan.flow_kw[steps] - planned_kw
        lowest_kw = self._limit_kw(substation.lowest_kw, transformer_plan.lowest_kw[steps], -np.inf)
        highest_kw = self._limit_kw(substation.highest_kw, transformer_plan.highest_kw[steps], np.inf)
        full_reserve_kwh = substation.reserve_soc * substation.flywheel.capacity_kwh
        reserve_kwh = full_reserve_kwh * reserve_share(net_load_kw, highest_kw, substation.reserve_from)
        # It must not break the limits that the coordination has kept, say by emptying itself into a high voltage.
        least_kw = np.minimum(transformer_plan.down_kw[steps] + planned_kw, np.minimum(planned_kw, 0))
        most_kw = np.maximum(transformer_plan.up_kw[steps] + planned_kw, np.maximum(planned_kw, 0))
        inputs = MpcInputs(
            net_load_kw=net_load_kw,
            lowest_kw=lowest_kw,
            highest_kw=highest_kw,
            reserve_kwh=reserve_kwh,
            plan_kw=tracked_kw,
            allowed_kw=(least_kw, most_kw),
        )
        try:
            power_kw = float(self._mpc.solve(energy_kwh, inputs).power_kw[0])
        except SolveError as error:
            what = f"HiGHS ended with: {error}; the flywheel shaved the present load only"
            self._event_log.note(time_s // self._step_s, "mpc_failed", [substation.name], what)
            power_kw = float(np.clip(0, lowest_kw[0] - net_load_kw[0], highest_kw[0] - net_load_kw[0]))
        return Order(
            power_kw=power_kw,
            net_load_kw=float(net_load_kw[0]),
            lowest_kw=float(lowest_kw[0]),
            highest_kw=float(highest_kw[0]),
        )

    def _limit_kw(self, stated_kw: float | None, rated_kw: Floats, unlimited_kw: float) -> Floats:
        """A limit of the transformer in each step: as stated, or else its rating for a follower and none for a site."""
        if stated_kw is not None:
            return np.full(len(rated_kw), stated_kw)
        if self._substation.is_site:
            return np.full(len(rated_kw), unlimited_kw)
        return rated_kw

"""The two baselines, which ignore the grid."""

from dataclasses import dataclass

import numpy as np

from dercosim.agents.contract import Signal
from dercosim.coordinator.contract import Ask, Dialogue, Outcome, Status, Task
from dercosim.coordinator.network import Network

_TIE_BREAK = 1e-4  # share of the usual price, at a site's full flexibility


@dataclass(frozen=True)
class SelfConsumption:
    """Each site follows its own rule: the self-consumption scheme of Tziovani 2023, section 4.5.2."""

    network: Network

    sees_grid = False

    def coordinate(self, task: Task) -> Dialogue:
        yield Ask(None, series=0)
        return Outcome(Status.RULE)


@dataclass(frozen=True)
class LocalOptimisation:
    """Each site minimises its own cost. Among equally cheap plans it takes the one that moves its devices least."""

    network: Network

    sees_grid = False

    def coordinate(self, task: Task) -> Dialogue:
        offer = task.offer
        size_kw = np.where(offer.flexible_kw > 0, offer.flexible_kw, 1.0)
        rho = np.broadcast_to(task.usual_price / size_kw, offer.p_kw.shape)
        signal = Signal(
            target_kw=offer.p_kw, target_kvar=offer.q_kvar, rho_p=_TIE_BREAK * rho, rho_q=rho, breaks_ties=True
        )
        yield Ask(signal, series=0)
        return Outcome(Status.OPTIMAL, iterations=1)

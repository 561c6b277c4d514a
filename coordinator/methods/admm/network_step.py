"""ADMM's network step over a whole horizon, split among workers by time step."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dercosim.coordinator.contract import FactoredSignal, Plans, ReceivedPlans
from dercosim.coordinator.methods.admm.network_worker import (
    Iterate,
    LimitCheck,
    NetworkTerms,
    NetworkWorker,
    RoundProgress,
)
from dercosim.coordinator.network import Network, ProjectionState
from dercosim.coordinator.worker_pool import WorkerPool
from dercosim.models.numerics.arrays import Bools, Floats

_RELAXATION = 1.6
_LOSSY_RELAXATION = 1.5  # and less for a late plan, which would otherwise set the rounds swinging
_NODE_STEPS_A_WORKER = 1000


class NetworkStep:
    """The network's side of one coordination. Each worker takes every n-th step, as the hard steps lie together."""

    def __init__(
        self, workers: WorkerPool[NetworkWorker], network: Network, terms: NetworkTerms, start: Iterate
    ) -> None:
        steps = len(terms.loss_price)
        count = min(workers.count, steps, steps * network.node_count // _NODE_STEPS_A_WORKER + 1)
        self._workers = workers
        self._steps = steps
        self._worker_steps = [slice(first, None, count) for first in range(count)]
        self._usual_rho = terms.usual_rho
        arguments = []
        for worker_steps in self._worker_steps:
            indices = np.arange(steps)[worker_steps]
            worker_terms = terms._replace(loss_price=terms.loss_price[indices])
            arguments.append((network, worker_terms, start.during(indices)))
        workers.begin(NetworkWorker.pose, arguments)

    def signal(self, rho_scale: Floats) -> FactoredSignal:
        """Begin a round with this scale of ρ in each step, and return its signal."""
        targets = self._workers.call(NetworkWorker.targets, [(rho_scale[steps],) for steps in self._worker_steps])
        target_kw, target_kvar = self._join(targets)
        return FactoredSignal(
            target_kw=target_kw,
            target_kvar=target_kvar,
            rho_p=self._usual_rho[0],
            rho_q=self._usual_rho[1],
            rho_scale=tuple(rho_scale.tolist()),
        )

    def answer(self, plans: Plans) -> RoundProgress:
        """Take the network step on the sites' plans."""
        weight: Floats | float = _RELAXATION
        acted_on = None
        silent: Bools = np.zeros((len(plans.p_kw), 1), dtype=bool)
        if isinstance(plans, ReceivedPlans):
            weight = (_LOSSY_RELAXATION * plans.fresh / np.sqrt(1 + plans.age))[:, None]
            acted_on = plans.answered.prices(plans.p_kw, plans.q_kvar)
            silent = plans.silent[:, None]
        arguments = []
        for steps in self._worker_steps:
            planned = np.stack([plans.p_kw[:, steps], plans.q_kvar[:, steps]])
            worker_acted_on = None if acted_on is None else acted_on[..., steps]
            arguments.append((planned, weight, worker_acted_on, silent))
        answers = self._workers.call(NetworkWorker.answer, arguments)
        return RoundProgress._make(self._join_fields(answers))

    def check(self) -> LimitCheck:
        """Put the last plans through the power flow."""
        checks = self._workers.call(NetworkWorker.check, [()] * len(self._worker_steps))
        return LimitCheck._make(self._join_fields(checks))

    def finish(self) -> tuple[Iterate, bool]:
        """Return the last iterate, and whether the cone relaxation is tight there."""
        ends = self._workers.call(NetworkWorker.finish, [()] * len(self._worker_steps))
        iterates = [iterate for iterate, _ in ends]
        whole = Iterate(
            proposal=self._join([iterate.proposal for iterate in iterates]),
            price=self._join([iterate.price for iterate in iterates]),
            state=ProjectionState._make(self._join_fields([iterate.state for iterate in iterates], time_axis=0)),
        )
        return whole, all(is_tight for _, is_tight in ends)

    def _join_fields(self, records: Sequence[Sequence[Any]], time_axis: int = -1) -> list[Any]:
        """Join each field of the workers' records."""
        return [self._join(arrays, time_axis) for arrays in zip(*records, strict=True)]

    def _join(self, arrays: Sequence[Any], time_axis: int = -1) -> Any:
        """Interleave the workers' arrays along time, which is their first axis or their last."""
        if len(arrays) == 1:
            return arrays[0]
        shape = list(arrays[0].shape)
        shape[time_axis] = self._steps
        whole = np.empty(shape, arrays[0].dtype)
        for steps, array in zip(self._worker_steps, arrays, strict=True):
            if time_axis == 0:
                whole[steps] = array
            else:
                whole[..., steps] = array
        return whole


def compile_network_step(workers: WorkerPool[NetworkWorker], network: Network) -> None:
    """Take every worker through a round with no sites to move, so that no coordination's time includes compiling."""
    zeros = np.zeros((2, len(network.site_nodes), 1))
    terms = NetworkTerms(size=zeros, usual_inverse_rho=zeros, loss_price=np.ones(1), violation_price=1.0)
    start = Iterate(proposal=zeros, price=zeros, state=network.flat_start(1))
    workers.begin(NetworkWorker.pose, [(network, terms, start)] * workers.count)
    workers.call(NetworkWorker.targets, [(np.ones(1),)] * workers.count)
    workers.call(NetworkWorker.answer, [(zeros, 1.0, None, np.zeros(1, dtype=bool))] * workers.count)
    workers.call(NetworkWorker.check, [()] * workers.count)

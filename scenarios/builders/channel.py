"""The channel's links and the audited steps, from their keys."""

import math
from collections.abc import Sequence

import numpy as np

from dercosim.coordinator.channel import LinkOutage, Links
from dercosim.models.numerics.arrays import Bools, Ints
from dercosim.scenarios.builders.inputs import Inputs
from dercosim.scenarios.builders.timing import step_of
from dercosim.scenarios.keys import channel as channel_keys
from dercosim.scenarios.keys.fields import seconds
from dercosim.scenarios.keys.scenario import Scenario
from dercosim.scenarios.loading.errors import InvalidInput, suggest


def make_links(scenario: Scenario, inputs: Inputs, names: Sequence[str], nodes: Ints) -> Links | None:
    """For the sites that are coordinated. None if every message arrives at once, or none is sent."""
    given, coordinator, clock, outages = scenario.channel, scenario.coordinator, inputs.clock, []
    for k, outage in enumerate(given.outages):
        with inputs.issues.catching(f"channel.outages.{k}"):
            first = step_of(clock, outage.start)
            end = first + seconds(outage.duration) / clock.step_s
            outages.append(LinkOutage(math.ceil(first), math.ceil(end), _cut(outage, inputs, names, nodes)))
    if given.is_perfect or not coordinator.sees_grid or coordinator.is_central:
        return None
    if coordinator.loss_weight == "fair" or coordinator.repair == "weight":
        cure = 'set a number for it, and repair = "local"'
        inputs.issues.add("coordinator.loss_weight", f"cannot be searched for over an imperfect channel; {cure}")
    period_s = clock.step_s * (clock.replan if clock.replan < clock.steps else 1)
    return Links(
        seed=scenario.seed,
        loss=given.loss,
        delay_s=given.delay_s,
        jitter_s=given.jitter_s,
        round_s=given.round_s or 2 * (given.delay_s + given.jitter_s),
        deadline_s=seconds(given.deadline) if given.deadline else period_s,
        patience=given.patience,
        dropout=given.dropout,
        dropout_steps=seconds(given.dropout_duration) / clock.step_s,
        outages=outages,
    )


def _cut(outage: channel_keys.Outage, inputs: Inputs, names: Sequence[str], nodes: Ints) -> Bools:
    if unknown := [name for name in outage.sites if name not in names]:
        raise InvalidInput(f"no coordinated site is named {unknown[0]!r}; {suggest(unknown[0], names)}")
    cut = np.isin(names, outage.sites)
    if outage.feeder is None and outage.bus is None:
        return cut if outage.sites else ~cut
    if not (part := inputs.grids.part(outage.feeder, copies=True)):
        raise InvalidInput("the scenario has no [grid]; name its `sites` instead")
    tree = part.file.tree
    beyond = np.full(len(tree.parent), outage.bus is None)
    if outage.bus is not None:
        beyond[part.file.locate(outage.bus)[1]] = True
        for node in tree.order:
            beyond[node] |= beyond[tree.parent[node]]
    return cut | np.isin(nodes, part.first + np.flatnonzero(beyond))


def audited_steps(scenario: Scenario, inputs: Inputs) -> frozenset[int]:
    """Those of the coordinations in force at the chosen times. With no choice, the first."""
    if not (audit := scenario.audit):
        return frozenset()
    clock, steps = inputs.clock, [step_of(inputs.clock, moment) for moment in audit.at]
    if any(not 0 <= step < clock.steps for step in steps):
        inputs.issues.add("audit.at", f"must lie within the run, from {clock.local(0)} to {clock.local(clock.steps)}")
    if audit.every:
        steps += np.arange(0, clock.steps, max(seconds(audit.every) / clock.step_s, 1)).tolist()
    return frozenset(int(step // clock.replan) * clock.replan for step in steps or [0])

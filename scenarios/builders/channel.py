"""The channel's links and the audited steps, from their keys."""

import math
from collections.abc import Sequence

import numpy as np

from dercosim.coordinator.channel import LinkOutage, Links
from dercosim.models.numerics.arrays import Bools, Ints
from dercosim.scenarios.builders.inputs import Inputs
from dercosim.scenarios.builders.timing import step_of
from dercosim.scenarios.keys.channel import Outage
from dercosim.scenarios.keys.fields import seconds
from dercosim.scenarios.keys.scenario import Scenario
from dercosim.scenarios.loading.errors import InvalidInput, suggest


def make_links(scenario: Scenario, inputs: Inputs, names: Sequence[str], nodes: Ints) -> Links | None:
    """The links to the coordinated sites, which have these names and nodes.

    There are none if every message arrives at once, or if no message is sent.
    """
    channel = scenario.channel
    coordinator = scenario.coordinator
    clock = inputs.clock
    outages = []
    for position, outage in enumerate(channel.outages):
        with inputs.issues.catching(f"channel.outages.{position}"):
            first = step_of(clock, outage.start)
            end = first + seconds(outage.duration) / clock.step_s
            is_cut_off = _sites_cut_off(outage, inputs, names, nodes)
            outages.append(LinkOutage(first=math.ceil(first), end=math.ceil(end), cut=is_cut_off))
    if channel.is_perfect or not coordinator.sees_grid or coordinator.is_central:
        return None
    if coordinator.loss_weight == "fair" or coordinator.repair == "weight":
        cure = 'set a number for it, and repair = "local"'
        inputs.issues.add("coordinator.loss_weight", f"cannot be searched for over an imperfect channel; {cure}")
    if channel.deadline:
        deadline_s = seconds(channel.deadline)
    elif clock.replan < clock.steps:
        deadline_s = clock.step_s * clock.replan
    else:  # there is no next coordination
        deadline_s = clock.step_s
    return Links(
        seed=scenario.seed,
        loss=channel.loss,
        delay_s=channel.delay_s,
        jitter_s=channel.jitter_s,
        round_s=channel.round_s or 2 * (channel.delay_s + channel.jitter_s),
        deadline_s=deadline_s,
        patience=channel.patience,
        dropout=channel.dropout,
        dropout_steps=seconds(channel.dropout_duration) / clock.step_s,
        outages=outages,
    )


def _sites_cut_off(outage: Outage, inputs: Inputs, names: Sequence[str], nodes: Ints) -> Bools:
    """Whether an outage cuts off each of the coordinated sites."""
    for name in outage.sites:
        if name not in names:
            raise InvalidInput(f"no coordinated site is named {name!r}; {suggest(name, names)}")
    is_named = np.isin(names, outage.sites)
    if outage.feeder is None and outage.bus is None:
        return is_named if outage.sites else np.ones_like(is_named)
    instance = inputs.grids.find(outage.feeder, copies=True)
    if not instance:
        raise InvalidInput("the scenario has no [grid]; name its `sites` instead")
    tree = instance.file.tree
    is_beyond = np.full(len(tree.parent), outage.bus is None)
    if outage.bus is not None:
        _, outage_node = instance.file.locate(outage.bus)
        is_beyond[outage_node] = True
        for node in tree.order:
            is_beyond[node] |= is_beyond[tree.parent[node]]
    return is_named | np.isin(nodes, instance.first_node + np.flatnonzero(is_beyond))


def audited_steps(scenario: Scenario, inputs: Inputs) -> frozenset[int]:
    """The steps of the coordinations that are in force at the audit's times. With no times, the first is audited."""
    audit = scenario.audit
    if not audit:
        return frozenset()
    clock = inputs.clock
    steps = [step_of(clock, moment) for moment in audit.at]
    if any(not 0 <= step < clock.steps for step in steps):
        inputs.issues.add("audit.at", f"must lie within the run, from {clock.local(0)} to {clock.local(clock.steps)}")
    if audit.every:
        interval_steps = max(seconds(audit.every) / clock.step_s, 1)
        steps += np.arange(0, clock.steps, interval_steps).tolist()
    return frozenset(int(step // clock.replan) * clock.replan for step in steps or [0])

"""The long tables of a run. docs/results.md describes their columns."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from dercosim.coordinator.audit import AuditResult
from dercosim.coordinator.contract import Residuals, WeightChoice
from dercosim.coordinator.pricing import GridPrices
from dercosim.models.battery.plants import Health
from dercosim.models.network.feeder import NOWHERE
from dercosim.models.site.kinds import SiteKind
from dercosim.models.site.plant import Reading
from dercosim.results.grid_limits import least_room
from dercosim.scenarios.builders.prepare import Setup
from dercosim.scenarios.loading.kinds import label
from dercosim.simulators.recorder import Recording
from dercosim.simulators.solvers import Timings

_PRICES = {
    "day_ahead": "day_ahead_price",
    "import_price": "import_price",
    "export_price": "export_price",
    "surplus": "surplus_price",
    "deficit": "deficit_price",
}
# Of the tables in which a scenario can choose them.
COLUMNS = {
    "sites": [*Reading.__annotations__, "bill", "grid_bill"],
    "buses": ["vm_pu", "min_vm_pu", "max_vm_pu", "grid_price", "price", "energy_price", *GridPrices._fields],
    "branches": ["p_kw", "q_kvar", "loading_percent", "max_loading_percent", "overload_kva", "losses_kw"],
    "substations": [
        *("transformer_kw", "net_load_kw", "forecast_kw", "import_limit_kw", "export_limit_kw"),
        *("mpc_kw", "secondary_kw", "flywheel_kw", "loss_kw", "energy_kwh"),
    ],
    "residuals": [*Residuals._fields],
}


def make_tables(setup: Setup, recording: Recording) -> dict[str, pd.DataFrame]:
    makers = _sites, _batteries, _buses, _branches, _market, _substations, _steps, _residuals, _audit
    return {make.__name__.lstrip("_"): make(setup, recording) for make in makers}


def _times(setup: Setup, recording: Recording) -> pd.DatetimeIndex:
    return setup.clock.times(recording.first, recording.end)


def _long(times: pd.DatetimeIndex, labels: Mapping[str, Any], values: Mapping[str, Any]) -> pd.DataFrame:
    """`labels` name the things, and each of `values` broadcasts to the shape (times, things)."""
    things = pd.DataFrame(labels)
    table = things.iloc[np.tile(np.arange(len(things)), len(times))].reset_index(drop=True)
    table.insert(0, "time", times.repeat(len(things)))
    shape = len(times), len(things)
    return table.assign(**{name: np.broadcast_to(value, shape).ravel() + 0.0 for name, value in values.items()})


def _at(setup: Setup, steps: Any) -> pd.DatetimeIndex:
    return setup.clock.start + pd.to_timedelta(np.asarray(steps, dtype=np.int64) * setup.clock.step_s, unit="s")


def _stacked(records: Sequence[Any], name: str) -> np.ndarray:
    return np.array([getattr(record, name) for record in records])


def _sites(setup: Setup, recording: Recording) -> pd.DataFrame:
    buses = [site.bus for site in setup.sites] + [placed.bus for placed in setup.substations]
    labels = {
        "site": setup.names,
        "kind": setup.kinds,
        "feeder": setup.grids.names(setup.nodes),
        "bus": pd.array(buses, "Int64") if None in buses else buses,
    }
    values = {name: _stacked(recording.meters, name)[..., 0] for name in Reading.__annotations__}
    return _long(
        _times(setup, recording),
        labels,
        values | {name: _stacked(recording.settlements, f"{name}s") for name in ("bill", "grid_bill")},
    )


def _batteries(setup: Setup, recording: Recording) -> pd.DataFrame:
    clock, sites = setup.clock, [(site.name, site.battery) for site in setup.sites if site.battery]
    rows = [(name, label(battery.planner.kind), battery.plant) for name, battery in sites]
    labels = dict(zip(("site", "planner", "plant"), np.array(rows, dtype=str).reshape(-1, 3).T, strict=True))
    shape = len(recording.health), len(rows)
    values = {name: _stacked(list(recording.health.values()), name).reshape(shape) for name in Health._fields}
    return _long(_at(setup, [step - step % clock.day_steps for step in recording.health]), labels, values)


def _buses(setup: Setup, recording: Recording) -> pd.DataFrame:
    nodes, unpriced = setup.feeder.bus_node, np.full((3, len(setup.tree.parent)), np.nan)
    parts = GridPrices(*np.array([prices or unpriced for prices in recording.grid_prices]).swapaxes(0, 1))
    energy_price = np.where(np.isnan(parts.total), np.nan, recording.prices.day_ahead[:, None])
    at_nodes = {
        "vm_pu": np.array([interval.mean.vm_pu for interval in recording.grid]),
        "min_vm_pu": _stacked(recording.grid, "lowest_vm_pu"),
        "max_vm_pu": _stacked(recording.grid, "highest_vm_pu"),
        "grid_price": parts.total,
        "price": parts.total + energy_price,
        "energy_price": energy_price,
        **parts._asdict(),
    }
    values = {name: np.where(nodes == NOWHERE, np.nan, value[:, nodes]) for name, value in at_nodes.items()}
    return _long(_times(setup, recording), {"feeder": setup.grids.bus_names, "bus": setup.feeder.bus_index}, values)


def _branches(setup: Setup, recording: Recording) -> pd.DataFrame:
    branches, states = setup.feeder.branches, [interval.mean for interval in recording.grid]
    entering_kva, rating_kva = _stacked(states, "entering_kva")[..., 0], branches.rating_kva.min(axis=1)
    values = {
        "p_kw": entering_kva.real,
        "q_kvar": entering_kva.imag,
        "loading_percent": 100 * _stacked(states, "loading"),
        "max_loading_percent": 100 * _stacked(recording.grid, "highest_loading"),
        "overload_kva": _stacked(recording.grid, "mean_overload") * np.where(np.isfinite(rating_kva), rating_kva, 0),
        "losses_kw": _stacked(states, "losses_kw"),
    }
    start, end = (
        pd.Series(buses, dtype="Int64").mask(buses == NOWHERE) for buses in setup.feeder.node_bus[branches.ends].T
    )
    labels = {
        "feeder": setup.grids.names(branches.ends[:, 0]),
        "kind": branches.kind,
        "branch": branches.index,
        "from_bus": start,
        "to_bus": end,
    }
    return _long(_times(setup, recording), labels, values)


def _market(setup: Setup, recording: Recording) -> pd.DataFrame:
    """One row for each producer, and one for each other kind of account.

    On a market that clears, the retailer's bid for the prosumers and agents stands in the first of their rows.
    """
    times, kinds, settlements = _times(setup, recording), setup.kinds, recording.settlements
    published, trades = [s.prices for s in settlements], [s.trades for s in settlements]
    prices = {column: _stacked(published, name) for name, column in _PRICES.items()}
    bills, p_kw = _stacked(settlements, "bills"), _stacked(recording.meters, "p_kw")[..., 0]
    values = {name: _stacked(trades, name) for name in vars(trades[0])} | {"bill": bills[:, kinds == SiteKind.PRODUCER]}
    labels = {"participant": np.array(setup.names)[kinds == SiteKind.PRODUCER], "kind": SiteKind.PRODUCER.value}
    parts = [_long(times, labels, prices | values)]
    retail: dict[str, Any] = {}
    if setup.scenario.market.clearing and setup.is_retail.any():
        retail = {name: _stacked([s.retailer for s in settlements], name) for name in vars(trades[0])}
    for kind in (SiteKind.PROSUMER, SiteKind.AGENT, SiteKind.SUBSTATION):
        if (rows := kinds == kind).any() or (kind == SiteKind.PROSUMER and not len(parts[0])):
            totals = {"delivered_kw": -p_kw[:, rows].sum(axis=1)[:, None], "bill": bills[:, rows].sum(axis=1)[:, None]}
            parts.append(_long(times, {"participant": [f"{kind}s"], "kind": kind.value}, prices | retail | totals))
            retail = {}
    table = pd.concat([part for part in parts if len(part)]).reindex(columns=parts[0].columns)
    return table.sort_values("time", kind="stable", ignore_index=True)


def _substations(setup: Setup, recording: Recording) -> pd.DataFrame:
    ticks, shape = recording.flywheel_ticks, (len(recording.flywheel_ticks), len(setup.substations))
    orders = [order for tick in ticks for order in tick.orders]
    transformer_kw = np.concatenate([interval.transformer_kw for interval in recording.grid], axis=None).reshape(shape)
    flywheel_kw = _stacked(ticks, "power_kw").reshape(shape)
    values = {
        "transformer_kw": transformer_kw,
        "net_load_kw": transformer_kw - flywheel_kw,
        "forecast_kw": _stacked(orders, "net_load_kw"),
        "import_limit_kw": _stacked(orders, "highest_kw"),
        "export_limit_kw": -_stacked(orders, "lowest_kw"),
        "mpc_kw": _stacked(orders, "power_kw"),
        "secondary_kw": _stacked(ticks, "revised_kw"),
        "flywheel_kw": flywheel_kw,
        "loss_kw": _stacked(ticks, "loss_kw"),
        "energy_kwh": _stacked(ticks, "energy_kwh"),
    }
    times = pd.date_range(setup.clock.time(recording.first), periods=len(ticks), freq=f"{setup.secondary_step_s}s")
    names = np.array(setup.names[len(setup.sites) :], dtype=str)
    return _long(times, {"substation": names}, {name: value.reshape(shape) for name, value in values.items()})


def _steps(setup: Setup, recording: Recording) -> pd.DataFrame:
    done = recording.coordinations
    rows = [
        (
            c.iterations,
            c.status.converged,
            c.timings.seconds,
            c.status.value,
            *c.weight_choice,
            c.lower_bound,
            *c.timings[1:],
        )
        for c in done
    ]
    columns = [
        "iterations",
        "converged",
        "seconds",
        "status",
        *WeightChoice._fields,
        "lower_bound",
        *Timings._fields[1:],
    ]
    table = pd.DataFrame(rows, columns=columns)
    table.insert(0, "time", _at(setup, [c.step for c in done]))
    return table


def _residuals(setup: Setup, recording: Recording) -> pd.DataFrame:
    rows = [(c.step, k, *each) for c in recording.coordinations for k, each in enumerate(c.residuals, start=1)]
    steps, rounds, primal_kw, dual_price = np.array(rows, dtype=np.float64).reshape(-1, 4).T
    columns = {"round": rounds.astype(int), "primal_kw": primal_kw, "dual_price": dual_price}
    return pd.DataFrame({"time": _at(setup, steps)} | columns)


def _audit(setup: Setup, recording: Recording) -> pd.DataFrame:
    """The room is the least that the grid had while a plan was applied, and is negative where a limit was broken."""
    audited = [c for c in recording.coordinations if c.audit_result]
    rooms = [least_room(setup, recording.grid[c.step - recording.first :][: setup.clock.replan]) for c in audited]
    columns = {name: _stacked([c.audit_result for c in audited], name) for name in AuditResult._fields}
    columns["best_status"] = columns["best_status"].astype(object)
    columns["voltage_room_pu"], columns["loading_room_percent"] = np.reshape(rooms, (-1, 2)).T
    return pd.DataFrame({"time": _at(setup, [c.step for c in audited])} | columns)

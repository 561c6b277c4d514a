"""The long tables of a run. docs/results.md describes their columns."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from dercosim.coordinator.audit import AuditResult
from dercosim.coordinator.contract import Residuals, WeightChoice
from dercosim.coordinator.execution.usage import Timings
from dercosim.coordinator.pricing import GridPrices
from dercosim.models.battery.plants import Health
from dercosim.models.network.feeder import NOWHERE
from dercosim.models.site.kinds import SiteKind
from dercosim.models.site.plant import Reading
from dercosim.results.devices import SITE_COLUMNS, device_labels
from dercosim.results.grid_limits import least_room
from dercosim.scenarios.builders.prepare import Setup
from dercosim.scenarios.loading.kinds import label
from dercosim.simulators.recorder import Recording

# The market table's column for each field of the published prices.
_PRICE_COLUMNS = {
    "day_ahead": "day_ahead_price",
    "import_price": "import_price",
    "export_price": "export_price",
    "surplus": "surplus_price",
    "deficit": "deficit_price",
}
_METERED_COLUMNS = [name for name in Reading.__annotations__ if name not in SITE_COLUMNS]
# The columns of the tables in which a scenario can choose which are recorded.
COLUMNS = {
    "sites": [*_METERED_COLUMNS, "bill", "grid_bill", *SITE_COLUMNS],
    "buses": ["vm_pu", "min_vm_pu", "max_vm_pu", "grid_price", "price", "energy_price", *GridPrices._fields],
    "branches": ["p_kw", "q_kvar", "loading_percent", "max_loading_percent", "overload_kva", "losses_kw"],
    "substations": [
        "transformer_kw",
        "net_load_kw",
        "forecast_kw",
        "import_limit_kw",
        "export_limit_kw",
        "mpc_kw",
        "secondary_kw",
        "flywheel_kw",
        "loss_kw",
        "energy_kwh",
    ],
    "residuals": [*Residuals._fields],
}

_STEP_COLUMNS = [
    "iterations",
    "converged",
    "seconds",
    "status",
    *WeightChoice._fields,
    "lower_bound",
    *(name for name in Timings._fields if name != "seconds"),
]


def make_tables(setup: Setup, recording: Recording) -> dict[str, pd.DataFrame]:
    """Return the long tables of a recording's steps, by name."""
    return {
        "sites": _sites_table(setup, recording),
        "batteries": _batteries_table(setup, recording),
        "buses": _buses_table(setup, recording),
        "branches": _branches_table(setup, recording),
        "market": _market_table(setup, recording),
        "substations": _substations_table(setup, recording),
        "steps": _steps_table(setup, recording),
        "residuals": _residuals_table(setup, recording),
        "audit": _audit_table(setup, recording),
    }


def _recorded_times(setup: Setup, recording: Recording) -> pd.DatetimeIndex:
    return setup.clock.times(recording.first, recording.end)


def _times_of_steps(setup: Setup, steps: Any) -> pd.DatetimeIndex:
    seconds = np.asarray(steps, dtype=np.int64) * setup.clock.step_s
    return setup.clock.start + pd.to_timedelta(seconds, unit="s")


def _long_table(times: pd.DatetimeIndex, labels: Mapping[str, Any], values: Mapping[str, Any]) -> pd.DataFrame:
    """Return a table with one row for each time and thing, such as a site or a bus.

    `labels` name the things, and each of `values` broadcasts to the shape (times, things).
    """
    things = pd.DataFrame(labels)
    thing_of_row = np.tile(np.arange(len(things)), len(times))
    table = things.iloc[thing_of_row].reset_index(drop=True)
    table.insert(0, "time", times.repeat(len(things)))
    shape = len(times), len(things)
    # Adding zero makes floats of all numbers, and 0.0 of -0.0.
    columns = {name: np.broadcast_to(value, shape).ravel() + 0.0 for name, value in values.items()}
    return table.assign(**columns)


def _stack(records: Sequence[Any], name: str) -> np.ndarray:
    """Return one attribute of all the records as an array, whose first axis is the records'."""
    return np.array([getattr(record, name) for record in records])


def _sites_table(setup: Setup, recording: Recording) -> pd.DataFrame:
    """Return each site's meter readings and bills in each step."""
    buses = [site.bus for site in setup.sites] + [flywheel.bus for flywheel in setup.substations]
    labels = {
        "site": setup.names,
        "kind": setup.kinds,
        "feeder": setup.grids.names(setup.nodes),
        "bus": pd.array(buses, "Int64") if None in buses else buses,
    }
    values = {name: _stack(recording.meters, name)[..., 0] for name in Reading.__annotations__}
    values["bill"] = _stack(recording.settlements, "bills")
    values["grid_bill"] = _stack(recording.settlements, "grid_bills")
    table = _long_table(_recorded_times(setup, recording), labels | {"device": device_labels(setup)}, values)
    return table.reindex(columns=["time", *labels, *COLUMNS["sites"]])


def _batteries_table(setup: Setup, recording: Recording) -> pd.DataFrame:
    """Return each battery's health after each 24 hours of the run, stamped with the start of those hours."""
    batteries = [(site.name, site.battery) for site in setup.sites if site.battery]
    labels = {
        "site": np.array([name for name, _ in batteries], dtype=str),
        "planner": np.array([label(battery.planner.kind) for _, battery in batteries], dtype=str),
        "plant": np.array([battery.plant for _, battery in batteries], dtype=str),
    }
    healths = list(recording.health.values())
    shape = len(healths), len(batteries)
    values = {name: _stack(healths, name).reshape(shape) for name in Health._fields}
    day_starts = [step - step % setup.clock.day_steps for step in recording.health]
    return _long_table(_times_of_steps(setup, day_starts), labels, values)


def _buses_table(setup: Setup, recording: Recording) -> pd.DataFrame:
    """Return each bus's voltages and prices in each step. A bus that has no node in the model has NaN."""
    grid_prices = _grid_prices(setup, recording)
    energy_price = np.where(np.isnan(grid_prices.total), np.nan, recording.prices.day_ahead[:, None])
    at_nodes = {
        "vm_pu": np.array([interval.mean.vm_pu for interval in recording.grid]),
        "min_vm_pu": _stack(recording.grid, "lowest_vm_pu"),
        "max_vm_pu": _stack(recording.grid, "highest_vm_pu"),
        "grid_price": grid_prices.total,
        "price": grid_prices.total + energy_price,
        "energy_price": energy_price,
        **grid_prices._asdict(),
    }
    nodes = setup.feeder.bus_node
    values = {name: np.where(nodes == NOWHERE, np.nan, value[:, nodes]) for name, value in at_nodes.items()}
    labels = {"feeder": setup.grids.bus_feeder_names, "bus": setup.feeder.bus_index}
    return _long_table(_recorded_times(setup, recording), labels, values)


def _grid_prices(setup: Setup, recording: Recording) -> GridPrices:
    """Return the grid's prices with the shape (steps, nodes). They are NaN in steps that were not priced."""
    unknown = np.full(len(setup.tree.parent), np.nan)
    unpriced = GridPrices(loss_price=unknown, congestion_price=unknown, voltage_price=unknown)
    by_step = [unpriced if prices is None else prices for prices in recording.grid_prices]
    return GridPrices(
        loss_price=_stack(by_step, "loss_price"),
        congestion_price=_stack(by_step, "congestion_price"),
        voltage_price=_stack(by_step, "voltage_price"),
    )


def _branches_table(setup: Setup, recording: Recording) -> pd.DataFrame:
    """Return each branch's flow, loading and losses in each step."""
    branches = setup.feeder.branches
    states = [interval.mean for interval in recording.grid]
    entering_kva = _stack(states, "entering_kva")[..., 0]
    rating_kva = branches.rating_kva.min(axis=1)
    finite_rating_kva = np.where(np.isfinite(rating_kva), rating_kva, 0)
    values = {
        "p_kw": entering_kva.real,
        "q_kvar": entering_kva.imag,
        "loading_percent": 100 * _stack(states, "loading"),
        "max_loading_percent": 100 * _stack(recording.grid, "highest_loading"),
        "overload_kva": _stack(recording.grid, "mean_overload") * finite_rating_kva,
        "losses_kw": _stack(states, "losses_kw"),
    }
    from_buses, to_buses = setup.feeder.node_bus[branches.ends].T
    labels = {
        "feeder": setup.grids.names(branches.ends[:, 0]),
        "kind": branches.kind,
        "branch": branches.index,
        "from_bus": pd.Series(from_buses, dtype="Int64").mask(from_buses == NOWHERE),
        "to_bus": pd.Series(to_buses, dtype="Int64").mask(to_buses == NOWHERE),
    }
    return _long_table(_recorded_times(setup, recording), labels, values)


def _market_table(setup: Setup, recording: Recording) -> pd.DataFrame:
    """Return each step's prices, trades and bills, in one row for each producer and one for each other kind of account.

    On a market that clears, the retailer's bid for the prosumers and agents stands in the first of their rows.
    """
    times = _recorded_times(setup, recording)
    settlements = recording.settlements
    published = [settlement.prices for settlement in settlements]
    prices = {column: _stack(published, name) for name, column in _PRICE_COLUMNS.items()}
    bills = _stack(settlements, "bills")
    p_kw = _stack(recording.meters, "p_kw")[..., 0]

    is_producer = setup.kinds == SiteKind.PRODUCER
    labels = {"participant": np.array(setup.names)[is_producer], "kind": SiteKind.PRODUCER.value}
    trades = _trade_columns([settlement.trades for settlement in settlements])
    producers = _long_table(times, labels, prices | trades | {"bill": bills[:, is_producer]})

    retailer_trades = {}
    if setup.scenario.market.clearing and setup.is_retail.any():
        retailer_trades = _trade_columns([settlement.retailer for settlement in settlements])
    tables = [producers] if len(producers) else []
    for kind in (SiteKind.PROSUMER, SiteKind.AGENT, SiteKind.SUBSTATION):
        is_of_kind = setup.kinds == kind
        carries_prices = kind == SiteKind.PROSUMER and not len(producers)  # so that every step has a row
        if is_of_kind.any() or carries_prices:
            labels = {"participant": [f"{kind}s"], "kind": kind.value}
            sums = {
                "delivered_kw": -p_kw[:, is_of_kind].sum(axis=1)[:, None],
                "bill": bills[:, is_of_kind].sum(axis=1)[:, None],
            }
            tables.append(_long_table(times, labels, prices | retailer_trades | sums))
            retailer_trades = {}
    table = pd.concat(tables).reindex(columns=producers.columns)
    return table.sort_values("time", kind="stable", ignore_index=True)


def _trade_columns(trades: Sequence[Any]) -> dict[str, np.ndarray]:
    """Return each field of the steps' trades as an array with the shape (steps, participants)."""
    return {name: _stack(trades, name) for name in vars(trades[0])}


def _substations_table(setup: Setup, recording: Recording) -> pd.DataFrame:
    """Return each substation's flows, limits and flywheel orders at each step of its secondary controller."""
    ticks = recording.flywheel_ticks
    shape = len(ticks), len(setup.substations)
    orders = [order for tick in ticks for order in tick.orders]
    transformer_kw = np.concatenate([interval.transformer_kw for interval in recording.grid], axis=None).reshape(shape)
    flywheel_kw = _stack(ticks, "power_kw").reshape(shape)
    columns = {
        "transformer_kw": transformer_kw,
        "net_load_kw": transformer_kw - flywheel_kw,
        "forecast_kw": _stack(orders, "net_load_kw"),
        "import_limit_kw": _stack(orders, "highest_kw"),
        "export_limit_kw": -_stack(orders, "lowest_kw"),
        "mpc_kw": _stack(orders, "power_kw"),
        "secondary_kw": _stack(ticks, "revised_kw"),
        "flywheel_kw": flywheel_kw,
        "loss_kw": _stack(ticks, "loss_kw"),
        "energy_kwh": _stack(ticks, "energy_kwh"),
    }
    values = {name: column.reshape(shape) for name, column in columns.items()}
    times = pd.date_range(setup.clock.time(recording.first), periods=len(ticks), freq=f"{setup.secondary_step_s}s")
    names = np.array(setup.names[len(setup.sites) :], dtype=str)
    return _long_table(times, {"substation": names}, values)


def _steps_table(setup: Setup, recording: Recording) -> pd.DataFrame:
    """Return one row for each coordination, with its status, rounds, loss weight, times and traffic."""
    rows = [
        {
            "iterations": coordination.iterations,
            "converged": coordination.status.converged,
            "status": coordination.status.value,
            "lower_bound": coordination.lower_bound,
            **coordination.weight_choice._asdict(),
            **coordination.timings._asdict(),
        }
        for coordination in recording.coordinations
    ]
    table = pd.DataFrame(rows, columns=_STEP_COLUMNS)
    steps = [coordination.step for coordination in recording.coordinations]
    table.insert(0, "time", _times_of_steps(setup, steps))
    return table


def _residuals_table(setup: Setup, recording: Recording) -> pd.DataFrame:
    """Return the primal and dual residuals of each round of each coordination."""
    rows = []
    for coordination in recording.coordinations:
        for round_number, (primal, dual) in enumerate(coordination.residuals, start=1):
            rows.append((coordination.step, round_number, primal, dual))
    steps, rounds, primal_kw, dual_price = np.array(rows, dtype=np.float64).reshape(-1, 4).T
    times = _times_of_steps(setup, steps)
    return pd.DataFrame({"time": times, "round": rounds.astype(int), "primal_kw": primal_kw, "dual_price": dual_price})


def _audit_table(setup: Setup, recording: Recording) -> pd.DataFrame:
    """Return one row for each audited coordination, with the audit's result and the room to the grid's limits.

    The room is the least that the grid had while the plan was applied, and is negative where a limit was broken.
    """
    audited = [coordination for coordination in recording.coordinations if coordination.audit_result]
    rooms = []
    for coordination in audited:
        first = coordination.step - recording.first
        rooms.append(least_room(setup, recording.grid[first : first + setup.clock.replan]))
    results = [coordination.audit_result for coordination in audited]
    columns = {name: _stack(results, name) for name in AuditResult._fields}
    columns["best_status"] = columns["best_status"].astype(object)
    columns["voltage_room_pu"] = np.array([voltage_room_pu for voltage_room_pu, _ in rooms])
    columns["loading_room_percent"] = np.array([loading_room_percent for _, loading_room_percent in rooms])
    times = _times_of_steps(setup, [coordination.step for coordination in audited])
    return pd.DataFrame({"time": times} | columns)

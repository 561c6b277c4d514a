"""The charts of a run. Those of quantities that were not recorded are left out."""

from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from dercosim.coordinator.traits import traits_of
from dercosim.models.site.kinds import SiteKind
from dercosim.reporting.charts import COLOURS, Figure, axis, layout, over_time
from dercosim.reporting.devices import device_charts
from dercosim.reporting.selection import MOST_CHARTED_SITES, busiest_transformers, is_among, longest_coordination_time
from dercosim.results.devices import DEVICES, STORING
from dercosim.results.tables import COLUMNS
from dercosim.storage.folder import Tables

_LEAST_DRAWN_KW = 1e-3


def run_plots(result: Tables) -> dict[str, list[Figure]]:
    """Return the charts of a run that have something to draw, by the title of their section."""
    sections = {
        "The feeder": _grid_charts(result),
        "The fleet": _fleet_charts(result),
        "Devices": device_charts(result),
        "Coordination": _coordination_charts(result),
        "Flywheels": _flywheel_charts(result),
        "Producers": _producer_charts(result),
    }
    return {title: [figure for figure in figures if figure] for title, figures in sections.items()}


def _grid_charts(result: Tables) -> Iterator[Figure]:
    """Yield the charts of the grid's voltages, loadings, flows, losses and prices."""
    summary = result.summary
    zone = summary["zone"]
    totals = result.totals.set_index("time")
    has_several_feeders = len(set(summary["source_feeders"])) > 1

    # Where buses or branches have limits of their own, the widest and the tightest are drawn.
    limits_pu = sorted({*summary["band_pu"], *summary.get("tightest_band_pu", ())})
    yield over_time("Voltage", "p.u.", zone, {"highest": totals.max_vm_pu, "lowest": totals.min_vm_pu}, limits_pu)

    limits_percent = sorted(set(summary.get("loading_limits_percent", [100])))
    peaks = {"lines": totals.line_loading_percent, "transformers": totals.trafo_loading_percent}
    peaks = {name: percent for name, percent in peaks.items() if percent.any()}
    yield over_time("Highest loading", "% of the rated current", zone, peaks, limits_percent)

    yield _transformer_chart(result.branches, zone, name_feeders=has_several_feeders)

    limits_kw = _exchange_limits_kw(summary)
    if limits_kw or has_several_feeders:
        yield over_time("Import of all feeders", "kW", zone, {"import": totals.import_kw}, limits_kw)

    yield over_time("Losses", "kW", zone, {"losses": totals.losses_kw})

    if summary["band_pu"]:
        prices = {"dearest bus": totals.max_price, "cheapest bus": totals.min_price}
        yield over_time("Locational prices", f"{summary['currency']}/kWh", zone, prices)


def _transformer_chart(branches: pd.DataFrame, zone: str, *, name_feeders: bool) -> Figure:
    """Return the chart of the flow into each of the busiest transformers."""
    busiest = branches[is_among(branches, busiest_transformers(branches))]
    flows_kw = {}
    for (feeder, number), rows in busiest.groupby(["feeder", "branch"]):
        name = f"trafo {number} of {feeder}" if name_feeders else f"trafo {number}"
        flows_kw[name] = rows.set_index("time").p_kw
    title = "Flow into the busiest transformers" if len(flows_kw) > 1 else "Flow into the transformer"
    return over_time(title, "kW", zone, flows_kw)


def _exchange_limits_kw(summary: Mapping[str, Any]) -> list[float]:
    """Return the limits that the feeders share, as imports, so that an export limit is negative."""
    by_direction = summary.get("exchange_limits_kw", {})
    limits_kw = []
    if by_direction.get("import") is not None:
        limits_kw.append(by_direction["import"])
    if by_direction.get("export") is not None:
        limits_kw.append(-by_direction["export"])
    return limits_kw


def _fleet_charts(result: Tables) -> Iterator[Figure]:
    """Yield the charts of the fleet's powers, the prices that it faced, its stored energy and its shortfalls."""
    zone = result.summary["zone"]
    totals = result.totals.set_index("time")
    has_agents = (result.accounts.kind == SiteKind.AGENT).any()
    devices_kw = totals.reindex(columns=[f"{device}_kw" for device in DEVICES]).sum(axis=1, skipna=False)
    devices_kwh = totals.reindex(columns=[f"{device}_kwh" for device in STORING]).sum(axis=1, skipna=False)
    # The totals of an earlier release do not tell agents from the load and the batteries.
    has_agents_in_power = has_agents and devices_kw.isna().any()
    has_agents_in_energy = has_agents and devices_kwh.isna().any()
    if has_agents_in_power or not has_agents:
        devices_kw = pd.Series(0.0, totals.index)
    powers_kw = {
        "net import": totals.p_kw,
        "generation": totals.pv_kw,
        "batteries" if has_agents else "charging": totals.battery_kw,
        "load and agents" if has_agents_in_power else "load": (totals.load_kw - devices_kw).round(9),
        "curtailed": totals.curtailed_kw,
        "devices": devices_kw,
    }
    yield over_time("Power", "kW", zone, {name: kw for name, kw in powers_kw.items() if kw.any()})

    market = result.market.groupby("time").first()
    prices = {"day-ahead": market.day_ahead_price}
    for name, tariff in ("import", market.import_price), ("export", market.export_price):
        if not tariff.equals(market.day_ahead_price):
            prices[name] = tariff
    yield over_time("Prices", f"{result.summary['currency']}/kWh", zone, prices)

    if has_agents_in_energy:
        if totals.energy_kwh.any():
            yield over_time("Stored energy", "kWh", zone, {"batteries and agents": totals.energy_kwh})
    elif totals.capacity_kwh.any():
        batteries_kwh = totals.energy_kwh - devices_kwh.fillna(0)
        name = "in batteries" if has_agents else "stored"
        yield over_time("Stored energy", "kWh", zone, {name: batteries_kwh}, [totals.capacity_kwh])

    shortfalls_kw = {
        "curtailed": totals.curtailed_kw,
        "batteries short of orders": totals.clipped_kw,
        "unserved": totals.unserved_kw,
    }
    shortfalls_kw = {name: kw for name, kw in shortfalls_kw.items() if (kw > _LEAST_DRAWN_KW).any()}
    yield over_time("Curtailment and shortfalls", "kW", zone, shortfalls_kw)


def _coordination_charts(result: Tables) -> Iterator[Figure]:
    """Yield the charts of the work at each step, the audited gap, and the residuals of the longest coordination."""
    zone = result.summary["zone"]
    steps = result.steps.set_index("time")
    traits = traits_of(result.summary["coordinator"])
    if traits.iterates and len(steps) > 1:
        unit = "Solves" if traits.is_one_programme else "Rounds"
        yield over_time("Work at each step", unit, zone, {"work": steps.iterations})
    if len(result.audit) > 1:
        gap_percent = 100 * result.audit.set_index("time").gap
        yield over_time("Optimality gap", "% of turnover", zone, {"gap": gap_percent})
    yield _residuals_chart(result)


def _residuals_chart(result: Tables) -> Figure:
    """Return the chart of the residuals in each round of the coordination that took the most rounds."""
    time = longest_coordination_time(result.steps)
    residuals = result.residuals[result.residuals.time == time]
    if residuals.empty:
        return {}
    names = {"primal_kw": "power, kW", "dual_price": "price, per kWh"}
    lines = [
        {"x": residuals["round"].tolist(), "y": residuals[column].tolist(), "name": name, "line": {"color": colour}}
        for (column, name), colour in zip(names.items(), COLOURS, strict=False)
        if column in residuals
    ]
    title = f"Residuals of the longest coordination, at {time.tz_convert(result.summary['zone']):%Y-%m-%d %H:%M}"
    residual_axis = axis("Residual", type="log", exponentformat="power")
    return {"data": lines, "layout": layout(title, xaxis=axis("Round"), yaxis=residual_axis)}


def _rows_by_site(rows: pd.DataFrame, name_column: str) -> Mapping[Any, pd.DataFrame]:
    """Return the rows of each of the first few sites in a table, indexed by time."""
    names = rows[name_column].unique()[:MOST_CHARTED_SITES]
    return {name: rows[rows[name_column] == name].set_index("time") for name in names}


def _flywheel_charts(result: Tables) -> Iterator[Figure]:
    """Yield two charts for each substation: its transformer's flow, and its flywheel's charging against the plan."""
    zone = result.summary["zone"]
    substations = result.substations.reindex(columns=["time", "substation", *COLUMNS["substations"]])
    for name, rows in _rows_by_site(substations, "substation").items():
        flows_kw = {"with the flywheel": rows.transformer_kw, "without": rows.net_load_kw}
        limits_kw = [rows.import_limit_kw, -rows.export_limit_kw]
        yield over_time(f"{name}: the transformer's flow", "kW", zone, flows_kw, limits_kw)
        charging_kw = {"as it acted": rows.flywheel_kw, "as its MPC planned": rows.mpc_kw}
        yield over_time(f"{name}: charging", "kW", zone, charging_kw)


def _producer_charts(result: Tables) -> Iterator[Figure]:
    """Yield two charts for each producer: its deliveries against its bids, and its money so far."""
    zone = result.summary["zone"]
    producers = result.market[result.market.kind == SiteKind.PRODUCER]
    for name, rows in _rows_by_site(producers, "participant").items():
        yield over_time(f"{name}: sales", "kW", zone, {"delivered": rows.delivered_kw, "bid": rows.bid_kw})
        readings = result.sites[result.sites.site == name].set_index("time")
        wear_cost = readings.get("wear_cost", float("nan"))
        profit = -rows.bill - wear_cost
        sums = {"profit after wear": profit.cumsum(), "cost of imbalance": rows.imbalance_cost.cumsum()}
        yield over_time(f"{name}: money so far", result.summary["currency"], zone, sums)

"""The charts of a run. Those of quantities that were not recorded are left out."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from dercosim.coordinator.traits import traits_of
from dercosim.models.site.kinds import SiteKind
from dercosim.reporting.charts import COLOURS, Figure, axis, layout, over_time
from dercosim.reporting.feeder import shown_times
from dercosim.results.tables import COLUMNS
from dercosim.storage.folder import Sieve, Tables, as_input_error, read_summary, read_table, read_tables

_MOST_EACH = 6  # flywheels and producers that get their own charts
_MOST_TRAFOS = 4


def run_plots(result: Tables) -> dict[str, list[Figure]]:
    """By section."""
    makers = {
        "The feeder": _grid,
        "The fleet": _fleet,
        "Coordination": _coordination,
        "Flywheels": _flywheels,
        "Producers": _producers,
    }
    return {title: list(filter(None, make(result))) for title, make in makers.items()}


def read_for_report(folder: Path) -> Tables:
    """Only the rows that a report draws, so that its memory does not grow with the run."""
    if (summary := read_summary(folder))["format_version"] == 1:
        return Tables(**read_tables(folder))
    with as_input_error(folder):
        totals, steps, accounts = (read_table(folder, summary, name) for name in ("totals", "steps", "accounts"))
        times = shown_times(
            totals, len(read_table(folder, summary, "buses", lambda rows: rows[rows.time == totals.time[0]]))
        )
        busiest = _busiest(read_table(folder, summary, "branches", _busiest))
    own = {kind: accounts.site[accounts.kind == kind][:_MOST_EACH] for kind in (SiteKind.PRODUCER, SiteKind.SUBSTATION)}
    sieves: dict[str, Sieve] = {
        "sites": lambda rows: rows[rows.site.isin(own[SiteKind.PRODUCER])],
        "batteries": lambda rows: rows.drop_duplicates("site", keep="last"),
        "buses": lambda rows: rows[rows.time.isin(times)],
        "branches": lambda rows: rows[rows.time.isin(times) | _are_among(rows, busiest)],
        "substations": lambda rows: rows[rows.substation.isin(own[SiteKind.SUBSTATION])],
        "residuals": lambda rows: rows[rows.time == _longest(steps)],
        "events": lambda rows: rows[:0],
    }
    return Tables(**read_tables(folder, sieves))


def _busiest(branches: pd.DataFrame) -> pd.DataFrame:
    """The row of each of the busiest transformers' peaks."""
    if not {"p_kw", "max_loading_percent"} <= set(branches.columns):
        return branches[:0]
    trafos = branches[branches.kind == "trafo"].sort_values("max_loading_percent", ascending=False, kind="stable")
    return trafos.drop_duplicates(["feeder", "branch"])[:_MOST_TRAFOS]


def _are_among(branches: pd.DataFrame, others: pd.DataFrame) -> Any:
    key = ["feeder", "kind", "branch"]
    return pd.MultiIndex.from_frame(branches[key]).isin(list(others[key].itertuples(index=False, name=None)))


def _longest(steps: pd.DataFrame) -> Any:
    return steps.time.iloc[steps.iterations.to_numpy().argmax()]


def _grid(result: Tables) -> Iterator[Figure]:
    summary = result.summary
    zone = result.summary["zone"]
    totals = result.totals.set_index("time")
    branches = result.branches
    # Where buses or branches have limits of their own, the widest and the tightest are drawn.
    limits_pu = sorted({*summary["band_pu"], *summary.get("tightest_band_pu", ())})
    limits_percent = sorted(set(summary.get("loading_limits_percent", [100])))
    yield over_time("Voltage", "p.u.", zone, {"highest": totals.max_vm_pu, "lowest": totals.min_vm_pu}, limits_pu)
    peaks = {"lines": totals.line_loading_percent, "transformers": totals.trafo_loading_percent}
    yield over_time(
        "Highest loading", "% of the rated current", zone, {n: p for n, p in peaks.items() if p.any()}, limits_percent
    )
    busiest, several = _busiest(branches), len(set(summary["source_feeders"])) > 1
    flows = {
        f"trafo {index}" + f" of {feeder}" * several: rows.set_index("time").p_kw
        for (feeder, index), rows in branches[_are_among(branches, busiest)].groupby(["feeder", "branch"])
    }
    yield over_time(
        "Flow into the busiest transformers" if len(flows) > 1 else "Flow into the transformer", "kW", zone, flows
    )
    shared = summary.get("exchange_limits_kw", {}).values()
    if (limits_kw := [sign * kw for sign, kw in zip((1, -1), shared, strict=False) if kw is not None]) or several:
        yield over_time("Import of all feeders", "kW", zone, {"import": totals.import_kw}, limits_kw)
    yield over_time("Losses", "kW", zone, {"losses": totals.losses_kw})
    if summary["band_pu"]:
        prices = {"dearest bus": totals.max_price, "cheapest bus": totals.min_price}
        yield over_time("Locational prices", f"{summary['currency']}/kWh", zone, prices)


def _fleet(result: Tables) -> Iterator[Figure]:
    zone, total = result.summary["zone"], result.totals.set_index("time")
    powers = {
        "net import": "p_kw",
        "generation": "pv_kw",
        "charging": "battery_kw",
        "load": "load_kw",
        "curtailed": "curtailed_kw",
    }
    yield over_time("Power", "kW", zone, {name: total[key] for name, key in powers.items() if total[key].any()})
    market = result.market.groupby("time").first()
    prices = {"day-ahead": "day_ahead_price", "import": "import_price", "export": "export_price"}
    lines = {
        name: market[key]
        for name, key in prices.items()
        if name == "day-ahead" or not market[key].equals(market.day_ahead_price)
    }
    yield over_time("Prices", f"{result.summary['currency']}/kWh", zone, lines)
    if total.capacity_kwh.any() or total.energy_kwh.any():
        # Agents state no capacity, so that of the batteries is no limit to the sum.
        limits_kwh = [] if (result.accounts.kind == SiteKind.AGENT).any() else [total.capacity_kwh]
        yield over_time("Stored energy", "kWh", zone, {"stored": total.energy_kwh}, limits_kwh)
    lost = {
        "curtailed": total.curtailed_kw,
        "batteries short of orders": total.clipped_kw,
        "unserved": total.unserved_kw,
    }
    yield over_time(
        "Curtailment and shortfalls", "kW", zone, {name: kw for name, kw in lost.items() if (kw > 1e-3).any()}
    )


def _coordination(result: Tables) -> Iterator[Figure]:
    summary, steps, residuals = result.summary, result.steps.set_index("time"), result.residuals
    traits = traits_of(summary["coordinator"])
    if traits.iterates and len(steps) > 1:
        unit = "Solves" if traits.is_one_programme else "Rounds"
        yield over_time("Work at each step", unit, summary["zone"], {"work": steps.iterations})
    if len(result.audit) > 1:
        yield over_time(
            "Optimality gap", "% of turnover", summary["zone"], {"gap": 100 * result.audit.set_index("time").gap}
        )
    if len(longest := residuals[residuals.time == (when := _longest(result.steps))]):
        names = {"primal_kw": "power, kW", "dual_price": "price, per kWh"}
        data = [
            {"x": longest["round"].tolist(), "y": longest[key].tolist(), "name": name, "line": {"color": colour}}
            for (key, name), colour in zip(names.items(), COLOURS, strict=False)
            if key in longest
        ]
        title = f"Residuals of the longest coordination, at {when.tz_convert(summary['zone']):%Y-%m-%d %H:%M}"
        axes = {"xaxis": axis("Round"), "yaxis": axis("Residual", type="log", exponentformat="power")}
        yield {"data": data, "layout": layout(title, **axes)}


def _each(rows: pd.DataFrame, column: str) -> Mapping[Any, pd.DataFrame]:
    return {name: rows[rows[column] == name].set_index("time") for name in rows[column].unique()[:_MOST_EACH]}


def _flywheels(result: Tables) -> Iterator[Figure]:
    zone = result.summary["zone"]
    for name, rows in _each(
        result.substations.reindex(columns=["time", "substation", *COLUMNS["substations"]]), "substation"
    ).items():
        flows = {"with the flywheel": rows.transformer_kw, "without": rows.net_load_kw}
        yield over_time(
            f"{name}: the transformer's flow", "kW", zone, flows, [rows.import_limit_kw, -rows.export_limit_kw]
        )
        yield over_time(
            f"{name}: charging", "kW", zone, {"as it acted": rows.flywheel_kw, "as its MPC planned": rows.mpc_kw}
        )


def _producers(result: Tables) -> Iterator[Figure]:
    zone, market = result.summary["zone"], result.market
    for name, rows in _each(market[market.kind == SiteKind.PRODUCER], "participant").items():
        yield over_time(f"{name}: sales", "kW", zone, {"delivered": rows.delivered_kw, "bid": rows.bid_kw})
        wear = result.sites[result.sites.site == name].set_index("time").get("wear_cost", float("nan"))
        sums = {"profit after wear": (-rows.bill - wear).cumsum(), "cost of imbalance": rows.imbalance_cost.cumsum()}
        yield over_time(f"{name}: money so far", result.summary["currency"], zone, sums)

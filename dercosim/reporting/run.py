"""The report of a run: first whether the limits held, what it cost and whether it converged, and then why."""

from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from dercosim.reporting.charts import COLOURS, axis, layout, over_time
from dercosim.reporting.feeder import feeder_map
from dercosim.reporting.page import card, chart, page, remarks, section, table
from dercosim.results import text
from dercosim.results.folder import Result

_MOST_EACH = 6  # flywheels and producers that get their own charts


def run_report(result: Result) -> str:
    summary = result.summary
    notes = [f"Note: {note}." for note in summary["notes"]]
    versions = ", ".join(f"{name} {version}" for name, version in summary["versions"].items())
    parts = [
        f'<div class="cards">{"".join(_answers(result))}</div>',
        section("Warnings", remarks(text.warning(summary, each) for each in summary["warnings"])),
        section("The feeder", feeder_map(result), *_grid(result)),
        section("The fleet", *_fleet(result)),
        section("Coordination", *_coordination(result)),
        section("Flywheels", *_flywheels(result)),
        section("Producers", *_producers(result)),
        section("Bills and wear by site", table(_by_site(result), "sites")),
        section(
            "Figures and notes",
            remarks(
                [
                    *(f"{label}: {figure}" for label, figure in text.figures(summary)),
                    *notes,
                    f"Seed {summary['seed']}; {versions}.",
                ]
            ),
        ),
    ]
    return page("dercosim run", ". ".join(text.heading(summary)), parts)


def _answers(result: Result) -> Iterator[str]:
    summary, figures = result.summary, dict(text.figures(result.summary))
    broken, question = summary["violations"]["steps"], "Were the grid's limits kept?"
    if result.buses.empty:
        yield card(question, "No grid", "All sites share one lossless bus.")
    else:
        detail = " ".join(
            f"{name}: {figures[name].removesuffix('.')}." for name in ("Voltage", "Peak loading") if name in figures
        )
        answer = f"No, in {broken:,} of {result.buses.time.nunique():,} steps" if broken else "Yes"
        yield card(question, answer, detail, is_good=not broken)
    parts = {"Bills": "bills", "wear": "wear_cost", "grid losses": "loss_cost", "other supply": "supply_cost"}
    detail = ", ".join(f"{label} {summary[key]:,.2f}" for label, key in parts.items() if summary[key] or key == "bills")
    earned = " A negative cost is earned." * (summary["total_cost"] < 0)
    yield card("What did it cost?", f"{summary['total_cost']:,.2f} {summary['currency']}", f"{detail}.{earned}")
    question, unfinished = "Did the coordination converge?", int((~result.steps.converged).sum())
    if summary["coordinator"] == "none":
        yield card(question, "Nothing was optimised", "Each site followed its own rule.")
    else:
        answer = f"No, in {unfinished:,} of {len(result.steps):,} steps" if unfinished else "Yes"
        yield card(question, answer, f"{figures['Coordination']}.", is_good=not unfinished)


def _grid(result: Result) -> Iterator[str]:
    zone, buses, branches = result.summary["zone"], result.buses.groupby("time"), result.branches
    band = {"highest": buses.max_vm_pu.max(), "lowest": buses.min_vm_pu.min()}
    yield over_time("Voltage", "p.u.", zone, band, result.summary["band_pu"])
    rated = branches[branches.groupby(["kind", "branch"]).max_loading_percent.transform("max") > 0]
    names = {"trafo": "transformers", "line": "lines"}
    peaks = {names[str(kind)]: rows.groupby("time").max_loading_percent.max() for kind, rows in rated.groupby("kind")}
    yield over_time("Highest loading", "% of the rated current", zone, peaks, [100])
    trafos = branches[branches.kind == "trafo"]
    busiest = trafos.groupby("branch").max_loading_percent.max().nlargest(4).index
    flows = {f"trafo {index}": trafos[trafos.branch == index].set_index("time").p_kw for index in busiest}
    yield over_time(
        "Flow into the busiest transformers" if len(flows) > 1 else "Flow into the transformer", "kW", zone, flows
    )
    yield over_time("Losses", "kW", zone, {"losses": branches.groupby("time").losses_kw.sum(min_count=1)})


def _fleet(result: Result) -> Iterator[str]:
    zone, sites = result.summary["zone"], result.sites
    total = sites[sites.kind.isin(["prosumer", "producer"])].groupby("time").sum(numeric_only=True)
    powers = {
        "net import": "p_kw",
        "generation": "pv_kw",
        "charging": "battery_kw",
        "load": "load_kw",
        "curtailed": "curtailed_kw",
    }
    yield over_time("Power", "kW", zone, {name: total[key] for name, key in powers.items() if total[key].any()})
    market, prices = (
        result.market.groupby("time").first(),
        {"day-ahead": "day_ahead_price", "import": "import_price", "export": "export_price"},
    )
    lines = {
        name: market[key]
        for name, key in prices.items()
        if name == "day-ahead" or not market[key].equals(market.day_ahead_price)
    }
    yield over_time("Prices", f"{result.summary['currency']}/kWh", zone, lines)
    if total.capacity_kwh.any():
        yield over_time("Stored energy", "kWh", zone, {"stored": total.energy_kwh}, [total.capacity_kwh])
    lost = {
        "curtailed": total.curtailed_kw,
        "batteries short of orders": total.clipped_kw,
        "unserved": total.unserved_kw,
    }
    yield over_time(
        "Curtailment and shortfalls", "kW", zone, {name: kw for name, kw in lost.items() if (kw > 1e-3).any()}
    )


def _coordination(result: Result) -> Iterator[str]:
    summary, steps, residuals = result.summary, result.steps.set_index("time"), result.residuals
    if summary["coordinator"] in ("admm", "central") and len(steps) > 1:
        yield over_time(
            "Work at each step", "Rounds" if len(residuals) else "Solves", summary["zone"], {"work": steps.iterations}
        )
    if len(residuals):
        when = residuals.time.iloc[residuals["round"].to_numpy().argmax()]
        longest = residuals[residuals.time == when]
        names = {"primal_kw": "power, kW", "dual_price": "price, per kWh"}
        data = [
            {"x": longest["round"].tolist(), "y": longest[key].tolist(), "name": name, "line": {"color": colour}}
            for (key, name), colour in zip(names.items(), COLOURS, strict=False)
        ]
        title = f"Residuals of the longest coordination, at {when.tz_convert(summary['zone']):%Y-%m-%d %H:%M}"
        yield chart(
            {
                "data": data,
                "layout": layout(
                    title, xaxis=axis("Round"), yaxis=axis("Residual", type="log", exponentformat="power")
                ),
            }
        )


def _each(rows: pd.DataFrame, column: str) -> Mapping[Any, pd.DataFrame]:
    return {name: rows[rows[column] == name].set_index("time") for name in rows[column].unique()[:_MOST_EACH]}


def _flywheels(result: Result) -> Iterator[str]:
    zone = result.summary["zone"]
    for name, rows in _each(result.substations, "substation").items():
        flows = {"with the flywheel": rows.transformer_kw, "without": rows.net_load_kw}
        yield over_time(
            f"{name}: the transformer's flow", "kW", zone, flows, [rows.import_limit_kw, -rows.export_limit_kw]
        )
        yield over_time(
            f"{name}: charging", "kW", zone, {"as it acted": rows.flywheel_kw, "as its MPC planned": rows.mpc_kw}
        )


def _producers(result: Result) -> Iterator[str]:
    zone, market = result.summary["zone"], result.market
    for name, rows in _each(market[market.kind == "producer"], "participant").items():
        yield over_time(f"{name}: sales", "kW", zone, {"delivered": rows.delivered_kw, "bid": rows.bid_kw})
        wear = result.sites[result.sites.site == name].set_index("time").wear_cost
        sums = {"profit after wear": (-rows.bill - wear).cumsum(), "cost of imbalance": rows.imbalance_cost.cumsum()}
        yield over_time(f"{name}: money so far", result.summary["currency"], zone, sums)


def _by_site(result: Result) -> pd.DataFrame:
    """The dearest first."""
    summary, sites = result.summary, result.sites[result.sites.kind != "background"]
    hours = (
        (pd.Timestamp(summary["end"]) - pd.Timestamp(summary["start"]))
        / pd.Timedelta(hours=1)
        / result.sites.time.nunique()
    )
    energies = {
        "import_kwh": sites.p_kw.clip(lower=0),
        "export_kwh": -sites.p_kw.clip(upper=0),
        "curtailed_kwh": sites.curtailed_kw,
    }
    rows = sites[["site", "kind", "bill", "wear_cost"]].assign(
        **{name: hours * kw + 0.0 for name, kw in energies.items()}
    )
    totals = rows.groupby(["site", "kind"], as_index=False, sort=False).sum()
    health = result.batteries.groupby("site")[["cycles", "life_used"]].last()
    return totals.join(health, on="site").sort_values("bill", ascending=False)

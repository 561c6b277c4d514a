"""The report of a run: first whether the limits held, what it cost and whether it converged, and then why."""

from collections.abc import Iterator

import pandas as pd

from dercosim.coordinator.traits import traits_of
from dercosim.models.site.kinds import SiteKind
from dercosim.reporting.feeder import feeder_map
from dercosim.reporting.page import card, chart, page, remarks, section, table
from dercosim.reporting.plots import run_plots
from dercosim.results import text
from dercosim.storage.folder import Tables


def run_report(result: Tables) -> str:
    summary, plots = result.summary, run_plots(result)
    plots["The feeder"].insert(0, feeder_map(result))
    warnings = [f"{text.UNFINISHED}."] * (not summary["complete"])
    warnings += [text.warning(summary, each) for each in summary["warnings"]]
    versions = ", ".join(f"{name} {version}" for name, version in summary["versions"].items())
    figures = [f"{label}: {figure}" for label, figure in text.figures(summary)]
    notes = [*(f"Note: {note}." for note in summary["notes"]), f"Seed {summary['seed']}; {versions}."]
    parts = [
        f'<div class="cards">{"".join(_answers(result))}</div>',
        section("Warnings", remarks(warnings)),
        *(section(title, *map(chart, own)) for title, own in plots.items()),
        section(
            "Audit",
            table(result.audit.assign(time=lambda rows: rows.time.dt.tz_convert(summary["zone"])), "audit")
            if len(result.audit)
            else "",
        ),
        section("Bills and wear by site", table(_by_site(result), "sites")),
        section("Figures and notes", remarks([*figures, *notes])),
    ]
    return page("dercosim run", ". ".join(text.heading(summary)), parts)


def _answers(result: Tables) -> Iterator[str]:
    summary, figures = result.summary, dict(text.figures(result.summary))
    broken, question = summary["violations"]["steps"], "Were the grid's limits kept?"
    if not summary["band_pu"] and not broken:
        yield card(question, "No grid", "All sites share one lossless bus.")
    else:
        detail = " ".join(
            f"{name}: {figures[name].removesuffix('.')}." for name in ("Voltage", "Peak loading") if name in figures
        )
        answer = f"No, in {broken:,} of {summary['steps']:,} steps" if broken else "Yes"
        yield card(question, answer, detail, is_good=not broken)
    parts = {"Bills": "bills", "wear": "wear_cost", "grid losses": "loss_cost", "other supply": "supply_cost"}
    detail = ", ".join(f"{label} {summary[key]:,.2f}" for label, key in parts.items() if summary[key] or key == "bills")
    if paid := summary["money_balance"].get("grid_operator"):
        detail += f", less {paid:,.2f} of the bills that go to the grid's operator"
    cost = summary["total_cost"]
    if summary.get("net_cost") is not None:  # the first results lack it
        cost = summary["net_cost"]
        detail += f". That is {text.cost_parts(summary)}"
    if "Unserved" in figures:
        detail += f". Unserved: {figures['Unserved']}"
    if cost < 0:
        detail += ". A negative cost is earned"
    yield card("What did it cost?", f"{cost:,.2f} {summary['currency']}", f"{detail}.")
    question, unfinished = "Did the coordination converge?", int((~result.steps.converged).sum())
    if not traits_of(summary["coordinator"]).optimises:
        yield card(question, "Nothing was optimised", "Each site followed its own rule.")
    else:
        answer = f"No, in {unfinished:,} of {len(result.steps):,} steps" if unfinished else "Yes"
        yield card(question, answer, f"{figures['Coordination']}.", is_good=not unfinished)


def _by_site(result: Tables) -> pd.DataFrame:
    """The dearest first."""
    accounts = result.accounts[result.accounts.kind != SiteKind.BACKGROUND]
    columns = ["site", "kind", "bill", "wear_cost", "import_kwh", "export_kwh", "curtailed_kwh"]
    optional = "grid_bill", "supply_cost", "stock_cost", "gain"
    columns += [name for name in optional if name in accounts and accounts[name].any()]
    health = result.batteries.groupby("site")[["cycles", "life_used"]].last()
    return accounts[columns].join(health, on="site").sort_values("bill", ascending=False, kind="stable")

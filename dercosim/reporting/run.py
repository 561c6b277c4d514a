"""The report of a run: first whether the limits held, what it cost and whether it converged, and then why."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from dercosim.coordinator.traits import traits_of
from dercosim.models.site.kinds import SiteKind
from dercosim.reporting.devices import device_table
from dercosim.reporting.feeder import feeder_map
from dercosim.reporting.page import card, card_row, chart, page, remarks, section, table
from dercosim.reporting.plots import run_plots
from dercosim.results import text
from dercosim.storage.folder import Tables

_OTHER_COSTS = {"wear": "wear_cost", "grid losses": "loss_cost", "other supply": "supply_cost"}  # beside the bills


def run_report(result: Tables) -> str:
    """Return the HTML page of a run."""
    summary = result.summary
    plots = run_plots(result)
    plots["The feeder"].insert(0, feeder_map(result))
    figures = dict(text.figures(summary))
    cards = [_limits_card(summary, figures), _cost_card(summary, figures), _convergence_card(result, figures)]
    parts = [card_row(cards), section("Warnings", remarks(_warnings(summary)))]
    for title, charts in plots.items():
        parts.append(section(title, *map(chart, charts)))
    parts.append(section("Audit", _audit_table(result)))
    parts.append(section("Energy and temperatures by device", table(device_table(result), "devices")))
    parts.append(section("Bills and wear by site", table(_accounts_with_health(result), "sites")))
    parts.append(section("Figures and notes", remarks(_figures_and_notes(summary, figures))))
    return page("dercosim run", ". ".join(text.heading(summary)), parts)


def _limits_card(summary: Mapping[str, Any], figures: Mapping[str, str]) -> str:
    """Return the card that says whether the grid's limits were kept. `figures` are the terminal's, by label."""
    question = "Were the grid's limits kept?"
    broken_steps = summary["violations"]["steps"]
    if not summary["band_pu"] and not broken_steps:
        return card(question, "No grid", "All sites share one lossless bus.")
    labels = [label for label in ("Voltage", "Peak loading") if label in figures]
    detail = " ".join(f"{label}: {figures[label].removesuffix('.')}." for label in labels)
    answer = f"No, in {broken_steps:,} of {summary['steps']:,} steps" if broken_steps else "Yes"
    return card(question, answer, detail, is_good=not broken_steps)


def _cost_card(summary: Mapping[str, Any], figures: Mapping[str, str]) -> str:
    """Return the card that says what the run cost, and what that cost consists of."""
    detail = f"Bills {summary['bills']:,.2f}"
    for label, key in _OTHER_COSTS.items():
        if summary[key]:
            detail += f", {label} {summary[key]:,.2f}"
    grid_earnings = summary["money_balance"].get("grid_operator")
    if grid_earnings:
        detail += f", less {grid_earnings:,.2f} of the bills that go to the grid's operator"
    cost = summary["total_cost"]
    if summary.get("net_cost") is not None:  # the first results lack it
        cost = summary["net_cost"]
        detail += f". That is {text.cost_parts(summary)}"
    if "Unserved" in figures:
        detail += f". Unserved: {figures['Unserved']}"
    if summary.get("discomfort_kh"):
        detail += f". Discomfort, which is priced as other supply: {summary['discomfort_kh']:,.2f} K·h"
    if cost < 0:
        detail += ". A negative cost is earned"
    return card("What did it cost?", f"{cost:,.2f} {summary['currency']}", f"{detail}.")


def _convergence_card(result: Tables, figures: Mapping[str, str]) -> str:
    """Return the card that says whether every coordination converged."""
    question = "Did the coordination converge?"
    if not traits_of(result.summary["coordinator"]).optimises:
        return card(question, "Nothing was optimised", "Each site followed its own rule.")
    unconverged = int((~result.steps.converged).sum())
    answer = f"No, in {unconverged:,} of {len(result.steps):,} steps" if unconverged else "Yes"
    return card(question, answer, f"{figures['Coordination']}.", is_good=not unconverged)


def _warnings(summary: Mapping[str, Any]) -> list[str]:
    warnings = [text.warning(summary, entry) for entry in summary["warnings"]]
    if not summary["complete"]:
        warnings.insert(0, f"{text.UNFINISHED}.")
    return warnings


def _audit_table(result: Tables) -> str:
    """Return the table of audits with local times, or nothing if there were none."""
    audit = result.audit
    if audit.empty:
        return ""
    local_times = audit.time.dt.tz_convert(result.summary["zone"])
    return table(audit.assign(time=local_times), "audit")


def _accounts_with_health(result: Tables) -> pd.DataFrame:
    """Return each site's account and its battery's last health, with the highest bill first."""
    accounts = result.accounts[result.accounts.kind != SiteKind.BACKGROUND]
    columns = ["site", "kind", "bill", "wear_cost", "import_kwh", "export_kwh", "curtailed_kwh"]
    optional = "grid_bill", "supply_cost", "stock_cost", "gain"
    columns += [name for name in optional if name in accounts and accounts[name].any()]
    health = result.batteries.groupby("site")[["cycles", "life_used"]].last()
    return accounts[columns].join(health, on="site").sort_values("bill", ascending=False, kind="stable")


def _figures_and_notes(summary: Mapping[str, Any], figures: Mapping[str, str]) -> list[str]:
    """Return the report's last lines: the terminal's figures, the notes, and the seed and versions."""
    lines = [f"{label}: {figure}" for label, figure in figures.items()]
    lines += [f"Note: {note}." for note in summary["notes"]]
    versions = ", ".join(f"{name} {version}" for name, version in summary["versions"].items())
    lines.append(f"Seed {summary['seed']}; {versions}.")
    return lines

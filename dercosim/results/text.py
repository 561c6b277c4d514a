"""A summary as text for the terminal."""

from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from dercosim.coordinator.traits import traits_of
from dercosim.models.site.kinds import SiteKind
from dercosim.scenarios.loading.errors import printable

UNFINISHED = "This run is unfinished, and its figures end where it did; go on with --resume"


def describe(summary: Mapping[str, Any]) -> str:
    lines = [*heading(summary), "", *(f"  {label:<18}{text}" for label, text in figures(summary)), ""]
    lines += [f"{UNFINISHED}."] * (not summary.get("complete", True))
    lines += [f"Note: {note}." for note in summary["notes"]] + [warning(summary, each) for each in summary["warnings"]]
    return "\n".join(map(printable, lines)).rstrip()


def heading(summary: Mapping[str, Any]) -> tuple[str, str]:
    counts = summary["sites"].items()
    sites = ", ".join(f"{count} {kind}{'s' * (count > 1 and kind != SiteKind.BACKGROUND)}" for kind, count in counts)
    return (
        f"{_local(summary, summary['start'])} to {_local(summary, summary['end'])} {summary['zone']}: {sites}",
        f"Coordinator: {summary['coordinator']}. Forecasts: {summary['forecast']}.",
    )


def _local(summary: Mapping[str, Any], stamp: str) -> str:
    return f"{pd.Timestamp(stamp).tz_convert(summary['zone']):%Y-%m-%d %H:%M}"


def cost_parts(summary: Mapping[str, Any]) -> str:
    """How the net cost follows from the money spent."""
    spent = f"{summary['total_cost']:z,.2f} spent"
    stock_cost = round(summary["stock_cost"], 2)
    if stock_cost > 0:
        return f"{spent}, plus {stock_cost:,.2f} for energy taken from stores or still owed"
    if stock_cost < 0:
        return f"{spent}, less {-stock_cost:,.2f} for energy added to stores or no longer owed"
    return f"{spent}, with the stores as they began"


def figures(summary: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    currency, violations, iterations = summary["currency"], summary["violations"], summary["iterations"]
    by_kind = ", ".join(f"{kind}s {bill:,.2f}" for kind, bill in summary["bills_by_kind"].items())
    yield "Bills", f"{summary['bills']:,.2f} {currency}" + f" ({by_kind})" * (len(summary["bills_by_kind"]) > 1)
    if summary.get("net_cost") is not None:
        yield "Net cost", f"{summary['net_cost']:z,.2f} {currency}: {cost_parts(summary)}"
    if summary.get("shortfall_kwh"):
        yield "Unserved", f"{summary['shortfall_kwh']:,.1f} kWh of demand"
    for label, name, unit in ("Saving", "bill", currency), ("CO2 avoided", "co2_kg", "kg"):
        saved = summary["savings"][name]
        if saved["total"] is not None and (saved["pv"] or saved["battery"]):
            yield (
                label,
                f"{saved['total']:z,.2f} {unit} by prosumers: PV {saved['pv']:z,.2f}, "
                f"batteries {saved['battery']:z,.2f}",
            )
    life_used = summary["life_used"]["max"]
    yield (
        "Wear",
        f"{summary['wear_cost']:,.2f} {currency}"
        + (f"; cycles used up to {life_used:.4%} of a battery's life" if life_used else ""),
    )
    if summary["supply_cost"]:
        yield "Other supply", f"{summary['supply_cost']:,.2f} {currency} for back-up power, and load shed or unserved"
    if summary["clipped_kwh"] >= 0.05:
        yield "Clipped", f"{summary['clipped_kwh']:,.1f} kWh of the batteries' orders"
    if SiteKind.PRODUCER in summary["sites"]:
        forced = f"deficits from curtailment cost {summary['curtailment_cost']:,.2f}"
        billed = summary["imbalance_cost"] - summary.get("retailer_imbalance_cost", 0)
        yield "Imbalance", f"{billed:z,.2f} {currency} of the bills; {forced}"
    if borne := summary.get("retailer_imbalance_cost"):
        yield "Retailer", f"{borne:z,.2f} {currency} for its imbalance, which is in no bill"
    yield "Losses", f"{summary['losses_kwh']:,.1f} kWh, {summary['loss_cost']:,.2f} {currency}"
    yield "Curtailment", f"{summary['curtailment_kwh']:,.1f} kWh"
    if summary["min_vm_pu"] is not None:
        yield "Voltage", f"lowest {summary['min_vm_pu']:.4f} p.u., highest {summary['max_vm_pu']:.4f} p.u."
    if summary["peak_loading_percent"]:
        yield (
            "Peak loading",
            f"{summary['peak_loading_percent']:.1f}%, overload {violations['overload_kvah']:,.1f} kVAh",
        )
    limits = f"broken in {violations['steps']} of the steps" if violations["steps"] else "kept"
    if any(each["kind"] == "site_limit" for each in summary["warnings"]):
        limits += ", counting the sites' own"
    yield "Grid limits", limits
    if any((margins := summary["margins"]).values()):
        yield "Planning margin", f"{margins['voltage_pu']:g} p.u., {margins['loading']:.0%} of ratings"
    if summary["site_gain_loss"] is not None:
        lost = f"sites lose {summary['site_gain_loss']:,.2f} and the grid {summary['grid_gain_loss']:,.2f} {currency}"
        yield "Fair loss weight", f"{summary['loss_weight']:.3f}; over a horizon, {lost}"
    if counted := traits_of(summary["coordinator"]).iterations_label:
        yield counted, f"median {iterations['median']:g}, most {iterations['max']}"
    if summary.get("messages"):
        yield "Messages", f"{summary['messages']:,}, of {summary['message_bytes'] / 1e6:,.2f} MB"
    if against := summary.get("against_local"):
        sides = f"{against['gaining']} sites gain and {against['losing']} lose"
        earned = summary["money_balance"]["grid_operator"]
        yield (
            "Against local",
            f"{against['gain']:+,.2f} {currency}: {sides}; the grid earns {earned:,.2f}",
        )
    if (audit := summary.get("audit")) and audit["max_gap"] is not None:
        yield (
            "Optimality gap",
            f"mean {audit['mean_gap']:.3%}, most {audit['max_gap']:.3%}, in {audit['steps']} audited",
        )
    statuses = ", ".join(f"{count} {status}" for status, count in summary["statuses"].items())
    yield "Coordination", f"{statuses}, in {summary['coordination_seconds']:.2f} s"


def warning(summary: Mapping[str, Any], entry: Mapping[str, Any]) -> str:
    others = entry["places"] - len(entry["where"])
    where = ", ".join(entry["where"]) + f" and {others} more" * (others > 0)
    when = _local(summary, entry["first"])
    if entry["steps"] > 1:
        when = f"{entry['steps']} steps from {when} to {_local(summary, entry['last'])}"
    text = f"Warning: {entry['what']} ({where}; {when})."
    if worst := entry.get("worst"):
        text += f" Worst: by {worst['by']:.3g} {worst['unit']} at {worst['where']}, {_local(summary, worst['time'])}."
    return text

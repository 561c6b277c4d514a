"""A summary as text for the terminal."""

from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from dercosim.coordinator.traits import traits_of
from dercosim.models.site.kinds import SiteKind
from dercosim.results.devices import DEVICES, HEATED
from dercosim.scenarios.loading.errors import printable

UNFINISHED = "This run is unfinished, and its figures end where it did; go on with --resume"

LabelledText = tuple[str, str]  # a figure's label and its text


def describe(summary: Mapping[str, Any]) -> str:
    """Return a run's summary as the terminal shows it: a heading, the figures, and the notes and warnings."""
    lines = [*heading(summary), ""]
    lines += [f"  {label:<18}{text}" for label, text in figures(summary)]
    lines.append("")
    if not summary.get("complete", True):
        lines.append(f"{UNFINISHED}.")
    lines += [f"Note: {note}." for note in summary["notes"]]
    lines += [warning(summary, entry) for entry in summary["warnings"]]
    return "\n".join(map(printable, lines)).rstrip()


def heading(summary: Mapping[str, Any]) -> tuple[str, str]:
    """Return two lines: the run's period and sites, and its coordinator and forecasts."""
    start = _local_time(summary, summary["start"])
    end = _local_time(summary, summary["end"])
    sites = ", ".join(_count_of_sites(kind, count) for kind, count in summary["sites"].items())
    return (
        f"{start} to {end} {summary['zone']}: {sites}",
        f"Coordinator: {summary['coordinator']}. Forecasts: {summary['forecast']}.",
    )


def figures(summary: Mapping[str, Any]) -> Iterator[LabelledText]:
    """Yield the label and text of each figure that applies to the run."""
    yield from _cost_figures(summary)
    yield from _agent_figures(summary)
    yield from _device_figures(summary)
    yield from _imbalance_figures(summary)
    yield from _grid_figures(summary)
    yield from _coordination_figures(summary)


def cost_parts(summary: Mapping[str, Any]) -> str:
    """Return words that say how the net cost follows from the money spent."""
    spent = f"{summary['total_cost']:z,.2f} spent"
    stock_cost = round(summary["stock_cost"], 2)
    if stock_cost > 0:
        return f"{spent}, plus {stock_cost:,.2f} for energy taken from stores or still owed"
    if stock_cost < 0:
        return f"{spent}, less {-stock_cost:,.2f} for energy added to stores or no longer owed"
    return f"{spent}, with the stores as they began"


def warning(summary: Mapping[str, Any], entry: Mapping[str, Any]) -> str:
    """Return one of the summary's warnings as text: what happened, where and when, and the worst case."""
    where = ", ".join(entry["where"])
    unnamed_places = entry["places"] - len(entry["where"])
    if unnamed_places > 0:
        where += f" and {unnamed_places} more"
    when = _local_time(summary, entry["first"])
    if entry["steps"] > 1:
        when = f"{entry['steps']} steps from {when} to {_local_time(summary, entry['last'])}"
    text = f"Warning: {entry['what']} ({where}; {when})."
    worst = entry.get("worst")
    if worst:
        worst_time = _local_time(summary, worst["time"])
        text += f" Worst: by {worst['by']:.3g} {worst['unit']} at {worst['where']}, {worst_time}."
    return text


def _count_of_sites(kind: str, count: int) -> str:
    if count > 1 and kind != SiteKind.BACKGROUND:
        return f"{count} {kind}s"
    return f"{count} {kind}"


def _local_time(summary: Mapping[str, Any], stamp: str) -> str:
    return f"{pd.Timestamp(stamp).tz_convert(summary['zone']):%Y-%m-%d %H:%M}"


def _cost_figures(summary: Mapping[str, Any]) -> Iterator[LabelledText]:
    """Yield the bills, the net cost, the demand that went unserved, and what the prosumers saved."""
    currency = summary["currency"]
    bills = f"{summary['bills']:,.2f} {currency}"
    if len(summary["bills_by_kind"]) > 1:
        by_kind = ", ".join(f"{kind}s {bill:,.2f}" for kind, bill in summary["bills_by_kind"].items())
        bills += f" ({by_kind})"
    yield "Bills", bills
    if summary.get("net_cost") is not None:
        yield "Net cost", f"{summary['net_cost']:z,.2f} {currency}: {cost_parts(summary)}"
    if summary.get("shortfall_kwh"):
        yield "Unserved", f"{summary['shortfall_kwh']:,.1f} kWh of demand"
    for label, name, unit in ("Saving", "bill", currency), ("CO2 avoided", "co2_kg", "kg"):
        saving = summary["savings"][name]
        if saving["total"] is not None and (saving["pv"] or saving["battery"]):
            by_device = f"PV {saving['pv']:z,.2f}, batteries {saving['battery']:z,.2f}"
            yield label, f"{saving['total']:z,.2f} {unit} by prosumers: {by_device}"


def _agent_figures(summary: Mapping[str, Any]) -> Iterator[LabelledText]:
    """Yield what each kind of device drew, how warm it kept its rooms or tanks, and the discomfort."""
    for device, of_kind in summary.get("devices", {}).items():
        text = f"{of_kind['count']:,}"
        if of_kind["drawn_kwh"] is not None:
            text += f", drawing {of_kind['drawn_kwh']:z,.1f} kWh"
        if device in HEATED:
            text += (
                f"; {HEATED[device]}s at {of_kind['min_temperature_c']:z.1f} to {of_kind['max_temperature_c']:z.1f} °C"
            )
            if of_kind["discomfort_kh"]:
                text += f", with {of_kind['discomfort_kh']:,.2f} K·h of discomfort"
        yield "Vehicle sites" if device == "vehicles" else DEVICES[device].capitalize(), text


def _device_figures(summary: Mapping[str, Any]) -> Iterator[LabelledText]:
    """Yield the batteries' wear, the cost of other supply, and the orders that the batteries could not follow."""
    currency = summary["currency"]
    wear = f"{summary['wear_cost']:,.2f} {currency}"
    life_used = summary["life_used"]["max"]
    if life_used:
        wear += f"; cycles used up to {life_used:.4%} of a battery's life"
    yield "Wear", wear
    if summary["supply_cost"]:
        causes = "back-up power, discomfort" if summary.get("discomfort_kh") else "back-up power"
        yield "Other supply", f"{summary['supply_cost']:,.2f} {currency} for {causes}, and load shed or unserved"
    if summary["clipped_kwh"] >= 0.05:
        yield "Clipped", f"{summary['clipped_kwh']:,.1f} kWh of the batteries' orders"


def _imbalance_figures(summary: Mapping[str, Any]) -> Iterator[LabelledText]:
    """Yield what imbalances cost the producers and the retailer."""
    currency = summary["currency"]
    retailer_cost = summary.get("retailer_imbalance_cost", 0)
    if SiteKind.PRODUCER in summary["sites"]:
        producers_cost = summary["imbalance_cost"] - retailer_cost
        from_curtailment = f"deficits from curtailment cost {summary['curtailment_cost']:,.2f}"
        yield "Imbalance", f"{producers_cost:z,.2f} {currency} of the bills; {from_curtailment}"
    if retailer_cost:
        yield "Retailer", f"{retailer_cost:z,.2f} {currency} for its imbalance, which is in no bill"


def _grid_figures(summary: Mapping[str, Any]) -> Iterator[LabelledText]:
    """Yield the grid's losses, curtailment and extremes, and whether its limits were kept."""
    violations = summary["violations"]
    yield "Losses", f"{summary['losses_kwh']:,.1f} kWh, {summary['loss_cost']:,.2f} {summary['currency']}"
    yield "Curtailment", f"{summary['curtailment_kwh']:,.1f} kWh"
    if summary["min_vm_pu"] is not None:
        yield "Voltage", f"lowest {summary['min_vm_pu']:.4f} p.u., highest {summary['max_vm_pu']:.4f} p.u."
    peak_percent = summary["peak_loading_percent"]
    if peak_percent:
        yield "Peak loading", f"{peak_percent:.1f}%, overload {violations['overload_kvah']:,.1f} kVAh"
    limits = f"broken in {violations['steps']} of the steps" if violations["steps"] else "kept"
    if any(entry["kind"] == "site_limit" for entry in summary["warnings"]):
        limits += ", counting the sites' own"
    yield "Grid limits", limits
    margins = summary["margins"]
    if any(margins.values()):
        yield "Planning margin", f"{margins['voltage_pu']:g} p.u., {margins['loading']:.0%} of ratings"


def _coordination_figures(summary: Mapping[str, Any]) -> Iterator[LabelledText]:
    """Yield what the coordinations took, who gained by them, and how they ended."""
    currency = summary["currency"]
    if summary["site_gain_loss"] is not None:
        lost = f"sites lose {summary['site_gain_loss']:,.2f} and the grid {summary['grid_gain_loss']:,.2f} {currency}"
        yield "Fair loss weight", f"{summary['loss_weight']:.3f}; over a horizon, {lost}"
    iterations_label = traits_of(summary["coordinator"]).iterations_label
    if iterations_label:
        iterations = summary["iterations"]
        yield iterations_label, f"median {iterations['median']:g}, most {iterations['max']}"
    if summary.get("messages"):
        yield "Messages", f"{summary['messages']:,}, of {summary['message_bytes'] / 1e6:,.2f} MB"
    against = summary.get("against_local")
    if against:
        sites = f"{against['gaining']} sites gain and {against['losing']} lose"
        grid_earnings = summary["money_balance"]["grid_operator"]
        yield "Against local", f"{against['gain']:+,.2f} {currency}: {sites}; the grid earns {grid_earnings:,.2f}"
    audit = summary.get("audit")
    if audit and audit["max_gap"] is not None:
        gaps = f"mean {audit['mean_gap']:.3%}, most {audit['max_gap']:.3%}"
        yield "Optimality gap", f"{gaps}, in {audit['steps']} audited"
    statuses = ", ".join(f"{count} {status}" for status, count in summary["statuses"].items())
    yield "Coordination", f"{statuses}, in {summary['coordination_seconds']:.2f} s"

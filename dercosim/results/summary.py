"""A run's figures. All of them come from the plants and the settlement, none from a plan."""

import platform
from collections.abc import Mapping
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd

from dercosim.coordinator.contract import WeightChoice
from dercosim.models.network.feeder import NOWHERE
from dercosim.models.site.kinds import SiteKind
from dercosim.results.devices import devices_summary
from dercosim.results.grid_limits import limits_summary
from dercosim.results.run_totals import RunTotals
from dercosim.results.savings import make_savings
from dercosim.results.stock import opening_kwh
from dercosim.scenarios.builders.prepare import Setup
from dercosim.scenarios.loading.kinds import label

FORMAT_VERSION = 2
_PACKAGES = "dercosim", "mosaik", "power-grid-model", "pandapower", "cvxpy", "clarabel", "highspy", "numba", "numpy"
_LEAST_GAIN = 0.005  # a site that gains or loses less is neither a winner nor a loser, in any currency
TIME_PARTS = "solve", "network", "serial", "transport", "clock"  # of a coordination's time


def make_summary(run_totals: RunTotals, execution: Mapping[str, Any], inputs: Mapping[str, str]) -> dict[str, Any]:
    """Return the summary of a run so far, in plain values for JSON. docs/results.md describes its keys.

    `execution` says where the run was computed, and `inputs` has the digests of its inputs.
    """
    setup = run_totals.setup
    scenario = setup.scenario
    clock = setup.clock
    accounts = run_totals.accounts
    assert accounts is not None
    billed_accounts = accounts[accounts.kind != SiteKind.BACKGROUND]
    totals = pd.DataFrame(run_totals.figures["totals"])
    steps = pd.DataFrame(run_totals.figures["steps"])
    audit = pd.DataFrame(run_totals.figures["audit"])
    total = totals.sum()
    life_used = pd.Series(run_totals.life_used)
    total_cost = total.bill - total.grid_bill + total.wear_cost + total.supply_cost + total.loss_cost
    stock_cost = run_totals.stock_costs("import_price").sum()
    summary = {
        "format_version": FORMAT_VERSION,
        "complete": len(totals) == clock.steps,
        "start": clock.start.isoformat(),
        "end": clock.time(len(totals)).isoformat(),
        "zone": clock.zone,
        "steps": len(totals),
        "coordinator": label(scenario.coordinator.kind),
        "forecast": label(scenario.forecast.kind or "perfect"),
        "sites": pd.Series(setup.kinds).value_counts(sort=False).to_dict(),
        "currency": scenario.currency,
        "bills": total.bill,
        "bills_by_kind": billed_accounts.groupby("kind").bill.sum().to_dict(),
        "wear_cost": total.wear_cost,
        "loss_cost": total.loss_cost,
        "supply_cost": total.supply_cost,
        "total_cost": total_cost,
        "stock_cost": stock_cost,
        "net_cost": total_cost + stock_cost,
        "stock_cost_at_export_price": run_totals.stock_costs("export_price").sum(),
        "shortfall_kwh": totals.shortfall_kwh.sum(skipna=False),
        "discomfort_kh": total.discomfort_kh,
        "devices": devices_summary(accounts),
        "savings": make_savings(setup, run_totals.figures["totals"]),
        "against_local": _against_local(setup, accounts),
        "life_used": {"mean": life_used.mean(), "max": life_used.max()},
        "clipped_kwh": clock.hours * total.clipped_kw,
        "imbalance_cost": total.balancing_market,
        "retailer_imbalance_cost": total.retail_imbalance_cost,
        "curtailment_cost": total.curtailment_cost,
        "losses_kwh": clock.hours * total.losses_kw,
        "curtailment_kwh": clock.hours * total.curtailed_kw,
        **limits_summary(setup),
        **_grid_figures(setup, totals, total.overload_kva),
        **_coordination_figures(steps),
        "audit": {"steps": len(audit), "mean_gap": audit.gap.mean(), "max_gap": audit.gap.max()},
        "energy_balance_kwh": _energy_balance(setup, totals),
        "money_balance": _money_balance(total),
        "notes": setup.notes,
        "warnings": run_totals.warnings.for_summary(),
        "seed": scenario.seed,
        "inputs": dict(inputs),
        "execution": dict(execution),
        "versions": versions(*_PACKAGES),
    }
    return {key: for_json(value) for key, value in summary.items()}


def versions(*packages: str) -> dict[str, str]:
    """Return the versions of Python and of these installed packages, by name."""
    return {"python": platform.python_version()} | {name: version(name) for name in packages}


def for_json(value: Any) -> Any:
    """Return a value with plain Python numbers throughout, and with None for a figure that does not exist."""
    if isinstance(value, dict):
        return {str(key): for_json(item) for key, item in value.items()}
    if isinstance(value, list):
        return [for_json(item) for item in value]
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not np.isfinite(value):
        return None
    return value


def _grid_figures(setup: Setup, totals: pd.DataFrame, summed_overload_kva: float) -> dict[str, Any]:
    """Return the summary's entries on the grid: its sources, extremes, violations and planning margins."""
    feeder = setup.feeder
    has_grid = setup.scenario.grid is not None
    import_limit_kw, export_limit_kw = feeder.exchange_kw
    voltage_margin_pu, loading_margin = setup.margins
    return {
        "exchange_limits_kw": {"import": import_limit_kw, "export": export_limit_kw},
        "source_buses": feeder.node_bus[feeder.sources].tolist() if has_grid else [],
        "source_feeders": setup.grids.names(feeder.sources).tolist() if has_grid else [],
        "min_vm_pu": totals.min_vm_pu.min(),
        "max_vm_pu": totals.max_vm_pu.max(),
        "peak_loading_percent": totals[["line_loading_percent", "trafo_loading_percent"]].max().max(),
        "violations": {
            "steps": totals.is_broken.sum(),
            "voltage_pu": np.nanmax([0, *totals.voltage_violation_pu]),
            "overload_kvah": setup.clock.hours * summed_overload_kva,
        },
        "margins": {"voltage_pu": voltage_margin_pu, "loading": loading_margin},
    }


def _coordination_figures(steps: pd.DataFrame) -> dict[str, Any]:
    """Return the summary's entries on the coordinations: their loss weights, statuses, rounds, times and traffic."""
    return {
        **{name: steps[name].mean() for name in WeightChoice._fields},
        "statuses": steps.status.value_counts().to_dict(),
        "iterations": {
            "median": steps.iterations.median(),
            "max": steps.iterations.max(),
            "total": steps.iterations.sum(),
        },
        "coordination_seconds": steps.seconds.sum(),
        "seconds": {part: steps[f"{part}_seconds"].sum() for part in TIME_PARTS},
        "messages": steps.messages.sum(),
        "message_bytes": steps.message_bytes.sum(),
        "worker_bytes": steps.worker_bytes.sum(),
    }


def _against_local(setup: Setup, accounts: pd.DataFrame) -> dict[str, float] | None:
    """Return what the sites gain over a run in which all ignore the grid, or None if there was no such run.

    Sites that share a meter share its bill, so they count as one.
    """
    owns_meter = [not site.terms.behind for site in setup.sites] + [True for _ in setup.substations]
    billed = accounts.assign(meter=np.cumsum(owns_meter))[accounts.kind != SiteKind.BACKGROUND]
    if billed.gain.isna().all():
        return None
    gains = billed.groupby("meter").gain.sum()
    return {
        "gain": gains.sum(),
        "gaining": (gains > _LEAST_GAIN).sum(),
        "losing": (gains < -_LEAST_GAIN).sum(),
        "least_gain": gains.min(),
    }


def _energy_balance(setup: Setup, totals: pd.DataFrame) -> dict[str, float]:
    """Return the balance of the power flow's import against the devices' own readings, for the sites on the feeder."""
    hours = setup.clock.hours
    kwh = hours * totals.sum()
    initial_kwh = opening_kwh(setup)[setup.nodes != NOWHERE].sum()
    sources = {"imported": hours * totals.import_kw.sum(skipna=False), "generated": kwh.generated_kw}
    uses = {
        "consumed": hours * totals.consumed_kw.sum(skipna=False),
        "stored": totals.stored_kwh.iloc[-1] - initial_kwh,
        "lost_in_storage": kwh.storage_loss_kw,
        "lost_in_grid": kwh.losses_kw,
    }
    return sources | uses | {"residual": sum(sources.values()) - sum(uses.values())}


def _money_balance(total: "pd.Series[float]") -> dict[str, float]:
    """Return who received the sites' bills, and the residual that nobody did. `total` is summed over the steps."""
    receipts = {
        "day_ahead_market": total.day_ahead_market,
        "balancing_market": total.balancing_market,
        "retailer": total.retailer,
        "grid_operator": total.grid_bill,
    }
    return receipts | {"residual": total.bill - sum(receipts.values())}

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
from dercosim.results.grid_limits import limits_summary
from dercosim.results.run_totals import RunTotals
from dercosim.results.savings import make_savings
from dercosim.results.stock import opening_kwh
from dercosim.scenarios.builders.prepare import Setup
from dercosim.scenarios.loading.kinds import label

FORMAT_VERSION = 2
_PACKAGES = "dercosim", "mosaik", "power-grid-model", "pandapower", "cvxpy", "clarabel", "highspy", "numba", "numpy"
PARTS = "solve", "network", "serial", "transport", "clock"  # of a coordination's time


def make_summary(run_totals: RunTotals, execution: Mapping[str, Any], inputs: Mapping[str, str]) -> dict[str, Any]:
    setup, scenario, clock, accounts = (
        run_totals.setup,
        run_totals.setup.scenario,
        run_totals.setup.clock,
        run_totals.accounts,
    )
    assert accounts is not None
    totals, steps, audit = (pd.DataFrame(run_totals.figures[name]) for name in ("totals", "steps", "audit"))
    total, life_used = totals.sum(), pd.Series(run_totals.life_used)
    receipts = {name: total[name] for name in ("day_ahead_market", "balancing_market", "retailer")}
    receipts["grid_operator"] = total.grid_bill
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
        "bills_by_kind": accounts[accounts.kind != SiteKind.BACKGROUND].groupby("kind").bill.sum().to_dict(),
        "wear_cost": total.wear_cost,
        "loss_cost": total.loss_cost,
        "supply_cost": total.supply_cost,
        "total_cost": total_cost,
        "stock_cost": stock_cost,
        "net_cost": total_cost + stock_cost,
        "stock_cost_at_export_price": run_totals.stock_costs("export_price").sum(),
        "shortfall_kwh": totals.shortfall_kwh.sum(skipna=False),
        "savings": make_savings(setup, run_totals.figures["totals"]),
        "against_local": _against_local(accounts),
        "life_used": {"mean": life_used.mean(), "max": life_used.max()},
        "clipped_kwh": clock.hours * total.clipped_kw,
        "imbalance_cost": total.balancing_market,
        "retailer_imbalance_cost": total.retail_imbalance_cost,
        "curtailment_cost": total.curtailment_cost,
        "losses_kwh": clock.hours * total.losses_kw,
        "curtailment_kwh": clock.hours * total.curtailed_kw,
        **limits_summary(setup),
        "exchange_limits_kw": dict(zip(("import", "export"), setup.feeder.exchange_kw, strict=True)),
        "source_buses": setup.feeder.node_bus[setup.feeder.sources].tolist() if scenario.grid else [],
        "source_feeders": setup.grids.names(setup.feeder.sources).tolist() if scenario.grid else [],
        "min_vm_pu": totals.min_vm_pu.min(),
        "max_vm_pu": totals.max_vm_pu.max(),
        "peak_loading_percent": totals[["line_loading_percent", "trafo_loading_percent"]].max().max(),
        "violations": {
            "steps": totals.is_broken.sum(),
            "voltage_pu": np.nanmax([0, *totals.voltage_violation_pu]),
            "overload_kvah": clock.hours * total.overload_kva,
        },
        "margins": dict(zip(("voltage_pu", "loading"), setup.margins, strict=True)),
        **{name: steps[name].mean() for name in WeightChoice._fields},
        "statuses": steps.status.value_counts().to_dict(),
        "iterations": {
            "median": steps.iterations.median(),
            "max": steps.iterations.max(),
            "total": steps.iterations.sum(),
        },
        "coordination_seconds": steps.seconds.sum(),
        "seconds": {part: steps[f"{part}_seconds"].sum() for part in PARTS},
        **{name: steps[name].sum() for name in ("messages", "message_bytes", "worker_bytes")},
        "audit": {"steps": len(audit), "mean_gap": audit.gap.mean(), "max_gap": audit.gap.max()},
        "energy_balance_kwh": _energy_balance(setup, totals),
        "money_balance": receipts | {"residual": total.bill - sum(receipts.values())},
        "notes": setup.notes,
        "warnings": run_totals.warnings.listed(),
        "seed": scenario.seed,
        "inputs": dict(inputs),
        "execution": dict(execution),
        "versions": versions(*_PACKAGES),
    }
    return {key: for_json(value) for key, value in summary.items()}


def versions(*packages: str) -> dict[str, str]:
    return {"python": platform.python_version()} | {name: version(name) for name in packages}


def _against_local(accounts: pd.DataFrame) -> dict[str, float] | None:
    if (gains := accounts.gain[accounts.kind != SiteKind.BACKGROUND]).isna().all():
        return None
    return {
        "gain": gains.sum(),
        "gaining": (gains > 0.005).sum(),
        "losing": (gains < -0.005).sum(),
        "least_gain": gains.min(),
    }


def _energy_balance(setup: Setup, totals: pd.DataFrame) -> dict[str, float]:
    """The power flow's import against the devices' own accounts, for the sites on the feeder."""
    kwh = setup.clock.hours * totals.sum()
    initial_kwh = opening_kwh(setup)[setup.nodes != NOWHERE].sum()
    sources = {"imported": setup.clock.hours * totals.import_kw.sum(skipna=False), "generated": kwh.generated_kw}
    uses = {
        "consumed": setup.clock.hours * totals.consumed_kw.sum(skipna=False),
        "stored": totals.stored_kwh.iloc[-1] - initial_kwh,
        "lost_in_storage": kwh.storage_loss_kw,
        "lost_in_grid": kwh.losses_kw,
    }
    return sources | uses | {"residual": sum(sources.values()) - sum(uses.values())}


def for_json(value: Any) -> Any:
    """Plain Python numbers, with None for a figure that does not exist."""
    if isinstance(value, dict):
        return {str(key): for_json(part) for key, part in value.items()}
    if isinstance(value, list):
        return [for_json(part) for part in value]
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not np.isfinite(value) else value

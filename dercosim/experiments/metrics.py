"""The metrics by which runs are compared. docs/experiments.md describes them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dercosim.coordinator.contract import Status


@dataclass(frozen=True, kw_only=True)
class RunMetrics:
    """What a comparison keeps of one run."""

    metrics: dict[str, float]  # NaN where the run has no such figure
    warning_kinds: list[str]  # each once
    warning_texts: list[str]
    notes: list[str]

    @property
    def columns(self) -> dict[str, Any]:
        """The run's entries in a table with one row for each run."""
        return {**self.metrics, "warnings": ", ".join(self.warning_kinds)}


def run_metrics(summary: Mapping[str, Any], accounts: pd.DataFrame) -> RunMetrics:
    """Return the metrics of a run, from its summary and its accounts."""
    violations = summary["violations"]
    statuses = summary["statuses"]
    metrics = {
        "total_cost": summary["total_cost"],
        "bills": summary["bills"],
        "wear_cost": summary["wear_cost"],
        "loss_cost": summary["loss_cost"],
        "losses_kwh": summary["losses_kwh"],
        "curtailment_kwh": summary["curtailment_kwh"],
        "peak_loading_percent": summary["peak_loading_percent"],
        "violation_steps": violations["steps"],
        "violation_pu": violations["voltage_pu"],
        "overload_kvah": violations["overload_kvah"],
        "fairness": _fairness(accounts),
        "max_gap": summary["audit"]["max_gap"],
        "rounds": summary["iterations"]["total"] / sum(statuses.values()),
        "unconverged_steps": sum(statuses.get(status.value, 0) for status in Status if not status.converged),
        "messages": summary["messages"],
        "message_bytes": summary["message_bytes"],
        "coordination_seconds": summary["coordination_seconds"],
        # A resumed sweep may hold runs that were stored without the next four.
        "net_cost": summary.get("net_cost"),
        "stock_cost": summary.get("stock_cost"),
        "shortfall_kwh": summary.get("shortfall_kwh"),
        "net_cost_at_export_price": _net_cost_at_export_price(summary),
        "min_vm_pu": summary["min_vm_pu"],
        "max_vm_pu": summary["max_vm_pu"],
        "discomfort_kh": summary.get("discomfort_kh", 0.0),
    }
    return RunMetrics(
        metrics={name: np.nan if value is None else float(value) for name, value in metrics.items()},
        warning_kinds=list(dict.fromkeys(warning["kind"] for warning in summary["warnings"])),
        warning_texts=[warning["what"] for warning in summary["warnings"]],
        notes=summary["notes"],
    )


def _fairness(accounts: pd.DataFrame) -> float:
    """Return Jain's index, mean(x)²/mean(x²), of the share x of its available generation that each site kept."""
    available_kwh = accounts.generated_kwh + accounts.curtailed_kwh
    kept_share = (accounts.generated_kwh / available_kwh)[available_kwh > 0]
    if not kept_share.any():
        return np.nan
    return float(kept_share.mean() ** 2 / (kept_share**2).mean())


def _net_cost_at_export_price(summary: Mapping[str, Any]) -> float | None:
    stock_cost = summary.get("stock_cost_at_export_price")
    return None if stock_cost is None else float(summary["total_cost"] + stock_cost)

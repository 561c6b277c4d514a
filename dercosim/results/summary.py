"""A run's figures. All of them come from the plants and the settlement, none from a plan."""

import platform
from collections.abc import Mapping
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd

from dercosim.agents.contract import loss_price
from dercosim.agents.prices import Prices
from dercosim.coordinator.contract import Weighing
from dercosim.models.feeder import NOWHERE
from dercosim.results.events import warnings
from dercosim.scenarios.equipment import make_connections, make_devices
from dercosim.scenarios.savings import make_savings
from dercosim.scenarios.setup import Setup
from dercosim.scenarios.world import Run

FORMAT_VERSION = 1
_PACKAGES = "dercosim", "mosaik", "power-grid-model", "pandapower", "cvxpy", "clarabel", "highspy", "numba", "numpy"


def make_summary(setup: Setup, run: Run, tables: Mapping[str, pd.DataFrame]) -> dict[str, Any]:
    scenario, clock = setup.scenario, setup.clock
    sites, buses, branches, steps, events = (tables[name] for name in ("sites", "buses", "branches", "steps", "events"))
    losses_kwh = clock.hours * np.nan_to_num([interval.mean.losses_kw.sum() for interval in run.recording.grid])
    loss_cost = losses_kwh @ loss_price(run.recording.prices.import_price)
    v_min, v_max = setup.band_pu
    broken = events[events.kind.isin(["undervoltage", "overvoltage", "overload", "no_power_flow"])]
    life_used = tables["batteries"].groupby("site").life_used.last()
    summary = {
        "format_version": FORMAT_VERSION,
        "start": clock.start.isoformat(),
        "end": clock.time(clock.steps).isoformat(),
        "zone": clock.zone,
        "coordinator": scenario.coordinator.kind,
        "forecast": scenario.forecast.kind,
        "sites": pd.Series(setup.kinds).value_counts(sort=False).to_dict(),
        "currency": scenario.currency,
        "bills": sites.bill.sum(),
        "bills_by_kind": sites[sites.kind != "background"].groupby("kind").bill.sum().to_dict(),
        "wear_cost": sites.wear_cost.sum(),
        "loss_cost": loss_cost,
        "supply_cost": sites.supply_cost.sum(),
        "total_cost": sites.bill.sum() + sites.wear_cost.sum() + sites.supply_cost.sum() + loss_cost,
        "savings": make_savings(setup, run.recording),
        "life_used": {"mean": life_used.mean(), "max": life_used.max()},
        "clipped_kwh": clock.hours * sites.clipped_kw.sum(),
        "imbalance_cost": tables["market"].imbalance_cost.sum(),
        "curtailment_cost": tables["market"].curtailment_cost.sum(),
        "losses_kwh": losses_kwh.sum(),
        "curtailment_kwh": clock.hours * sites.curtailed_kw.sum(),
        "band_pu": [v_min, v_max] if scenario.grid else [],
        "source_buses": setup.feeder.node_bus[setup.feeder.sources].tolist() if scenario.grid else [],
        "min_vm_pu": buses.min_vm_pu.min(),
        "max_vm_pu": buses.max_vm_pu.max(),
        "peak_loading_percent": branches.max_loading_percent.max(),
        "violations": {
            "steps": broken.time.nunique(),
            "voltage_pu": np.nanmax([0, v_min - buses.min_vm_pu.min(), buses.max_vm_pu.max() - v_max]),
            "overload_kvah": clock.hours * branches.overload_kva.sum(),
        },
        "margins": dict(zip(("voltage_pu", "loading"), setup.margins, strict=True)),
        **{name: steps[name].mean() for name in Weighing._fields},
        "statuses": steps.status.value_counts().to_dict(),
        "iterations": {
            "median": steps.iterations.median(),
            "max": steps.iterations.max(),
            "total": steps.iterations.sum(),
        },
        "coordination_seconds": steps.seconds.sum(),
        "energy_balance_kwh": _energy_balance(setup, run, losses_kwh.sum()),
        "money_balance": _money_balance(setup, run.recording.prices, tables),
        "notes": setup.notes,
        "warnings": warnings(events),
        "seed": scenario.seed,
        "execution": {"backend": run.backend, "workers": run.workers},
        "versions": versions(*_PACKAGES),
    }
    return {key: for_json(value) for key, value in summary.items()}


def versions(*packages: str) -> dict[str, str]:
    return {"python": platform.python_version()} | {name: version(name) for name in packages}


def _energy_balance(setup: Setup, run: Run, losses_kwh: float) -> dict[str, float]:
    """The power flow's import against the devices' own accounts, for the sites on the feeder."""
    hours, meters, on_feeder = setup.clock.hours, run.recording.meters, setup.nodes != NOWHERE

    def total_kwh(name: str) -> float:
        return hours * float(sum(getattr(reading, name)[on_feeder].sum() for reading in meters))

    flywheels_kwh = [placed.substation.initial_kwh for placed in setup.substations]
    initial_kwh = np.append(make_devices(setup.sites).battery.initial_kwh, flywheels_kwh)
    sources = {
        "imported": hours * sum(each.mean.import_kw for each in run.recording.grid),
        "generated": total_kwh("pv_kw"),
    }
    uses = {
        "consumed": total_kwh("load_kw") + hours * sum(each.mean.shunt_kw for each in run.recording.grid),
        "stored": (meters[-1].energy_kwh[:, 0] - initial_kwh)[on_feeder].sum(),
        "lost_in_storage": total_kwh("battery_loss_kw"),
        "lost_in_grid": losses_kwh,
    }
    return sources | uses | {"residual": sum(sources.values()) - sum(uses.values())}


def _money_balance(setup: Setup, prices: Prices, tables: Mapping[str, pd.DataFrame]) -> dict[str, float]:
    """Where the bills go, worked out from the meters and prices rather than from the bills."""
    clock, kinds, sites = setup.clock, setup.kinds, tables["sites"]
    net_kwh, lost_kwh = (
        clock.hours * sites[name].to_numpy().reshape(clock.steps, -1) for name in ("p_kw", "battery_loss_kw")
    )
    meters = make_connections(setup.prosumers)
    retail_kwh = meters.metered(net_kwh[:, kinds == "prosumer"].T).T
    receipts = {
        "day_ahead_market": prices.day_ahead @ net_kwh[:, kinds != "background"].sum(axis=1),
        "balancing_market": tables["market"].imbalance_cost.sum(),
        "retailer": (prices.import_price - prices.day_ahead) @ retail_kwh.clip(min=0).sum(axis=1)
        + (prices.export_price - prices.day_ahead) @ retail_kwh.clip(max=0).sum(axis=1)
        + (meters.tier_fee * (retail_kwh.T - clock.hours * meters.tier_kw).clip(min=0)).sum()
        + (loss_price(prices.import_price) - prices.day_ahead) @ lost_kwh[:, kinds == "substation"].sum(axis=1),
    }
    return receipts | {"residual": sites.bill.sum() - sum(receipts.values())}


def for_json(value: Any) -> Any:
    """Plain Python numbers, with None for a figure that does not exist."""
    if isinstance(value, dict):
        return {str(key): for_json(part) for key, part in value.items()}
    if isinstance(value, list):
        return [for_json(part) for part in value]
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not np.isfinite(value) else value

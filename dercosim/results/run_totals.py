"""The books of a run: a few figures for each step, coordination and site. Its summary is drawn from them alone."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
import pandas as pd

from dercosim.agents.contract import loss_price
from dercosim.models.checkpointing import Saved
from dercosim.models.event_log import Event
from dercosim.models.network.feeder import NOWHERE
from dercosim.models.numerics.arrays import Floats
from dercosim.models.site.kinds import SiteKind
from dercosim.results.bus_labels import with_bus_labels
from dercosim.results.events import VIOLATIONS, Warnings, make_events, make_violations
from dercosim.results.grid_limits import voltage_violations_pu
from dercosim.results.savings import comparison_figures
from dercosim.results.statuses import as_delivered
from dercosim.results.stock import stock_costs, taken_kwh
from dercosim.results.tables import make_tables
from dercosim.results.totals import make_accounts, make_totals
from dercosim.scenarios.builders.prepare import Setup
from dercosim.scenarios.builders.sites.equipment import make_connections
from dercosim.simulators.recorder import Recording

LABELS = {"time", "site", "kind", "feeder", "bus", "branch", "from_bus", "to_bus", "substation", "round"}


class RunTotals:
    def __init__(self, setup: Setup, saved: Saved) -> None:
        self.setup, self.warnings = setup, Warnings(saved.get("warnings", {}))
        self.figures: dict[str, dict[str, np.ndarray]] = saved.get("books", {})
        self.life_used: Floats = saved.get("life_used", np.empty(0))
        self.accounts = pd.DataFrame(saved["accounts"]) if saved else None
        self.taken_kwh = np.zeros(len(setup.names))  # from the future, by each site
        if "totals" in self.figures:
            _add_later_figures(setup, self.figures["totals"])

    def save(self) -> Saved:
        assert self.accounts is not None
        accounts = {name: column.to_numpy() for name, column in self.accounts.select_dtypes(float).items()}
        return {
            "books": self.figures,
            "life_used": self.life_used,
            "accounts": accounts,
            "warnings": vars(self.warnings),
        }

    def enter(self, recording: Recording, noted: Sequence[Event]) -> dict[str, pd.DataFrame]:
        """Book the next steps, and return their tables with the columns that are to be recorded."""
        setup, tables = self.setup, make_tables(self.setup, recording)
        violations = make_violations(setup, recording, tables)
        coordinations = as_delivered(setup, recording.coordinations, violations[violations.kind.isin(VIOLATIONS)])
        tables["steps"]["status"] = pd.Series([each.status.value for each in coordinations], dtype=object)
        tables["events"] = events = make_events(setup, coordinations, noted, violations)
        tables["totals"] = totals = make_totals(tables).assign(
            import_kw=[each.mean.import_kw for each in recording.grid]
        )
        self.warnings.add(events)
        if recording.health:
            self.life_used = recording.health[max(recording.health)].life_used
        own = comparison_figures(setup, recording) | _energy(setup, recording) | _money(setup, recording)
        own["shortfall_kwh"] = _shortfall_kwh(setup, recording, noted)
        own["voltage_violation_pu"] = voltage_violations_pu(setup, recording.grid)
        self._append(
            "totals", totals.assign(**own, is_broken=totals.time.isin(events.time[events.kind.isin(VIOLATIONS)]))
        )
        self._append("steps", tables["steps"])
        self._append("audit", tables["audit"])
        self.taken_kwh = taken_kwh(setup, recording)
        behind = np.array([site.terms.behind for site in setup.sites] + [False] * len(setup.substations))
        accounts = make_accounts(tables["sites"], setup.clock.hours, self.accounts, behind)
        accounts = with_bus_labels(setup.grids, accounts)
        stock_cost = self.stock_costs("import_price")
        self.accounts = accounts.assign(
            stock_cost=stock_cost, net_cost=accounts.cost + stock_cost, local_net_cost=np.nan
        )
        chosen = {name: _chosen(table, getattr(setup.scenario.record, name, None)) for name, table in tables.items()}
        return {name: with_bus_labels(setup.grids, table) for name, table in chosen.items()}

    def stock_costs(self, tariff: Literal["import_price", "export_price"]) -> Floats:
        """The worth of what each site has taken from the future, at the mean of this tariff so far."""
        totals = self.figures["totals"]
        return stock_costs(self.setup, self.taken_kwh, totals[tariff].mean(), totals["day_ahead_price"].mean())

    def _append(self, name: str, table: pd.DataFrame) -> None:
        book = self.figures.setdefault(name, {})
        for key in table.columns.drop("time"):
            values = table[key].to_numpy(dtype=str if table[key].dtype == object else None)
            book[key] = np.append(book[key], values) if key in book else values


def _add_later_figures(setup: Setup, totals: dict[str, np.ndarray]) -> None:
    """Work out the figures that the first checkpoints lack. Those that they do not determine are NaN."""
    steps = setup.clock.span(0, len(totals["bill"]))
    pricing = setup.market.pricing
    prices = pricing.retail(pricing.bases(setup.market.day_ahead).during(steps), steps)
    v_min, v_max = setup.bands.widest_pu  # those runs had one band for all buses
    totals.setdefault("voltage_violation_pu", np.fmax(v_min - totals["min_vm_pu"], totals["max_vm_pu"] - v_max))
    totals.setdefault("import_price", prices.import_price)
    totals.setdefault("export_price", prices.export_price)
    totals.setdefault("day_ahead_price", prices.day_ahead)
    totals.setdefault("retail_drained_kwh", np.full(len(totals["bill"]), np.nan))  # only its last value is read
    totals.setdefault("retail_imbalance_cost", np.zeros(len(totals["bill"])))
    unserved_kwh = setup.clock.hours * totals["unserved_kw"]
    totals.setdefault("shortfall_kwh", np.where(totals["supply_cost"] > 0, np.nan, unserved_kwh))


def _shortfall_kwh(setup: Setup, recording: Recording, noted: Sequence[Event]) -> Floats:
    """The demand that was not served in each step: load that was shed or unserved, and what agents gave up."""
    unmet_kw = np.array([(reading.shed_kw + reading.unserved_kw).sum() for reading in recording.meters])
    shortfall_kwh: Floats = setup.clock.hours * unmet_kw
    for event in noted:
        if event.kind == "shortfall":
            shortfall_kwh[event.step - recording.first] += event.amount
    return shortfall_kwh


def _chosen(table: pd.DataFrame, columns: Sequence[str] | None) -> pd.DataFrame:
    if columns is None:
        return table
    return table[[name for name in table.columns if name in LABELS or name in columns]][: None if columns else 0]


def _loss_price(setup: Setup, recording: Recording) -> Floats:
    return loss_price(recording.prices.import_price, setup.scenario.market.min_loss_price)


def _energy(setup: Setup, recording: Recording) -> dict[str, Floats]:
    """The devices' own accounts, for the sites on the feeder."""
    on_feeder = setup.nodes != NOWHERE

    def total(name: str, rows: np.ndarray = on_feeder) -> Floats:
        return np.array([getattr(reading, name)[rows].sum() for reading in recording.meters])

    losses_kw = np.nan_to_num([interval.mean.losses_kw.sum() for interval in recording.grid])
    return {
        "generated_kw": total("pv_kw"),
        "consumed_kw": total("load_kw") + [interval.mean.shunt_kw for interval in recording.grid],
        "stored_kwh": total("energy_kwh", on_feeder & (setup.kinds != SiteKind.AGENT)),
        "storage_loss_kw": total("battery_loss_kw"),
        "loss_cost": setup.clock.hours * losses_kw * _loss_price(setup, recording),
    }


def _money(setup: Setup, recording: Recording) -> dict[str, Floats]:
    """Where the bills go, worked out from the meters and prices rather than from the bills."""
    hours, kinds, prices, meters = setup.clock.hours, setup.kinds, recording.prices, make_connections(setup.retail)
    net_kwh, lost_kwh = (
        hours * np.hstack([getattr(reading, name) for reading in recording.meters])
        for name in ("p_kw", "battery_loss_kw")
    )
    retail_kwh, trades = meters.metered(net_kwh[setup.is_retail]), [each.trades for each in recording.settlements]
    retail_imbalance_cost = np.array([each.retailer.imbalance_cost.sum() for each in recording.settlements])
    return {
        "day_ahead_price": prices.day_ahead,
        "export_price": prices.export_price,
        "day_ahead_market": prices.day_ahead * net_kwh[kinds != SiteKind.BACKGROUND].sum(axis=0),
        "balancing_market": np.array([each.imbalance_cost.sum() for each in trades]) + retail_imbalance_cost,
        "retail_imbalance_cost": retail_imbalance_cost,
        "curtailment_cost": np.array([each.curtailment_cost.sum() for each in trades]),
        "retailer": (prices.import_price - prices.day_ahead) * retail_kwh.clip(min=0).sum(axis=0)
        + (prices.export_price - prices.day_ahead) * retail_kwh.clip(max=0).sum(axis=0)
        + (meters.tier_fee * (retail_kwh - hours * meters.tier_kw).clip(min=0)).sum(axis=0)
        + (_loss_price(setup, recording) - prices.day_ahead) * lost_kwh[kinds == SiteKind.SUBSTATION].sum(axis=0)
        - retail_imbalance_cost,
    }

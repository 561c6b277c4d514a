"""The running totals of a run, and the figures of energy and money that enter them at each step."""

from collections.abc import Mapping, Sequence
from typing import Literal

import numpy as np
import pandas as pd

from dercosim.agents.contract import loss_price
from dercosim.agents.market.peaks import PeakRegister
from dercosim.models.checkpointing import Saved
from dercosim.models.event_log import Event
from dercosim.models.network.feeder import NOWHERE
from dercosim.models.numerics.arrays import Floats
from dercosim.models.site.kinds import SiteKind
from dercosim.results.bus_labels import with_bus_labels
from dercosim.results.devices import device_accounts, device_totals
from dercosim.results.events import Warnings, make_events
from dercosim.results.grid_limits import voltage_violations_pu
from dercosim.results.savings import comparison_figures, peak_registers
from dercosim.results.statuses import judge_by_delivery
from dercosim.results.stock import owed_at_start_kwh, stock_costs, taken_kwh
from dercosim.results.tables import make_tables
from dercosim.results.totals import make_accounts, make_totals
from dercosim.results.violations import VIOLATIONS, make_violations
from dercosim.scenarios.builders.prepare import Setup
from dercosim.scenarios.builders.sites.equipment import make_connections
from dercosim.simulators.recorder import Recording

# The columns that say what a row is about. A table keeps them whichever columns a scenario records.
LABELS = {"time", "site", "kind", "feeder", "bus", "branch", "from_bus", "to_bus", "substation", "round"}


class RunTotals:
    """A few figures for each step, coordination and site of a run so far. Its summary is drawn from them alone.

    `figures` has arrays by table ("totals", "steps" or "audit") and column. `accounts` has one row for each site, and
    is None until the first steps are entered. `saved` is from `save`, or empty for a run that begins afresh.
    """

    def __init__(self, setup: Setup, saved: Saved) -> None:
        self.setup = setup
        self.warnings = Warnings(saved.get("warnings", {}))
        self.figures: dict[str, dict[str, np.ndarray]] = saved.get("books", {})
        self.life_used: Floats = saved.get("life_used", np.empty(0))
        self.accounts = pd.DataFrame(saved["accounts"]) if saved else None
        self.taken_kwh = np.zeros(len(setup.names))  # from the future, by each site
        self._opening_owed_kwh = owed_at_start_kwh(setup)
        self._peaks = peak_registers(setup)
        for case, state in saved.get("peaks", {}).items():
            self._peaks[case].restore(state)
        if "totals" in self.figures:
            _add_later_figures(setup, self.figures["totals"])

    def save(self) -> Saved:
        """Return the state for a checkpoint."""
        assert self.accounts is not None
        accounts = {name: column.to_numpy() for name, column in self.accounts.select_dtypes(float).items()}
        return {
            "books": self.figures,
            "life_used": self.life_used,
            "accounts": accounts,
            "warnings": self.warnings.save(),
            "peaks": {case: register.save() for case, register in self._peaks.items()},
        }

    def enter(self, recording: Recording, noted: Sequence[Event]) -> dict[str, pd.DataFrame]:
        """Add the next steps to the totals, and return their tables with the columns that are to be recorded.

        `noted` has the events that were logged during those steps.
        """
        setup = self.setup
        tables = _all_tables(setup, recording, noted)
        self.warnings.add(tables["events"])
        if recording.health:
            self.life_used = recording.health[max(recording.health)].life_used
        self._append("totals", _step_figures(setup, recording, noted, tables, self._peaks))
        self._append("steps", tables["steps"])
        self._append("audit", tables["audit"])
        self.taken_kwh = taken_kwh(setup, recording, self._opening_owed_kwh)
        self._update_accounts(tables["sites"])

        recorded = {}
        for name, table in tables.items():
            columns = getattr(setup.scenario.record, name, None)
            recorded[name] = with_bus_labels(setup.grids, _select_columns(table, columns))
        return recorded

    def stock_costs(self, tariff: Literal["import_price", "export_price"]) -> Floats:
        """Return the worth of what each site has taken from the future, at the mean of this tariff so far."""
        totals = self.figures["totals"]
        return stock_costs(self.setup, self.taken_kwh, totals[tariff].mean(), totals["day_ahead_price"].mean())

    def _append(self, name: str, table: pd.DataFrame) -> None:
        """Append each column of a table, but for its times, to the figures of that name."""
        arrays = self.figures.setdefault(name, {})
        for column in table.columns.drop("time"):
            dtype = str if table[column].dtype == object else None
            values = table[column].to_numpy(dtype=dtype)
            if column in arrays:
                arrays[column] = np.append(arrays[column], values)
            else:
                arrays[column] = values

    def _update_accounts(self, sites: pd.DataFrame) -> None:
        """Add the next rows of the table of sites to the accounts, and value what each site has taken so far."""
        setup = self.setup
        is_behind = [site.terms.behind for site in setup.sites]
        is_behind += [False for _ in setup.substations]
        accounts = make_accounts(sites, setup.clock.hours, before=self.accounts, behind=np.array(is_behind))
        accounts = with_bus_labels(setup.grids, accounts)
        stock_cost = self.stock_costs("import_price")
        devices = device_accounts(sites, len(accounts), setup.clock.hours, before=self.accounts)
        accounts = accounts.assign(stock_cost=stock_cost, net_cost=accounts.cost + stock_cost, local_net_cost=np.nan)
        self.accounts = accounts.assign(device=sites.device.to_numpy()[: len(accounts)], **devices)


def _all_tables(setup: Setup, recording: Recording, logged: Sequence[Event]) -> dict[str, pd.DataFrame]:
    """Return the long tables of a recording with their events and totals. Its statuses are judged by the plants."""
    tables = make_tables(setup, recording)
    violations = make_violations(setup, recording, tables)
    coordinations = judge_by_delivery(setup, recording.coordinations, violations[violations.kind.isin(VIOLATIONS)])
    statuses = [coordination.status.value for coordination in coordinations]
    tables["steps"]["status"] = pd.Series(statuses, dtype=object)
    tables["events"] = make_events(setup, coordinations, logged, violations, tables["sites"])
    import_kw = [interval.mean.import_kw for interval in recording.grid]
    tables["totals"] = make_totals(tables).assign(
        import_kw=import_kw, **device_totals(tables["sites"], len(setup.names))
    )
    return tables


def _step_figures(
    setup: Setup,
    recording: Recording,
    logged: Sequence[Event],
    tables: Mapping[str, pd.DataFrame],
    peaks: Mapping[str, PeakRegister],
) -> pd.DataFrame:
    """Return the table of totals, with the further figures of each step that only the summary needs."""
    totals = tables["totals"]
    events = tables["events"]
    violation_times = events.time[events.kind.isin(VIOLATIONS)]
    figures = comparison_figures(setup, recording, peaks)
    figures |= _energy_figures(setup, recording)
    figures |= _money_figures(setup, recording, peak_fees=figures["peak_fees_with_both"])
    figures["shortfall_kwh"] = _shortfall_kwh(setup, recording, logged)
    figures["voltage_violation_pu"] = voltage_violations_pu(setup, recording.grid)
    return totals.assign(**figures, is_broken=totals.time.isin(violation_times))


def _add_later_figures(setup: Setup, totals: dict[str, np.ndarray]) -> None:
    """Work out the figures that the first checkpoints lack. Those that they do not determine are NaN."""
    step_count = len(totals["bill"])
    steps = setup.clock.span(0, step_count)
    pricing = setup.market.pricing
    bases = pricing.bases(setup.market.day_ahead).during(steps)
    prices = pricing.retail(bases, steps)
    v_min, v_max = setup.bands.widest_pu  # those runs had one band for all buses
    totals.setdefault("voltage_violation_pu", np.fmax(v_min - totals["min_vm_pu"], totals["max_vm_pu"] - v_max))
    totals.setdefault("import_price", prices.import_price)
    totals.setdefault("export_price", prices.export_price)
    totals.setdefault("day_ahead_price", prices.day_ahead)
    totals.setdefault("retail_drained_kwh", np.full(step_count, np.nan))  # only its last value is read
    totals.setdefault("retail_imbalance_cost", np.zeros(step_count))
    for case in "without", "with_pv", "with_both":
        totals.setdefault(f"peak_fees_{case}", np.zeros(step_count))
    unserved_kwh = setup.clock.hours * totals["unserved_kw"]
    totals.setdefault("shortfall_kwh", np.where(totals["supply_cost"] > 0, np.nan, unserved_kwh))


def _shortfall_kwh(setup: Setup, recording: Recording, logged: Sequence[Event]) -> Floats:
    """Return the demand that was not served in each step: load that was shed or unserved, and what agents gave up."""
    unmet_kw = np.array([(reading.shed_kw + reading.unserved_kw).sum() for reading in recording.meters])
    shortfall_kwh: Floats = setup.clock.hours * unmet_kw
    for event in logged:
        if event.kind == "shortfall":
            shortfall_kwh[event.step - recording.first] += event.amount
    return shortfall_kwh


def _select_columns(table: pd.DataFrame, columns: Sequence[str] | None) -> pd.DataFrame:
    """Return a table's labels and these columns. None selects all columns, and an empty list leaves no rows."""
    if columns is None:
        return table
    selected = table[[name for name in table.columns if name in LABELS or name in columns]]
    if not columns:
        return selected[:0]
    return selected


def _loss_price(setup: Setup, recording: Recording) -> Floats:
    return loss_price(recording.prices.import_price, setup.scenario.market.min_loss_price)


def _energy_figures(setup: Setup, recording: Recording) -> dict[str, Floats]:
    """Return what the devices on the feeder generated, consumed, stored and lost in each step, by their own readings.

    The cost of the grid's losses comes with them.
    """
    on_feeder = setup.nodes != NOWHERE

    def total(name: str, rows: np.ndarray) -> Floats:
        return np.array([getattr(reading, name)[rows].sum() for reading in recording.meters])

    losses_kw = np.nan_to_num([interval.mean.losses_kw.sum() for interval in recording.grid])
    shunt_kw = [interval.mean.shunt_kw for interval in recording.grid]
    return {
        "generated_kw": total("pv_kw", on_feeder),
        "consumed_kw": total("load_kw", on_feeder) + shunt_kw,
        "stored_kwh": total("energy_kwh", on_feeder & (setup.kinds != SiteKind.AGENT)),
        "storage_loss_kw": total("battery_loss_kw", on_feeder),
        "loss_cost": setup.clock.hours * losses_kw * _loss_price(setup, recording),
    }


def _money_figures(setup: Setup, recording: Recording, peak_fees: Floats) -> dict[str, Floats]:
    """Return where the bills of each step go, worked out from the meters and prices rather than from the bills."""
    prices = recording.prices
    net_kwh = setup.clock.hours * np.hstack([reading.p_kw for reading in recording.meters])
    traded_kwh = net_kwh[setup.kinds != SiteKind.BACKGROUND].sum(axis=0)
    settlements = recording.settlements
    producer_imbalance_cost = np.array([settlement.trades.imbalance_cost.sum() for settlement in settlements])
    retail_imbalance_cost = np.array([settlement.retailer.imbalance_cost.sum() for settlement in settlements])
    return {
        "day_ahead_price": prices.day_ahead,
        "export_price": prices.export_price,
        "day_ahead_market": prices.day_ahead * traded_kwh,
        "balancing_market": producer_imbalance_cost + retail_imbalance_cost,
        "retail_imbalance_cost": retail_imbalance_cost,
        "curtailment_cost": np.array([settlement.trades.curtailment_cost.sum() for settlement in settlements]),
        "retailer": _retailer_margin(setup, recording, net_kwh) + peak_fees - retail_imbalance_cost,
    }


def _retailer_margin(setup: Setup, recording: Recording, net_kwh: Floats) -> Floats:
    """Return what the retailer earns over the day-ahead price in each step, without peak fees and its imbalance.

    `net_kwh` is each site's net import, with the shape (sites, steps).
    """
    hours = setup.clock.hours
    prices = recording.prices
    connections = make_connections(setup.retail)
    retail_kwh = connections.metered(net_kwh[setup.is_retail])
    above_tier_kwh = (retail_kwh - hours * connections.tier_kw).clip(min=0)
    lost_kwh = hours * np.hstack([reading.battery_loss_kw for reading in recording.meters])
    flywheel_loss_kwh = lost_kwh[setup.kinds == SiteKind.SUBSTATION].sum(axis=0)

    on_imports = (prices.import_price - prices.day_ahead) * retail_kwh.clip(min=0).sum(axis=0)
    on_exports = (prices.export_price - prices.day_ahead) * retail_kwh.clip(max=0).sum(axis=0)
    tier_fees = (connections.tier_fee * above_tier_kwh).sum(axis=0)
    on_flywheel_losses = (_loss_price(setup, recording) - prices.day_ahead) * flywheel_loss_kwh
    margin: Floats = on_imports + on_exports + tier_fees + on_flywheel_losses
    return margin

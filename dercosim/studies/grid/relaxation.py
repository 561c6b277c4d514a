"""Under a falling voltage cap: the relaxation's bound, Algorithm 3 and ADMM, on the plants (Tziovani 2023, 4.5.5)."""

from dataclasses import replace
from typing import Annotated

import pandas as pd
from pydantic import Field

from dercosim.scenarios.builders.sites.site import Site
from dercosim.scenarios.keys.fields import Fraction, Loss, Number
from dercosim.scenarios.loading.errors import IssueCollector
from dercosim.scenarios.loading.validation import Document
from dercosim.studies.common import Findings
from dercosim.studies.grid.variants import FeederKeys, coordinated, keyed, loaded, varied

DEFAULTS: Document = {}


class Keys(FeederKeys):
    v_max: Annotated[tuple[Annotated[Number, Field(gt=1, le=1.5)], ...], Field(min_length=1)] = (
        1.1,
        1.07,
        1.05,
        1.03,
        1.01,
    )
    load_share: Fraction = 0.2
    loss_weight: Loss = 0.5


def conduct(keys: Keys, issues: IssueCollector) -> Findings:
    idle = varied(loaded(keys.setup(issues), keys.load_share, working=False), _without_reactive_power)
    rows, notes, ratio = [], list(idle.notes), keys.loss_weight / (1 - keys.loss_weight)
    for v_max in keys.v_max:
        setup = keyed(keyed(idle, "grid", v_max=v_max), "coordinator", loss_weight=keys.loss_weight)
        trials = {
            "raised": coordinated(setup, kind="central", repair="weight"),
            "admm": coordinated(setup, kind="admm", repair="local"),
        }
        (raised,) = trials["raised"].recording.coordinations
        row = {
            "cap": f"{v_max:g} p.u.",
            "lower_bound": raised.lower_bound,
            "raised_weight": raised.weight_choice.loss_weight,
        }
        for name, trial in trials.items():
            row[f"{name}_cost"], row[f"{name}_max_vm_pu"] = (
                trial.site_cost + ratio * trial.loss_cost,
                trial.voltages_pu[1],
            )
            row[f"{name}_stock_cost"] = trial.stock_cost
            row[f"{name}_net_cost"] = trial.net_cost + ratio * trial.loss_cost
            row[f"{name}_curtailed_kwh"] = setup.clock.hours * trial.total("curtailed_kw")
        trials["fair"] = coordinated(setup, kind="admm", repair="local", loss_weight="fair")
        row |= {
            f"fair_{name}": value
            for name, value in trials["fair"].recording.coordinations[0].weight_choice._asdict().items()
        }
        notes += [doubt for name, trial in trials.items() for doubt in trial.doubts(f"{row['cap']}, {name}")]
        rows.append(row)
    table = pd.DataFrame(rows)
    figures = {f"{name}_worst_gap": (table[f"{name}_cost"] - table.lower_bound).max() for name in ("raised", "admm")}
    costs = {f"Cost, {idle.scenario.currency}": ["lower_bound", "raised_cost", "admm_cost"]}
    costs[f"Net cost, {idle.scenario.currency}"] = ["raised_net_cost", "admm_net_cost"]
    return Findings(figures, table, costs | {"Curtailed, kWh": ["raised_curtailed_kwh", "admm_curtailed_kwh"]}, notes)


def _without_reactive_power(site: Site) -> Site:
    return replace(
        site, pv_power_factor=1, battery=site.battery and site.battery.model_copy(update={"min_power_factor": 1})
    )

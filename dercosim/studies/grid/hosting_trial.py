"""One trial of a search for the hosting capacity: a run at some share, and the verdict on it."""

from dataclasses import dataclass
from typing import Literal

from dercosim.models.site.kinds import SiteKind
from dercosim.results.ranking import LEAST_SHORTFALL_KWH
from dercosim.results.violations import VIOLATIONS
from dercosim.scenarios.builders.prepare import Setup
from dercosim.scenarios.builders.sites.fleet.homes import device_count
from dercosim.studies.case_result import CaseResult, run_case

Hosted = Literal["vehicles", "heat_pumps", "pv"]

_LEAST_CURTAILED_SHARE = 1e-4
_SUMMARY_FIGURES = "peak_loading_percent", "min_vm_pu", "max_vm_pu", "shortfall_kwh", "discomfort_kh"
_LIMIT_NAMES = {
    "exchange_limit": "exchange limit",
    "site_limit": "site's limit",
    "no_power_flow": "voltage collapse",
}
_BRANCH_NAMES = {"trafo": "transformer", "line": "line"}


@dataclass(frozen=True, kw_only=True)
class Trial:
    """What one run says of a share."""

    count: int  # of the sites with the hosted device
    limits: list[str]  # those that were broken, so none if the share is hosted
    figures: dict[str, float]
    doubts: list[str]  # notes on solves that failed


def hosted_count(setup: Setup, hosted: Hosted) -> int:
    """Return the number of a set-up's fleet cars, fleet heat pumps, or prosumers with PV."""
    if hosted == "pv":
        return sum(site.kind == SiteKind.PROSUMER and site.pv_kva > 0 for site in setup.sites)
    return device_count(setup.sites, hosted)


def run_trial(setup: Setup, hosted: Hosted, max_curtailment: float, case: str) -> Trial:
    """Run a set-up, and judge by its plants whether the limits held, demand was served and curtailment was low."""
    result = run_case(setup)
    figures = {name: result.figure(name) for name in _SUMMARY_FIGURES}
    figures["curtailed_share"] = _curtailed_share(result)

    limits = _broken_grid_limits(result)
    if figures["shortfall_kwh"] >= LEAST_SHORTFALL_KWH:
        limits.append("unserved demand")
    if figures["curtailed_share"] > max_curtailment + _LEAST_CURTAILED_SHARE:
        limits.append("curtailment")
    return Trial(count=hosted_count(setup, hosted), limits=limits, figures=figures, doubts=result.failure_notes(case))


def _broken_grid_limits(result: CaseResult) -> list[str]:
    """Return the name of each kind of limit that the plants broke."""
    events = result.tables.events
    violations = events[events.kind.isin(VIOLATIONS)]
    names = set()
    for kind, where in set(zip(violations.kind, violations["where"], strict=True)):
        if kind == "overload":
            branch_kind = where.split()[0]
            names.add(_BRANCH_NAMES.get(branch_kind, branch_kind))
        else:
            names.add(_LIMIT_NAMES.get(kind, kind))
    return sorted(names)


def _curtailed_share(result: CaseResult) -> float:
    """Return the share of the prosumers' available generation that was curtailed."""
    accounts = result.tables.accounts
    prosumers = accounts[accounts.kind == SiteKind.PROSUMER]
    curtailed_kwh = float(prosumers.curtailed_kwh.sum())
    available_kwh = curtailed_kwh + float(prosumers.generated_kwh.sum())
    return curtailed_kwh / available_kwh if available_kwh > 0 else 0.0

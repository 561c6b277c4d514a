"""The planners' speed on one core. Each time is the median of whole solves, with the building of their models."""

import statistics
from collections.abc import Iterator

import numpy as np
from figures import Figure, seconds

import dercosim as dc


def planners() -> Iterator[Figure]:
    """Time one problem of each of the four papers' planners, as their studies pose it."""
    from dercosim.agents.site.general.premises import Premises
    from dercosim.agents.site.general.search import own_plan
    from dercosim.scenarios.loading.errors import IssueCollector
    from dercosim.studies.batteries import integration_rules, microgrid_wear
    from dercosim.studies.catalogue import keys_of
    from dercosim.studies.site_experiment import SiteExperiment, with_planner

    issues = IssueCollector("planners")

    def solve_s(premises: Premises, repeats: int) -> float:
        return statistics.median(seconds(own_plan, premises) for _ in range(repeats))

    def pose(study: str, settings: dict[str, object], planner: object, load_kw: float, pv_kw: float) -> Premises:
        """Return the problem of a site with a study's clock and battery, and with loads and PV of these ratings."""
        keys = keys_of(study, settings, issues)
        experiment = SiteExperiment(keys, issues, once=True)
        load = experiment.series(experiment.power("load", None, {"G4-A_pload": load_kw}))
        pv = experiment.pv(experiment.power("pv", None, {"PV3": pv_kw}))
        site = dc.Prosumer(name="a", load=load, pv=pv, battery=with_planner(keys.battery, planner))
        price = experiment.price("price", None)
        return experiment.premises(site, price, 0.9 * price)

    # Levels in no simple ratio reach all of the states, which is the most work.
    finite = {"kind": "abugchem", "levels": [-1, 0, np.pi / 4], "switch_cost": 0.005}
    premises = pose("finite-input", {"time.duration": "24h", "battery.power_kw": 25}, finite, load_kw=20, pv_kw=5)
    yield Figure("DP, 96 steps and 1,000 states, ms", 1e3 * solve_s(premises, 21), at_most=5)

    keys = keys_of("integration-rules", {}, issues)
    for rule, premises in integration_rules.pose_problems(keys, issues, step_s=60).by_rule.items():
        yield Figure(f"NLP, 36 h by 1 min, {rule}, s", solve_s(premises, 3), at_most=3)

    starts = [f"2016-{month:02}-15" for month in range(1, 13)]
    days = [pose("wear-budget", {"time.start": start}, "silva", load_kw=10e3, pv_kw=10e3) for start in starts]
    times_s = [solve_s(premises, 3) for premises in days]
    yield Figure("Silva, 24 h, median of 12 days, s", statistics.median(times_s), at_most=0.5)
    yield Figure("Silva, 24 h, slowest of them, s", max(times_s), at_most=0.5)

    _, cases = microgrid_wear.pose_problems(keys_of("microgrid-wear", {}, issues), issues)
    yield Figure("Tenfen, 1,440 steps, case vii, s", solve_s(cases["vii 20 and 8 chords"], 3), at_most=3)

"""The planners' speed on one core. Each time is the median of whole solves, with the building of their models."""

import statistics
from collections.abc import Iterator

import numpy as np
from figures import Figure, seconds

import dercosim as dc


def planners() -> Iterator[Figure]:
    from dercosim.agents.site.general.premises import Premises
    from dercosim.agents.site.general.search import own_plan
    from dercosim.scenarios.loading.errors import IssueCollector
    from dercosim.studies.batteries import integration_rules, microgrid_wear
    from dercosim.studies.catalogue import keys_of
    from dercosim.studies.site_experiment import SiteExperiment, with_planner

    def timed(premises: Premises, repeats: int) -> float:
        return statistics.median(seconds(own_plan, premises) for _ in range(repeats))

    def posed(study: str, settings: dict[str, object], planner: object, load_kw: float, pv_kw: float) -> Premises:
        experiment = SiteExperiment(
            keys := keys_of(study, settings, issues := IssueCollector(study)), issues, once=True
        )
        load, pv = experiment.power("load", None, {"G4-A_pload": load_kw}), experiment.power("pv", None, {"PV3": pv_kw})
        site = dc.Prosumer(
            name="a", load=experiment.series(load), pv=experiment.pv(pv), battery=with_planner(keys.battery, planner)
        )
        return experiment.premises(site, price := experiment.price("price", None), 0.9 * price)

    # Levels in no simple ratio reach all of the states, which is the most work.
    finite = {"kind": "abugchem", "levels": [-1, 0, np.pi / 4], "switch_cost": 0.005}
    premises = posed("finite-input", {"time.duration": "24h", "battery.power_kw": 25}, finite, 20, 5)
    yield Figure("DP, 96 steps and 1,000 states, ms", 1e3 * timed(premises, 21), at_most=5)

    keys = keys_of("integration-rules", {}, issues := IssueCollector("integration-rules"))
    for rule, premises in integration_rules.posed(keys, issues, 60)[2].items():
        yield Figure(f"NLP, 36 h by 1 min, {rule}, s", timed(premises, 3), at_most=3)

    days = [posed("wear-budget", {"time.start": f"2016-{month:02}-15"}, "silva", 10e3, 10e3) for month in range(1, 13)]
    times_s = [timed(premises, 3) for premises in days]
    yield Figure("Silva, 24 h, median of 12 days, s", statistics.median(times_s), at_most=0.5)
    yield Figure("Silva, 24 h, slowest of them, s", max(times_s), at_most=0.5)

    cases = microgrid_wear.posed(keys_of("microgrid-wear", {}, issues), issues)[1]
    yield Figure("Tenfen, 1,440 steps, case vii, s", timed(cases["vii 20 and 8 chords"], 3), at_most=3)

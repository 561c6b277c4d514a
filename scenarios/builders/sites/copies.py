"""The sites of the feeders' copies, each of which differs a little from its original."""

import zlib
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dercosim.scenarios.builders.grids import FeederInstance
from dercosim.scenarios.builders.sites.site import Site


def copy_sites(
    sites: Sequence[Site], feeder_copies: Sequence[FeederInstance], seed: int, variation: float
) -> list[Site]:
    """The copies of these sites, feeder by feeder. Each has its load, and its generation, scaled by its own draws."""
    copies = []
    for instance in feeder_copies:
        originals = [site for site in sites if instance.original_holds(site.node)]
        if not originals:
            continue
        # The kind keeps the producers' draws apart from those of the other sites.
        stream_seed = zlib.crc32(f"{instance.name} {originals[0].kind}".encode())
        rng = np.random.default_rng([seed, stream_seed])
        factors = rng.uniform(1 - variation, 1 + variation, (len(originals), 2))
        for site, (load_factor, pv_factor) in zip(originals, factors, strict=True):
            copies.append(_copy_site(site, instance, load_factor, pv_factor))
    return copies


def _copy_site(site: Site, instance: FeederInstance, load_factor: float, pv_factor: float) -> Site:
    """The site on a copy of its feeder, with its load and its generation scaled."""
    agent = None
    if site.agent:
        spec, series = site.agent
        agent = replace(spec, label=spec.label + instance.suffix), series
    load_forecast = None
    if site.load_forecast:
        forecast_kw, forecast_kvar = site.load_forecast
        load_forecast = load_factor * forecast_kw, load_factor * forecast_kvar
    return replace(
        site,
        name=site.name + instance.suffix,
        node=instance.copy_of(site.node),
        agent=agent,
        load_kw=load_factor * site.load_kw,
        load_kvar=load_factor * site.load_kvar,
        load_forecast=load_forecast,
        available_kw=pv_factor * site.available_kw if site.pv_kva else site.available_kw,
        pv_kva=pv_factor * site.pv_kva,
        pv_forecast_kw=None if site.pv_forecast_kw is None else pv_factor * site.pv_forecast_kw,
    )

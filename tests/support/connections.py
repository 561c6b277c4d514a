"""Connections to the grid for tests that need no tiers, back-up generators or shared meters."""

import numpy as np

from dercosim.models.site.connection import Connections


def plain_connections(limit_kw):
    """Return connections in which each site has its own meter, with one limit either way and nothing else."""
    zero = np.zeros_like(limit_kw)
    return Connections(
        behind=np.zeros(limit_kw.shape, dtype=bool),
        import_kw=limit_kw,
        export_kw=limit_kw,
        unserved_per_kwh=zero,
        tier_kw=zero,
        tier_fee=zero,
        peak_fee_per_kw=zero,
        backup_kw=zero,
        backup_per_kwh=zero,
        shed_per_kwh=zero,
    )

"""What a run took from the future: energy drawn out of stores, and demand that agents are still owed.

    taken = η_delivery·(stored at the start − stored at the end) + (owed at the end − owed at the start)
    stock_cost = taken · the run's mean price

The price is the import price for sites that pay the tariff, and the day-ahead price for producers and flywheels.
"""

import numpy as np

from dercosim.agents.plugins.device import Device
from dercosim.models.numerics.arrays import Floats
from dercosim.scenarios.builders.prepare import Setup
from dercosim.scenarios.builders.sites.device_batches import is_batched, make_batches
from dercosim.simulators.recorder import Recording


def opening_kwh(setup: Setup) -> Floats:
    """Return the energy in each site's battery or flywheel as the run starts."""
    batteries = [site.battery for site in setup.sites]
    batteries_kwh = [battery.initial_soc * battery.capacity_kwh if battery else 0.0 for battery in batteries]
    flywheels_kwh = [flywheel.substation.initial_kwh for flywheel in setup.substations]
    return np.array(batteries_kwh + flywheels_kwh)


def owed_at_start_kwh(setup: Setup) -> Floats:
    """Return the energy that each site's agent has yet to draw as the run starts, which is 0 for other sites."""
    owed_kwh = np.zeros(len(setup.names))
    for batch in make_batches(setup.clock, setup.sites, setup.market.shortfall_price).values():
        owed_kwh[batch.rows] = batch.owed_kwh(0)
    for row, site in enumerate(setup.sites):
        if site.agent and not is_batched(site.agent[0]):
            owed_kwh[row] = Device(setup.clock, *site.agent).owed_kwh(step=0)
    return owed_kwh


def drained_kwh(setup: Setup, energy_kwh: Floats) -> Floats:
    """Return by how much each site's store has fallen to `energy_kwh`, as that would be delivered. Steps are rows."""
    return setup.delivery_efficiencies * (opening_kwh(setup) - energy_kwh)


def taken_kwh(setup: Setup, recording: Recording, opening_owed_kwh: Floats) -> Floats:
    """Return the energy that each site has taken from the future, from the run's start to the recording's end."""
    taken = drained_kwh(setup, recording.meters[-1].energy_kwh[:, 0])
    rows = list(recording.owed_kwh)
    taken[rows] = list(recording.owed_kwh.values()) - opening_owed_kwh[rows]
    return taken


def stock_costs(setup: Setup, taken: Floats, tariff_price: float, day_ahead_price: float) -> Floats:
    """Return the worth of what each site has taken, at the run's mean prices."""
    return taken * np.where(setup.is_retail, tariff_price, day_ahead_price)

"""What a run took from the future: energy drawn out of stores, and demand that agents are still owed.

    taken = η_delivery·(stored at the start − stored at the end) + (owed at the end − owed at the start)
    stock_cost = taken · the run's mean price

The price is the import price for sites that pay the tariff, and the day-ahead price for producers and flywheels.
"""

import numpy as np

from dercosim.agents.plugins.device import Device
from dercosim.models.numerics.arrays import Floats
from dercosim.scenarios.builders.prepare import Setup
from dercosim.simulators.recorder import Recording


def opening_kwh(setup: Setup) -> Floats:
    """Return the energy in each site's battery or flywheel as the run starts."""
    batteries = [site.battery for site in setup.sites]
    batteries_kwh = [battery.initial_soc * battery.capacity_kwh if battery else 0.0 for battery in batteries]
    flywheels_kwh = [flywheel.substation.initial_kwh for flywheel in setup.substations]
    return np.array(batteries_kwh + flywheels_kwh)


def drained_kwh(setup: Setup, energy_kwh: Floats) -> Floats:
    """Return by how much each site's store has fallen to `energy_kwh`, as that would be delivered. Steps are rows."""
    return setup.delivery_efficiencies * (opening_kwh(setup) - energy_kwh)


def taken_kwh(setup: Setup, recording: Recording) -> Floats:
    """Return the energy that each site has taken from the future, from the run's start to the recording's end."""
    taken = drained_kwh(setup, recording.meters[-1].energy_kwh[:, 0])
    for row, owed_kwh in recording.owed_kwh.items():
        agent = setup.sites[row].agent
        assert agent is not None
        plugin_spec, series = agent
        initially_owed_kwh = Device(setup.clock, plugin_spec, series).owed_kwh(step=0)
        taken[row] = owed_kwh - initially_owed_kwh
    return taken


def stock_costs(setup: Setup, taken: Floats, tariff_price: float, day_ahead_price: float) -> Floats:
    """Return the worth of what each site has taken, at the run's mean prices."""
    return taken * np.where(setup.is_retail, tariff_price, day_ahead_price)

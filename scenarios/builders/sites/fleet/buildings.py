"""The synthetic buildings of a fleet's heat pumps."""

from typing import Any

from dercosim.models.numerics.arrays import Ints
from dercosim.scenarios.builders.sites.fleet.draws import FleetDraws
from dercosim.scenarios.keys.fleet_devices import FleetHeatPumps

_DESIGN_INDOOR_C = 20.0


def heat_pump_parameters(table: FleetHeatPumps, draws: FleetDraws, rows: Ints) -> list[dict[str, Any]]:
    """The parameters of the heat pump at each of these rows. From its building's drawn loss and time constant,

    capacity = loss·time constant,   power = loss·(20 °C − design outdoor temperature)/design COP
    """
    losses_kw_per_k = draws.sizes("building loss", table.loss_kw_per_k)
    time_constants_h = draws.sizes("building time constant", table.time_constant_h)
    parameters = []
    for row in rows:
        loss_kw_per_k = losses_kw_per_k[row]
        drawn = {
            "loss_kw_per_k": loss_kw_per_k,
            "capacity_kwh_per_k": loss_kw_per_k * time_constants_h[row],
            "power_kw": loss_kw_per_k * (_DESIGN_INDOOR_C - table.design_outdoor_c) / table.design_cop,
        }
        parameters.append(drawn | table.parameters)
    return parameters

"""Flywheels from a log of their power and state of charge."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from dercosim.models.flywheel.identification import Fit, fit_limit, fit_losses
from dercosim.models.flywheel.model import Flywheel
from dercosim.models.numerics.arrays import Floats
from dercosim.scenarios.loading.errors import InvalidInput
from dercosim.scenarios.readers.datasheets.table import Datasheet

_KW = {"": 1e-3, "k": 1.0, "m": 1e3}
_FEWEST_WINDOWS = 6
_ROUGHEST = 0.05  # standard error of a loss coefficient
_SHORTFALL = 0.1  # share of a set-point, by more than which noise does not miss it


def identified(file: Path, flywheel: Flywheel) -> tuple[Flywheel, list[str]]:
    """The flywheel with the parameters that its log gives, and how well they fit."""
    sheet = Datasheet(file)
    hours, (power, unit) = sheet.hours(), sheet.column(r"(?:power|p) ([km]?)w", "Power (kW)")
    power_kw, soc = _KW[unit[1]] * power, sheet.shares(r"soc|state of charge", "SoC (%)")
    sheet.refuse((soc < -0.01) | (soc > 1.01), "a state of charge must be from 0 to 100%")
    sheet.refuse(np.abs(power_kw) > 1.5 * flywheel.power_kw, "the power is far above power_kw; check both")
    if power_kw[:-1] @ np.diff(soc) < 0:
        raise InvalidInput(f"{file}: the state of charge falls as the power rises; charging power must be positive")
    fits = fit_losses(hours, power_kw, flywheel.capacity_kwh * soc, flywheel.capacity_kwh)
    notes = [
        _described(f"losses while {mode}", _checked(file, mode, fit))
        for mode, fit in zip(("charging", "discharging"), fits, strict=True)
    ]
    (charge_loss, charge_standby), (discharge_loss, discharge_standby) = (
        fit.coefficients.clip(min=0).tolist() for fit in fits
    )
    flywheel = Flywheel(
        flywheel.capacity_kwh, flywheel.power_kw, charge_loss, discharge_loss, charge_standby, discharge_standby
    )
    if (limit := _limit(sheet, flywheel.power_kw, power_kw, soc)) is None:
        return flywheel, [
            *notes,
            "it shows no power limit, which needs a column of set-points beyond it; the prototype's is used",
        ]
    empty_share, root_share = (limit.coefficients / flywheel.power_kw).tolist()
    return replace(flywheel, empty_share=max(empty_share, 1e-3), root_share=root_share), [
        *notes,
        _described("power limit", limit),
    ]


def _checked(file: Path, mode: str, fit: Fit) -> Fit:
    if fit.samples < _FEWEST_WINDOWS:
        raise InvalidInput(
            f"{file} has too little {mode} to identify its losses; log at least a third of the capacity of it"
        )
    if fit.errors.max() > _ROUGHEST:
        cure = "log several powers, each over a wide range of charge"
        raise InvalidInput(f"{file} cannot tell the losses of {mode} from standby losses; {cure}")
    if (fit.coefficients < -3 * fit.errors - 1e-3).any() or fit.coefficients[0] >= 1:
        raise InvalidInput(
            f"{file} gives losses while {mode} that no flywheel has; check capacity_kwh and the log's units"
        )
    return fit


def _limit(sheet: Datasheet, rated_kw: float, power_kw: Floats, soc: Floats) -> Fit | None:
    if not (found := sheet.find(r"(?:set ?point|order) ([km]?)w")):
        return None
    order_kw, size_kw = np.abs(_KW[found[1][1]] * sheet.numbers(found[0])), np.abs(power_kw)
    # At the rating, when full and when empty, other bounds hold.
    bound = (size_kw < (1 - _SHORTFALL) * np.minimum(order_kw, rated_kw)) & (np.abs(soc - 0.5) < 0.48)
    fit = fit_limit(power_kw[bound], soc[bound])
    return (
        fit
        if fit.errors.max() < _ROUGHEST * rated_kw and fit.coefficients[1] > 0 and fit.coefficients[0] < rated_kw
        else None
    )


def _described(what: str, fit: Fit) -> str:
    first, second = fit.coefficients
    law = f"{first:.3g} + {second:.3g}·√SoC kW" if what == "power limit" else f"{first:.3g}·|P| + {second:.3g}/h·C"
    return f"{what}: {law}, with R² {fit.r2:.3f} and RMSE {fit.rmse:.2g} kW on {fit.samples} samples"

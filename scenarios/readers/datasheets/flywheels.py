"""Flywheels from a log of their power and state of charge."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from dercosim.models.flywheel.identification import Fit, fit_limit, fit_losses
from dercosim.models.flywheel.model import Flywheel
from dercosim.models.numerics.arrays import Floats
from dercosim.scenarios.loading.errors import InvalidInput
from dercosim.scenarios.readers.datasheets.table import Datasheet

_KW_BY_PREFIX = {"": 1e-3, "k": 1.0, "m": 1e3}
_MIN_WINDOWS = 6
_MAX_STANDARD_ERROR = 0.05  # of a loss coefficient, or of the power limit's as a share of the rating
_SHORTFALL = 0.1  # share of a set-point, by more than which noise does not miss it


def identify_flywheel(file: Path, flywheel: Flywheel) -> tuple[Flywheel, list[str]]:
    """Return the flywheel with the parameters that its log gives, and notes on how well they fit.

    The losses are b·|P| + c·C at power P and stored energy C, with one pair (b, c) for charging and one for
    discharging. The power limit rises with √SoC. `Flywheel` gives the source of both.
    """
    sheet = Datasheet(file)
    hours = sheet.hours()
    power, unit = sheet.column(r"(?:power|p) ([km]?)w", "Power (kW)")
    power_kw = _KW_BY_PREFIX[unit[1]] * power
    soc = sheet.shares(r"soc|state of charge", "SoC (%)")
    sheet.reject_rows((soc < -0.01) | (soc > 1.01), "a state of charge must be from 0 to 100%")
    sheet.reject_rows(np.abs(power_kw) > 1.5 * flywheel.power_kw, "the power is far above power_kw; check both")
    if power_kw[:-1] @ np.diff(soc) < 0:
        raise InvalidInput(f"{file}: the state of charge falls as the power rises; charging power must be positive")

    charging, discharging = fit_losses(hours, power_kw, flywheel.capacity_kwh * soc, flywheel.capacity_kwh)
    notes = []
    for mode, fit in ("charging", charging), ("discharging", discharging):
        _check_losses(file, mode, fit)
        loss, standby = fit.coefficients
        notes.append(_fit_note(f"losses while {mode}: {loss:.3g}·|P| + {standby:.3g}/h·C", fit))
    charge_loss, charge_standby_per_h = charging.coefficients.clip(min=0).tolist()
    discharge_loss, discharge_standby_per_h = discharging.coefficients.clip(min=0).tolist()
    flywheel = Flywheel(
        capacity_kwh=flywheel.capacity_kwh,
        power_kw=flywheel.power_kw,
        charge_loss=charge_loss,
        discharge_loss=discharge_loss,
        charge_standby_per_h=charge_standby_per_h,
        discharge_standby_per_h=discharge_standby_per_h,
    )

    limit = _power_limit(sheet, flywheel.power_kw, power_kw, soc)
    if limit is None:
        notes.append("it shows no power limit, which needs a column of set-points beyond it; the prototype's is used")
        return flywheel, notes
    empty_kw, root_kw = limit.coefficients
    notes.append(_fit_note(f"power limit: {empty_kw:.3g} + {root_kw:.3g}·√SoC kW", limit))
    empty_share, root_share = (limit.coefficients / flywheel.power_kw).tolist()
    return replace(flywheel, empty_share=max(empty_share, 1e-3), root_share=root_share), notes


def _check_losses(file: Path, mode: str, fit: Fit) -> None:
    """Check that the fit of the losses in one mode has enough data, is precise, and is physically possible."""
    if fit.samples < _MIN_WINDOWS:
        raise InvalidInput(
            f"{file} has too little {mode} to identify its losses; log at least a third of the capacity of it"
        )
    if fit.errors.max() > _MAX_STANDARD_ERROR:
        remedy = "log several powers, each over a wide range of charge"
        raise InvalidInput(f"{file} cannot tell the losses of {mode} from standby losses; {remedy}")
    if (fit.coefficients < -3 * fit.errors - 1e-3).any() or fit.coefficients[0] >= 1:
        raise InvalidInput(
            f"{file} gives losses while {mode} that no flywheel has; check capacity_kwh and the log's units"
        )


def _power_limit(sheet: Datasheet, rated_kw: float, power_kw: Floats, soc: Floats) -> Fit | None:
    """Return the limit that fits the rows where the flywheel fell short of its set-point, if the log shows one."""
    found = sheet.find(r"(?:set ?point|order) ([km]?)w")
    if not found:
        return None
    column, unit = found
    set_point_kw = np.abs(_KW_BY_PREFIX[unit[1]] * sheet.numbers(column))
    # At the rating, when full and when empty, other bounds hold.
    falls_short = np.abs(power_kw) < (1 - _SHORTFALL) * np.minimum(set_point_kw, rated_kw)
    at_limit = falls_short & (np.abs(soc - 0.5) < 0.48)
    fit = fit_limit(power_kw[at_limit], soc[at_limit])
    empty_kw, root_kw = fit.coefficients
    is_precise = fit.errors.max() < _MAX_STANDARD_ERROR * rated_kw
    return fit if is_precise and root_kw > 0 and empty_kw < rated_kw else None


def _fit_note(law: str, fit: Fit) -> str:
    return f"{law}, with R² {fit.r2:.3f} and RMSE {fit.rmse:.2g} kW on {fit.samples} samples"

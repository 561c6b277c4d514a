"""PV power from irradiance, by pvlib: Erbs's split, Hay and Davies's sky, Faiman's heat and Huld's cells."""

import re

import numpy as np

from dercosim.models.numerics.arrays import Floats
from dercosim.scenarios.keys.sources import Panels
from dercosim.scenarios.loading.errors import InvalidInput
from dercosim.scenarios.readers.series.track import Track
from dercosim.scenarios.readers.tables.series_table import SeriesTable
from dercosim.scenarios.readers.text import folded
from dercosim.scenarios.readers.times.zones import moments

AIR_C, WIND_M_S = 20.0, 1.0  # where the file has none
_REFLECTED = 0.03  # by the glass, over a usual year
_DARK_SHARE = 0.03  # of the irradiance, that may fall while the sun is below the horizon


def placed_panels(table: SeriesTable, column: str, given: Panels | None) -> Panels:
    """The panels on which a column's irradiance falls. They stand at the file's station unless the keys say where."""
    layout, panels = table.layout, given or Panels()
    in_plane = re.search(layout.in_plane, folded(column))
    if not in_plane and given is None:
        keys = "tilt and azimuth" if layout.station.latitude is not None else "tilt, azimuth, latitude and longitude"
        raise InvalidInput(
            f"{table.label} does not say on which plane its irradiance falls; if it is horizontal, set `panels` "
            f"to their {keys}, and if it is the panels' own, to {{}}"
        )
    if panels.tilt is None:
        return panels
    if in_plane and not re.search(layout.horizontal, folded(column)):
        raise InvalidInput(f"{table.label} has the irradiance on the panels' plane already; set `panels` to {{}}")
    if table.repeats == "day":
        raise InvalidInput(
            f"{table.label} has no dates, so the sun's place is unknown; add them, or set `panels` to {{}}"
        )
    if panels.latitude is not None:
        return panels
    if layout.station.latitude is None or layout.station.longitude is None:
        raise InvalidInput(
            f"{table.label} does not say where it was taken; set `panels.latitude` and `panels.longitude`"
        )
    return panels.model_copy(update={"latitude": layout.station.latitude, "longitude": layout.station.longitude})


def pv_profile(
    label: str, irradiance: Track, panels: Panels, air_c: Floats, wind_m_s: Floats, sample_s: int | None
) -> Track:
    """Per unit of the panels' rated power. With a tilt, the irradiance is horizontal, and otherwise on their plane.

    The sun stands where it is `sample_s` after each interval's start, or else in the interval's middle.
    """
    import pvlib

    plane_w_m2 = np.maximum(irradiance.values, 0)
    if panels.tilt is not None:
        middles_s = (irradiance.starts + irradiance.ends) // 2
        times = moments(middles_s if sample_s is None else irradiance.starts + sample_s)
        sun = pvlib.solarposition.get_solarposition(times.as_unit("ns"), panels.latitude, panels.longitude)
        zenith, azimuth, day = sun.zenith.to_numpy(), sun.azimuth.to_numpy(), times.dayofyear.to_numpy()
        if plane_w_m2[zenith > 95].sum() > _DARK_SHARE * plane_w_m2.sum():
            raise InvalidInput(f"{label} has sunshine at night; check `zone`, `panels.latitude` and `panels.longitude`")
        parts = pvlib.irradiance.erbs(plane_w_m2, zenith, day)
        sky = {"dni_extra": pvlib.irradiance.get_extra_radiation(day), "model": "haydavies"}
        plane_w_m2 = pvlib.irradiance.get_total_irradiance(
            panels.tilt, panels.azimuth, zenith, azimuth, parts["dni"], plane_w_m2, parts["dhi"], **sky
        )["poa_global"]
    cell_c = pvlib.temperature.faiman(plane_w_m2, air_c, wind_m_s)
    profile = pvlib.pvarray.huld((1 - _REFLECTED) * plane_w_m2, cell_c, 1.0, cell_type="csi")
    return Track.of(irradiance.starts, irradiance.ends, (1 - panels.loss) * np.maximum(profile, 0))

"""PV power from irradiance, by pvlib's models.

- Horizontal irradiance is split into direct and diffuse by Erbs, Klein and Duffie (1982), Solar Energy 28(4).
- It is projected onto the panels by Hay and Davies (1980), First Canadian Solar Radiation Data Workshop.
- The cells' temperature is that of Faiman (2008), Progress in Photovoltaics 16(4).
- Their power is that of Huld et al. (2011), Solar Energy Materials and Solar Cells 95, for crystalline silicon.
"""

import re

import numpy as np

from dercosim.models.numerics.arrays import Floats, Ints
from dercosim.scenarios.keys.sources import Panels
from dercosim.scenarios.loading.errors import InvalidInput
from dercosim.scenarios.readers.series.track import Track
from dercosim.scenarios.readers.tables.series_table import SeriesTable
from dercosim.scenarios.readers.text import fold_name
from dercosim.scenarios.readers.times.zones import moments

# The weather that is assumed where the file has none.
AIR_C = 20.0
WIND_M_S = 1.0
_REFLECTED = 0.03  # by the glass, over a usual year
_DARK_SHARE = 0.03  # of the irradiance, that may fall while the sun is below the horizon


def locate_panels(table: SeriesTable, column: str, panel_keys: Panels | None) -> Panels:
    """Return the panels on which a column's irradiance falls. Unless the keys say where, they are at the station."""
    layout = table.layout
    panels = panel_keys or Panels()
    in_plane = re.search(layout.in_plane, fold_name(column))
    if not in_plane and panel_keys is None:
        keys = "tilt and azimuth" if layout.station.latitude is not None else "tilt, azimuth, latitude and longitude"
        raise InvalidInput(
            f"{table.label} does not say on which plane its irradiance falls; if it is horizontal, set `panels` "
            f"to their {keys}, and if it is the panels' own, to {{}}"
        )
    if panels.tilt is None:
        return panels
    if in_plane and not re.search(layout.horizontal, fold_name(column)):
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
    """Return PV power per unit of the panels' rated power.

    If the panels have a tilt, the irradiance is horizontal, and otherwise it is on their plane. The sun stands where it
    is `sample_s` after each interval's start, or else in the interval's middle.
    """
    import pvlib

    irradiance_w_m2 = np.maximum(irradiance.values, 0)
    if panels.tilt is None:
        plane_w_m2 = irradiance_w_m2
    else:
        times_s = (irradiance.starts + irradiance.ends) // 2 if sample_s is None else irradiance.starts + sample_s
        plane_w_m2 = _plane_irradiance_w_m2(label, irradiance_w_m2, times_s, panels)
    cell_c = pvlib.temperature.faiman(plane_w_m2, air_c, wind_m_s)
    profile = pvlib.pvarray.huld((1 - _REFLECTED) * plane_w_m2, cell_c, 1.0, cell_type="csi")
    return Track.of(irradiance.starts, irradiance.ends, (1 - panels.loss) * np.maximum(profile, 0))


def _plane_irradiance_w_m2(label: str, horizontal_w_m2: Floats, times_s: Ints, panels: Panels) -> Floats:
    """Return the irradiance on tilted panels, from the horizontal irradiance at these times."""
    import pvlib

    times = moments(times_s)
    sun = pvlib.solarposition.get_solarposition(times.as_unit("ns"), panels.latitude, panels.longitude)
    zenith = sun.zenith.to_numpy()
    day_of_year = times.dayofyear.to_numpy()
    if horizontal_w_m2[zenith > 95].sum() > _DARK_SHARE * horizontal_w_m2.sum():
        raise InvalidInput(f"{label} has sunshine at night; check `zone`, `panels.latitude` and `panels.longitude`")
    components = pvlib.irradiance.erbs(horizontal_w_m2, zenith, day_of_year)
    plane_w_m2: Floats = pvlib.irradiance.get_total_irradiance(
        surface_tilt=panels.tilt,
        surface_azimuth=panels.azimuth,
        solar_zenith=zenith,
        solar_azimuth=sun.azimuth.to_numpy(),
        dni=components["dni"],
        ghi=horizontal_w_m2,
        dhi=components["dhi"],
        dni_extra=pvlib.irradiance.get_extra_radiation(day_of_year),
        model="haydavies",
    )["poa_global"]
    return plane_w_m2

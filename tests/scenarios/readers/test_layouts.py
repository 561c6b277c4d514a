"""Small synthetic files in publishers' layouts, in other editions than the real ones."""

import numpy as np
import pandas as pd
import pytest

import dercosim as dc

OMIE_REPORT = "\n".join(
    [
        "OMIE - Mercado de electricidad;Fecha Emisión :14/10/2025 - 13:25;;15/10/2025;Precio del mercado diario;;",
        "",
        ";" + "".join(f"H{hour}Q{quarter};" for hour in range(1, 25) for quarter in range(1, 5)),
        "Precio marginal en el sistema español (EUR/MWh);" + "  9,00;" * 96,
        "Precio marginal en el sistema portugués (EUR/MWh);" + "  1,50;  2,50;" * 48,
    ]
)
AUSGRID = "\n".join(
    [
        "Customer,Generator Capacity,Postcode,Consumption Category,date,"
        + ",".join(f"{half // 2 % 24}:{half % 2 * 30:02}" for half in range(1, 49)),
        *(f"{home},1.5,2000,{kind},1-Jul-10" + ",0.75,1.25" * 24 for home in (1, 2) for kind in ("GC", "GG")),
    ]
)
FILES = [
    ("OMIE market report", OMIE_REPORT, {"column": "Portugal"}, "2025-10-14 22:00", 15, 1),
    ("Ausgrid solar homes", AUSGRID, {"column": "GG", "where.Customer": 2}, "2010-06-30 14:00", 30, 1),
    (
        "ENTSO-E Transparency",
        """MTU (UTC),Area,Production Type,Generation (MW)
        05/01/2025 11:00:00 - 05/01/2025 11:15:00,BZN|NL,Solar,1.5
        05/01/2025 11:15:00 - 05/01/2025 11:30:00,BZN|NL,Solar,2.5
        05/01/2025 11:00:00 - 05/01/2025 11:15:00,BZN|NL,Nuclear,480
        05/01/2025 11:15:00 - 05/01/2025 11:30:00,BZN|NL,Nuclear,480""",
        *({"column": "Solar"}, "2025-01-05 11:00", 15, 1e3),
    ),
    (
        "ENTSO-E Transparency",
        """ISP (EET/EEST),Area,Positive Imbalance Price (EUR/MWh),Negative Imbalance Price (EUR/MWh)
        05/07/2025 11:00:00 - 05/07/2025 11:15:00,SCA|FI,0,1.5
        05/07/2025 11:15:00 - 05/07/2025 11:30:00,SCA|FI,0,2.5""",
        *({"column": "deficit"}, "2025-07-05 08:00", 15, 1),
    ),
    (
        "ENTSO-E Transparency",
        """MTU (CET),Day-ahead Price [Currency/MWh],Currency
        01.02.2019 00:00 - 01.02.2019 01:00,1.5,GBP
        01.02.2019 01:00 - 01.02.2019 02:00,2.5,GBP""",
        *({}, "2019-01-31 23:00", 60, 1),
    ),
    (
        "SMARD",
        """Start date;End date;Wind [MWh] Original resolutions;Solar [MWh] Original resolutions
        Jan 2, 2024 12:00 AM;Jan 2, 2024 12:15 AM;1,500;-
        Jan 2, 2024 12:15 AM;Jan 2, 2024 12:30 AM;2,500;-""",
        *({}, "2024-01-01 23:00", 15, 4e6),
    ),
    (
        "SMARD",
        """Datum;Anfang;Ende;Gesamt [MWh] Originalauflösungen
        02.01.2022;00:00;00:15;1.500
        02.01.2022;00:15;00:30;2.500""",
        *({}, "2022-01-01 23:00", 15, 4e6),
    ),
    (
        "Nord Pool",
        """Delivery Start (CET);Delivery End (CET);NO1 Price (NOK);NO2 Price (NOK)
        01.07.2025 00:00:00;01.07.2025 01:00:00;0;1,5
        01.07.2025 01:00:00;01.07.2025 02:00:00;0;2,5""",
        *({"column": "NO2"}, "2025-06-30 22:00", 60, 1),
    ),
    (
        "Energinet",
        """TimeUTC;TimeDK;PriceArea;DayAheadPriceEUR;DayAheadPriceDKK
        2025-11-01 00:15;2025-11-01 01:15;DK1;2,5;19
        2025-11-01 00:15;2025-11-01 01:15;DK2;0;0
        2025-11-01 00:00;2025-11-01 01:00;DK1;1,5;11
        2025-11-01 00:00;2025-11-01 01:00;DK2;0;0""",
        *({"column": "DK1 DayAheadPriceEUR"}, "2025-11-01 00:00", 15, 1),
    ),
    (
        "ESIOS",
        """id;name;geoid;geoname;value;datetime
        600;Precio mercado SPOT Diario Francia;2;Francia;0;2023-01-01T00:00:00+01:00
        600;Precio mercado SPOT Diario España;3;España;1.5;2023-01-01T00:00:00+01:00
        600;Precio mercado SPOT Diario Francia;2;Francia;0;2023-01-01T01:00:00+01:00
        600;Precio mercado SPOT Diario España;3;España;2.5;2023-01-01T01:00:00+01:00""",
        *({"column": "Spain"}, "2022-12-31 23:00", 60, 1),
    ),
    (
        "Octopus",
        """Period from,Period to,Agile Import price (p/kWh)
        01/07/2024 00:00,01/07/2024 00:30,1.5
        01/07/2024 00:30,01/07/2024 01:00,2.5""",
        *({}, "2024-06-30 23:00", 30, 10),
    ),
    (
        "PVGIS",
        """Latitude (decimal degrees):\t40.000
        Longitude (decimal degrees):\t-3.000
        time,P,G(i),T2m,WS10m
        20200601:1109,1500,400,20,1
        20200601:1209,2500,700,21,1

        P: PV system power (W)""",
        *({}, "2020-06-01 11:00", 60, 1),
    ),
    ("table", "time,load\n,MW\n2022-06-01 00:00Z,1.5\n2022-06-01 00:05Z,2.5", {}, "2022-06-01", 5, 1e3),
    ("table", "2022-06-01T00:00Z 1.5\n2022-06-01T00:05Z   2.5", {"unit": "kW"}, "2022-06-01", 5, 1),
    ("table", "Time zone: UTC+2\nDate;kW\n44713,5;1,5\n44713,625;2,5", {}, "2022-06-01 10:00", 180, 1),
    ("table", "time,kWh\n2022-06-01 00:00-00:14,1.5\n2022-06-01 00:15-00:29,2.5", {"zone": "UTC"}, "2022-06-01", 15, 4),
]


@pytest.mark.parametrize(
    ("layout", "text", "keys", "start", "minutes", "factor"), FILES, ids=[case[0] for case in FILES]
)
def test_a_layout_brings_its_unit_zone_and_order(layout, text, keys, start, minutes, factor, tmp_path):
    (tmp_path / "a.csv").write_text(text, encoding="cp1252")
    found = dc.inspect(tmp_path / "a.csv", settings=keys)
    assert found.facts["Layout"] == layout
    assert found.table.time[:2].tolist() == pd.date_range(start, periods=2, freq=f"{minutes}min", tz="UTC").tolist()
    assert found.table.value[:2].tolist() == pytest.approx([1.5 * factor, 2.5 * factor])


def test_a_name_matches_in_a_code_page_that_the_file_does_not_declare(tmp_path):
    text = "время;школа;завод\n2022-06-01 00:00Z;1;3\n2022-06-01 01:00Z;2;4"
    (tmp_path / "a.csv").write_text(text, encoding="cp1251")
    assert dc.inspect(tmp_path / "a.csv", column="завод", unit="kW").table.value.tolist() == [3, 4]


def test_a_stray_byte_does_not_garble_the_other_names(tmp_path):
    (tmp_path / "a.csv").write_bytes("time,Zähler Süd\n2022-06-01 00:00Z,1\n2022-06-01 01:00Z,2\n".encode() + b"\xff")
    assert dc.inspect(tmp_path / "a.csv", unit="kW").facts["Column"] == "Zähler Süd"


def test_numbered_meters_are_not_taken_for_periods(tmp_path):
    rows = [f"2022-06-01,{hour:02}:00," + ",".join(map(str, range(101, 125))) for hour in range(2)]
    (tmp_path / "a.csv").write_text("\n".join(["date,time," + ",".join(map(str, range(1, 25))), *rows]))
    assert dc.inspect(tmp_path / "a.csv", column="3", zone="UTC", unit="kW").table.value.tolist() == [103, 103]


def test_times_of_day_out_of_order_are_refused(tmp_path):
    (tmp_path / "a.csv").write_text(AUSGRID.replace("23:30,0:00", "0:00,23:30"))
    with pytest.raises(dc.InputError, match="out of order"):
        dc.inspect(tmp_path / "a.csv")


def test_a_workbook_with_real_dates_and_several_sheets(tmp_path):
    table = pd.DataFrame({"time": pd.date_range("2022-06-01", periods=3, freq="12h"), "kW": [1.25, 1.234, 950]})
    with pd.ExcelWriter(tmp_path / "a.xlsx") as workbook:
        table.assign(kW=0).to_excel(workbook, sheet_name="May", index=False)
        table.to_excel(workbook, sheet_name="June", index=False)
    with pytest.raises(dc.InputError, match="set `sheet`: choose from May, June"):
        dc.inspect(tmp_path / "a.xlsx", zone="UTC")
    found = dc.inspect(tmp_path / "a.xlsx", zone="UTC", settings={"sheet": "june"}).table
    assert (found.time.dt.hour.tolist(), found.value.tolist()) == ([0, 12, 0], [1.25, 1.234, 950])


def test_files_of_different_kinds_are_not_joined(tmp_path):
    (tmp_path / "a.csv").write_text("time,load (kW)\n2022-06-01 00:00Z,1\n2022-06-01 01:00Z,1")
    (tmp_path / "b.csv").write_text("time,load (W)\n2022-06-01 02:00Z,1\n2022-06-01 03:00Z,1")
    with pytest.raises(dc.InputError, match=r"b\.csv and .*a\.csv differ in load"):
        dc.inspect(tmp_path)


def test_files_beyond_the_limits_are_refused_unread(tmp_path):
    with (tmp_path / "a.csv").open("wb") as file:
        file.truncate(3_000_000_000)  # sparse, so it takes no room
    with pytest.raises(dc.InputError, match="the limit is 2,000,000,000"):
        dc.inspect(tmp_path / "a.csv")
    (tmp_path / "a.csv").unlink()
    pd.DataFrame([[1]]).to_excel(tmp_path / "a.xlsx", startrow=1_000_000, startcol=16_000)
    with pytest.raises(dc.InputError, match="cells, and the limit is"):
        dc.inspect(tmp_path / "a.xlsx")


def test_horizontal_irradiance_turns_with_the_panels(tmp_path):
    """The sky is clear, on the shortest day at 40° north."""
    from pvlib.location import Location

    times = pd.date_range("2022-12-21", periods=96, freq="15min", tz="UTC")
    sky = Location(40, 0).get_clearsky(times + pd.Timedelta("7.5min"), model="simplified_solis").ghi
    sky.set_axis(times).rename("GHI [W/m2]").to_csv(tmp_path / "a.csv")

    def power_kw(tilt, azimuth, longitude=0):
        panels = {"tilt": tilt, "azimuth": azimuth, "latitude": 40, "longitude": longitude, "loss": 0}
        return dc.inspect(tmp_path / "a.csv", settings={"panels": panels, "scale": 1000}).table.value.to_numpy()

    flat = power_kw(0, 180)
    south = power_kw(40, 180)
    east = power_kw(40, 90)
    west = power_kw(40, 270)
    assert flat.sum() == pytest.approx(sky.sum(), rel=0.1)
    # At noon the sun stands 26.6° high, so its beam on the tilted plane is twice that on the ground.
    assert 1.7 < south[48] / flat[48] < np.sin(np.radians(66.6)) / np.sin(np.radians(26.6))
    assert east.argmax() < 46 < 50 < west.argmax()
    with pytest.raises(dc.InputError, match="sunshine at night"):
        power_kw(40, 180, longitude=-100)

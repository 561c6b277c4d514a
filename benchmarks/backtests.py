"""The back-tests of bids in docs/studies.md: python benchmarks/backtests.py [DATA_SET ...]

It needs the folder that DERCOSIM_SHARED names, and prints each strategy's gain over the base.
"""

import os
import sys
from pathlib import Path
from typing import Any

import dercosim as dc

RATING_KW = 10_800
OUTCOMES: dict[str, dict[str, Any]] = {
    "nearest": {"selection": "nearest", "past_days": 60},
    "errors": {"selection": "errors", "past_days": 60},
}

Settings = dict[str, Any]


def _file(name: str) -> Path:
    return Path(os.environ["DERCOSIM_SHARED"], "data/backtest", name)


def _plant_of_2021(plant: str, **keys: Any) -> Settings:
    """HyDesign's wind or PV plant, with its day-ahead forecast."""
    name = "Winddata2021_15min.csv" if plant == "wind" else "Solardata2021_15min.csv"
    series = {"file": _file(f"dk1-hydesign/{name}"), "unit": "pu", "scale": RATING_KW, "zone": "UTC+1"} | keys
    return {"plant": plant, "generation": series | {"column": "Measurement"}, "forecast": series | {"column": "DA_1"}}


def _danish_prices(year: int, zone: str) -> Settings:
    series = {"file": _file(f"dk1-hydesign/Market{year}.csv"), "unit": "EUR/MWh", "zone": zone}
    columns = {"price": "SM_cleared", "surplus_price": "BM_Down_cleared", "deficit_price": "BM_Up_cleared"}
    return {key: series | {"column": column} for key, column in columns.items()}


def denmark_2021(plant: str) -> Settings:
    time = {"time.start": "2021-01-01", "time.zone": "Europe/Copenhagen", "time.duration": "365d"}
    return time | _plant_of_2021(plant) | _danish_prices(2021, "Europe/Copenhagen")


def denmark_2022() -> Settings:
    """The wind in this file ends on 27 June."""
    time = {"time.start": "2022-01-01", "time.zone": "Europe/Copenhagen", "time.duration": "176d"}
    series = {"file": _file("dk1-hydesign/Market2022.csv"), "unit": "pu", "scale": RATING_KW, "zone": "UTC+1"}
    wind = {"generation": series | {"column": "Measurement"}, "forecast": series | {"column": "DA"}}
    return time | wind | _danish_prices(2022, "UTC+1")


def france_2022(plant: str) -> Settings:
    """French prices, with the Danish plant of 2021 moved to 2022. Gaps in the imbalance prices are bridged."""
    time = {"time.start": "2022-01-03", "time.zone": "Europe/Paris", "time.duration": "360d"}
    imbalance = {"file": _file("fr-2022/Imbalance_202201010000-202301010000.csv"), "max_gap": "3d"}
    prices = {
        "price": {"file": _file("fr-2022/Day-ahead Prices_202201010000-202301010000.csv")},
        "surplus_price": imbalance | {"column": "+ Imbalance Price [EUR/MWh] - SCA|FR"},
        "deficit_price": imbalance | {"column": "- Imbalance Price [EUR/MWh] - SCA|FR"},
    }
    return time | _plant_of_2021(plant, year=2021) | prices


def with_price_forecast(settings: Settings) -> Settings:
    return settings | {"price_forecast": settings["price"] | {"column": "SM_forecast_1"}}


def data_sets() -> dict[str, Settings]:
    return {
        "dk-2021-wind": denmark_2021("wind"),
        "dk-2021-pv": denmark_2021("pv"),
        "dk-2021-wind-price-forecast": with_price_forecast(denmark_2021("wind")),
        "dk-2021-pv-price-forecast": with_price_forecast(denmark_2021("pv")),
        "dk-2022-wind": denmark_2022(),
        "fr-2022-wind": france_2022("wind"),
        "fr-2022-pv": france_2022("pv"),
    }


def main(names: list[str]) -> None:
    settings = data_sets()
    for name in names or settings:
        for outcomes, keys in OUTCOMES.items():
            summary = dc.study("bidding", settings=settings[name] | keys | {"real_time": False}).summary
            gains = [f"{key} {value:+.1f}" for key, value in summary.items() if key.endswith("gain_percent")]
            print(f"{name}, {outcomes}: base_profit {summary['base_profit']:,.0f},", ", ".join(gains), flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])

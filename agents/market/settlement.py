"""The settlement of one step: traders' revenues, and every site's bill."""

from dataclasses import dataclass

import numpy as np

from dercosim.agents.contract import loss_price
from dercosim.agents.market.prices import Prices, retail_rate
from dercosim.models.numerics.arrays import Floats, Ints
from dercosim.models.site.connection import Connections
from dercosim.models.site.plant import Reading


@dataclass(frozen=True)
class Accounts:
    """The rows of the sites on each kind of account. Other sites are not billed."""

    retail: Ints
    meters: Connections  # of the retail sites
    producers: Ints
    flywheels: Ints  # they buy and sell at the day-ahead price, but their losses cost what the grid's do


@dataclass(frozen=True)
class Trades:
    """One step's settlement of some traders. Revenues are negative when the trader pays."""

    bid_kw: Floats  # NaN where there is no bid; all that is delivered then earns the day-ahead price
    delivered_kw: Floats
    imbalance_kw: Floats  # positive for a surplus
    day_ahead_revenue: Floats
    imbalance_revenue: Floats
    imbalance_cost: Floats  # against selling what was delivered at the day-ahead price
    curtailment_cost: Floats  # paid for the part of a deficit that curtailment caused


@dataclass(frozen=True)
class Settlement:
    """The prices of one step, and what each site and trader paid or earned in it."""

    prices: Prices
    bills: Floats  # of every site
    grid_bills: Floats  # the part of the bills that is for locational prices
    trades: Trades  # of the producers
    retailer: Trades  # of the trader who buys for all that pay the tariff; it bids only on a market that clears


def settle_step(
    *,
    hours: float,
    accounts: Accounts,
    prices: Prices,
    reading: Reading,
    peak_fees: Floats,
    producer_bids_kw: Floats,
    retailer_bid_kw: Floats,
    min_loss_price: float,
    grid_price: Floats | None,
) -> Settlement:
    """Bill every site for one step of h hours, in which it drew the net power p.

        prosumer   h·(the tariff's rate at its meter's net power) + its fee for a rise in the period's peak
        producer   −(day-ahead revenue + imbalance revenue)
        flywheel   h·(day-ahead price·(p − losses) + loss price·losses)

    With locational prices, each of them also pays h·grid price·p.
    """
    p_kw = reading.p_kw[:, 0]
    bills = np.zeros_like(p_kw)

    bills[accounts.retail] = hours * retail_rate(accounts.meters, prices, reading.p_kw[accounts.retail])[:, 0]
    bills[accounts.retail] += peak_fees
    retail_kw = p_kw[accounts.retail].sum(keepdims=True)
    retailer = _settle_trades(hours, prices, retailer_bid_kw, delivered_kw=-retail_kw, curtailed_kw=np.zeros(1))

    producers = _settle_trades(
        hours,
        prices,
        producer_bids_kw,
        delivered_kw=-p_kw[accounts.producers],
        curtailed_kw=reading.curtailed_kw[accounts.producers, 0],
    )
    bills[accounts.producers] = -producers.day_ahead_revenue - producers.imbalance_revenue

    lost_kw = reading.battery_loss_kw[accounts.flywheels, 0]
    stored_kw = p_kw[accounts.flywheels] - lost_kw
    price_of_losses = loss_price(prices.import_price, min_loss_price)
    bills[accounts.flywheels] = hours * (prices.day_ahead * stored_kw + price_of_losses * lost_kw)

    grid_bills = np.zeros_like(p_kw)
    if grid_price is not None:
        billed = np.concatenate([accounts.retail, accounts.producers, accounts.flywheels])
        grid_bills[billed] = hours * (grid_price * p_kw)[billed]
    return Settlement(
        prices=prices, bills=bills + grid_bills, grid_bills=grid_bills, trades=producers, retailer=retailer
    )


def _settle_trades(hours: float, prices: Prices, bid_kw: Floats, delivered_kw: Floats, curtailed_kw: Floats) -> Trades:
    """Settle bids at the day-ahead price λ, and what was delivered above or below them at the imbalance prices.

        revenue = h·(λ·sold + λ⁺·(delivered − sold)⁺ − λ⁻·(sold − delivered)⁺)

    λ⁺ is the price of a surplus, and λ⁻ that of a deficit (Tziovani 2023, section 6.2.3).
    """
    sold_kw = np.where(np.isnan(bid_kw), delivered_kw, bid_kw)
    imbalance_kw = delivered_kw - sold_kw
    imbalance_price = np.where(imbalance_kw > 0, prices.surplus, prices.deficit)
    # While a deficit costs money, no producer curtails into one of its own accord.
    forced_deficit_kw = np.clip(-imbalance_kw, 0, curtailed_kw)
    return Trades(
        bid_kw=bid_kw,
        delivered_kw=delivered_kw,
        imbalance_kw=imbalance_kw,
        day_ahead_revenue=hours * prices.day_ahead * sold_kw,
        imbalance_revenue=hours * imbalance_price * imbalance_kw,
        imbalance_cost=hours * (prices.day_ahead - imbalance_price) * imbalance_kw,
        curtailment_cost=hours * np.maximum(prices.deficit, 0) * forced_deficit_kw,
    )

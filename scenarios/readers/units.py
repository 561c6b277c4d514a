"""Units, as keys and headings spell them, and the factors that take them to the product's own."""

import re
from typing import Literal, NamedTuple

from dercosim.scenarios.errors import Refusal

Quantity = Literal["power", "price", "profile", "carbon"]
Kind = Literal["power", "energy", "price", "pu", "irradiance", "carbon"]

# For each quantity, the kinds of unit that can give it and how a message lists them.
_WANTED: dict[Quantity | None, tuple[set[Kind], str]] = {
    "power": (
        {"power", "energy", "pu", "irradiance"},
        "W, kW, MW, energy per interval in Wh, kWh or MWh, or pu or W/m2 with a `scale` in kW",
    ),
    "price": ({"price"}, "{currency}/kWh or {currency}/MWh"),
    "carbon": ({"carbon"}, "kg/kWh or g/kWh"),
    "profile": ({"pu", "irradiance"}, "pu or W/m2"),
    None: (
        {"power", "energy", "price", "pu", "irradiance", "carbon"},
        "W, kW, MW, energy per interval in Wh, kWh or MWh, a price such as EUR/MWh, pu or W/m2",
    ),
}
_PREFIXES = {"": 1e-3, "k": 1.0, "m": 1e3, "g": 1e6}
_DOLLARS, _CROWNS = ("USD", "AUD", "CAD", "NZD"), ("DKK", "NOK", "SEK")
# The currencies that a word may mean, and its worth in them.
_MONEY = {
    **dict.fromkeys(("€", "euro", "euros"), (("EUR",), 1.0)),
    **dict.fromkeys(("p", "pence"), (("GBP",), 0.01)),
    **dict.fromkeys(("c", "ct", "¢", "cent", "cents"), (("EUR", *_DOLLARS), 0.01)),
    **dict.fromkeys(("c€", "€ct", "eurct", "eurocent"), (("EUR",), 0.01)),
    **dict.fromkeys(("øre", "öre", "ore"), (_CROWNS, 0.01)),
    **{"£": (("GBP",), 1.0), "$": (_DOLLARS, 1.0), "kr": (_CROWNS, 1.0), "rp": (("CHF",), 0.01)},
}
_SPELT = {
    r"kilo-? ?(?=watt)": "k",
    r"mega-? ?(?=watt)": "M",
    r"watts?[- ]?hours?": "Wh",
    r"watts?": "W",
    r"[ _]per[ _]| ?/ ?": "/",
    rf"(?<![a-z])(eur|gbp|chf|pln|ct|{'|'.join(_DOLLARS + _CROWNS)})[ _](?=[km]wh)": r"\1/",
    r"(?<![a-z])w[ _]m-?2": "W/m2",
}


class Unit(NamedTuple):
    text: str
    kind: Kind
    factor: float  # to kW, kWh, money or kg per kWh, per unit or W/m²
    money: str = ""

    @property
    def currencies(self) -> tuple[str, ...]:
        """Those that a price may be in."""
        return _MONEY.get(self.money.casefold(), ((self.money.upper(),), 1))[0]

    @property
    def worth(self) -> float:
        """Of its money, in the currency."""
        return _MONEY.get(self.money.casefold(), ((), 1.0))[1]

    def agrees(self, other: "Unit") -> bool:
        alike = (self.kind, self.factor * self.worth) == (other.kind, other.factor * other.worth)
        return alike and not set(self.currencies).isdisjoint(other.currencies)


def parse_unit(text: str) -> Unit | None:
    """Letter case is free, but mW is not taken for MW."""
    text = "".join(text.split())
    if "mW" in text:
        return None
    if match := re.fullmatch(r"([kmg]?)w(h?)(/h)?", text.lower()):
        kind: Kind = "energy" if match[2] and not match[3] else "power"
        return None if match[3] and not match[2] else Unit(text, kind, _PREFIXES[match[1]])
    if match := re.fullmatch(r"(g|kg|t)(?:co[2₂](?:eq?)?)?/([km])wh", text.lower()):
        return Unit(text, "carbon", {"g": 1e-3, "kg": 1.0, "t": 1e3}[match[1]] / _PREFIXES[match[2]])
    if match := re.fullmatch(r"(.+)/([km])wh", text, re.IGNORECASE):
        return Unit(text, "price", 1 / _PREFIXES[match[2].lower()], match[1])
    if re.fullmatch(r"w(/m\^?[2²]|m\^?-2)", text.lower()):
        return Unit(text, "irradiance", 1.0)
    return Unit(text, "pu", 1.0) if text.lower() in ("pu", "p.u.", "kw/kwp") else None


def unit_in(heading: str) -> tuple[Unit | None, str]:
    """The unit in a heading's brackets or at its end, and the name that comes before it."""
    for bracket in reversed(list(re.finditer(r"[(\[]([^()\[\]]*)[)\]]", heading))):
        if unit := _last_word(bracket[1]):
            return unit, heading[: bracket.start()].strip()
    # A lone W at the end may as well be a wing of a building or a phase.
    is_sure = not re.search(r"(?i)[ _]w$", heading) or re.search(r"(?i)(power|load|demand|pv|\bp|\bin).w$", heading)
    return _last_word(heading) if is_sure else None, heading


def _last_word(text: str) -> Unit | None:
    for spelt, short in _SPELT.items():
        text = re.sub(spelt, short, text, flags=re.IGNORECASE)
    *before, last = re.split(r"[ _,]+", text.strip())
    if before and re.fullmatch(r"[\d.]+", before[-1]) and f"{before[-1]} {last}" in text:  # a rating, as in "PV 5 kW"
        return None
    unit = parse_unit(last)
    is_money = unit and (unit.money.casefold() in {*_MONEY, "", "currency"} or re.fullmatch("[A-Za-z]{3}", unit.money))
    return unit if is_money else None


def settle_unit(label: str, key: str | None, own: Unit | None, quantity: Quantity | None, currency: str) -> Unit:
    """The unit of a series, from its key and from its file. With no `quantity`, any will do."""
    kinds, choices = _WANTED[quantity]
    cure, unit = f"set `unit` to {choices.format(currency=currency)}", own if key is None else parse_unit(key)
    if key is None and own is None:
        raise Refusal(f"the unit of {label} is not stated; {cure}")
    if key is None and own and own.kind not in kinds:
        raise Refusal(f"{label} is in {own.text}, which is not a unit of a {quantity}; check `column`, or {cure}")
    if unit is None or unit.kind not in kinds:
        raise Refusal(f"{key!r} is not a unit of a {quantity or 'series'}; {cure}")
    # A price may well be headed price_mwh, and a profile pv_kw.
    if own and not unit.agrees(own) and (own.kind, unit.kind) not in (("energy", "price"), ("power", "pu")):
        raise Refusal(f"{label} is in {own.text}, not {key}; leave `unit` out")
    if unit.kind != "price" or (quantity and unit.money.casefold() == currency.casefold()):
        return unit
    if quantity and currency.upper() not in unit.currencies:
        raise Refusal(f"{label} is in {unit.text}, not in the scenario's {currency}; change `unit` or `currency`")
    return unit._replace(factor=unit.factor * unit.worth)

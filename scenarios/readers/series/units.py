"""Units, as keys and headings spell them, and the factors that take them to the product's own."""

import re
from functools import lru_cache
from typing import Literal, NamedTuple

from dercosim.scenarios.loading.errors import InvalidInput

Quantity = Literal["power", "price", "profile", "carbon", "temperature"]
Kind = Literal["power", "energy", "price", "pu", "irradiance", "carbon", "temperature"]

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
# A price may well be headed price_mwh, and a profile pv_kw.
_MAY_MEAN: dict[Kind, Kind] = {"energy": "price", "power": "pu"}
_PREFIXES = {"": 1e-3, "k": 1.0, "m": 1e3, "g": 1e6}
_DOLLARS = "USD", "AUD", "CAD", "NZD"
_CROWNS = "DKK", "NOK", "SEK"
# The currencies that a word may mean, and its worth in them.
_MONEY = {
    **dict.fromkeys(("€", "euro", "euros"), (("EUR",), 1.0)),
    **dict.fromkeys(("p", "pence"), (("GBP",), 0.01)),
    **dict.fromkeys(("c", "ct", "¢", "cent", "cents"), (("EUR", *_DOLLARS), 0.01)),
    **dict.fromkeys(("c€", "ct€", "€ct", "€cent", "eurct", "cteur", "ceur"), (("EUR",), 0.01)),
    **dict.fromkeys(("eurocent", "eurocents", "eurcent", "centeur", "centseur"), (("EUR",), 0.01)),
    **dict.fromkeys(("uscent", "uscents"), (("USD",), 0.01)),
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
_BRACKET = r"[(\[]([^()\[\]]*)[)\]]"
# Words that may stand beside a unit without changing it, and all before "in".
_QUALIFIERS = (
    r"(?i)^.* in |\b(in|en|ac|dc|net|netto|gross|brutto|avg|average|mean|total|active|real|unit:?"
    r"|energy|power|price|load|demand|consumption|generation|import|export"
    r"|(inc|incl|ex|exc|excl|inkl|exkl)\.? ?(vat|gst|mwst|btw|tax)\.?)(?=[ ,;]|$)"
)
# Words that change a unit wherever they stand.
_MULTIPLIERS = (
    r"(?i)(?<![a-z])(tsd|tausend|thousands?|hundreds?|mio|mrd|millions?|millionen|miles de|milliers)(?![a-z])"
    r"|(?<![a-z])[x×*] ?10+\b|\b10(\^|\*\*|e)-?\d|['’]000|[(\[]1[.,]?000+[)\]]"
)


class Unit(NamedTuple):
    """A unit as it was spelt, what it measures, and the factor to the product's own unit for that."""

    text: str
    kind: Kind
    factor: float  # to kW, kWh, money or kg per kWh, per unit, W/m² or °C
    money: str = ""  # of a price, as it was spelt
    offset: float = 0.0  # added after the factor

    @property
    def currencies(self) -> tuple[str, ...]:
        """The currencies that a price in this unit may be in."""
        currencies, _ = _MONEY.get(self.money.casefold(), ((self.money.upper(),), 1))
        return currencies

    @property
    def worth(self) -> float:
        """The worth of this unit's money in its currency, such as 0.01 for cents."""
        _, worth = _MONEY.get(self.money.casefold(), ((), 1.0))
        return worth

    def agrees(self, other: "Unit") -> bool:
        """Return whether two spellings may mean the same unit."""
        alike = self.kind == other.kind and self.factor * self.worth == other.factor * other.worth
        return alike and not set(self.currencies).isdisjoint(other.currencies)


@lru_cache(maxsize=4096)
def parse_unit(text: str) -> Unit | None:
    """Return the unit that a text spells, if it is one. Letter case is free, but mW is not taken for MW."""
    text = "".join(text.split())
    if "mW" in text:
        return None
    if match := re.fullmatch(r"([kmg]?)w(h?)(/h)?", text.lower()):
        prefix, times_hour, per_hour = match.groups()
        if per_hour and not times_hour:
            return None
        kind: Kind = "energy" if times_hour and not per_hour else "power"
        return Unit(text=text, kind=kind, factor=_PREFIXES[prefix])
    if match := re.fullmatch(r"(g|kg|t)(?:co[2₂](?:eq?)?)?/([km])wh", text.lower()):
        mass_kg = {"g": 1e-3, "kg": 1.0, "t": 1e3}[match[1]]
        return Unit(text=text, kind="carbon", factor=mass_kg / _PREFIXES[match[2]])
    if match := re.fullmatch(r"(.+)/([km])wh", text, re.IGNORECASE):
        return Unit(text=text, kind="price", factor=1 / _PREFIXES[match[2].lower()], money=match[1])
    if match := re.fullmatch(r"(k?)w(/m\^?[2²]|m\^?-2)", text.lower()):
        return Unit(text=text, kind="irradiance", factor=1e3 if match[1] else 1.0)
    if text.lower() in ("pu", "p.u.", "kw/kwp"):
        return Unit(text=text, kind="pu", factor=1.0)
    return None


@lru_cache(maxsize=4096)
def unit_in(heading: str) -> tuple[Unit | None, str]:
    """Return the unit that fills a heading's bracket or ends the heading, and the name before that bracket."""
    is_multiplied = re.search(_MULTIPLIERS, heading)
    for bracket in reversed(list(re.finditer(_BRACKET, heading))):
        content = re.sub(_QUALIFIERS, "", _abbreviate(bracket[1]))
        unit = _known_unit(content.strip(" ,;"))
        if unit or _ends_in_unit(bracket[1]):
            name = heading[: bracket.start()].strip()
            return None if is_multiplied else unit, name
    # A lone W at the end may as well be a wing of a building or a phase.
    is_sure = not re.search(r"(?i)[ _]w$", heading) or re.search(r"(?i)(power|load|demand|pv|\bp|\bin).w$", heading)
    if is_multiplied or not is_sure:
        return None, heading
    return _last_word_unit(heading), heading


def leading_unit(text: str) -> Unit | None:
    """Return the unit with which a phrase begins, as in "kW, at the meter"."""
    first, *rest = re.split(r"[ ,;]+", _abbreviate(text).strip())
    if re.search(_MULTIPLIERS, text) or (rest and _known_unit(first + rest[0])):
        return None
    return _known_unit(first.rstrip(".)"))


def _abbreviate(text: str) -> str:
    """Return a text with the units that it spells out, such as "kilowatt hours", as symbols."""
    for spelt, short in _SPELT.items():
        text = re.sub(spelt, short, text, flags=re.IGNORECASE)
    return text


def _known_unit(text: str) -> Unit | None:
    """Return the unit that a text spells, unless it has money that is neither known nor a currency's code."""
    unit = parse_unit(text)
    if unit is None or unit.money.casefold() in {*_MONEY, "", "currency"}:
        return unit
    return unit if re.match(r"[A-Za-z]{3}/", text) else None


def _last_words(text: str) -> tuple[str, str]:
    """Return the last word but one, and the last. A rating such as that in "PV 5 kW" gives two empty words."""
    text = _abbreviate(text)
    *_, before, last = ["", *re.split(r"[ _,]+", text.strip())]
    is_rating = re.fullmatch(r"[\d.]+", before) and f"{before} {last}" in text
    return ("", "") if is_rating else (before, last)


def _ends_in_unit(text: str) -> bool:
    return _known_unit(_last_words(text)[1]) is not None


def _last_word_unit(text: str) -> Unit | None:
    before, last = _last_words(text)
    return None if _is_prefix(before, last) else _known_unit(last)


def _is_prefix(word: str, unit: str) -> bool:
    """Return whether a word changes the unit after it, as in "K Wh", "kilo Wh" and "cent EUR/kWh"."""
    if "/" in unit and re.fullmatch(r"(?i)cents?|ct|c|k", word):
        return True
    return bool(re.fullmatch(r"(?i)[kmg]|milli|kilo|mega|giga", word) and unit[:1] in ("w", "W"))


def resolve_unit(
    label: str, key: str | None, file_unit: Unit | None, quantity: Quantity | None, currency: str, heading: str = ""
) -> Unit:
    """Return the unit of a series, from its `unit` key and from its file. With no `quantity`, any kind will do."""
    kinds, choices = _WANTED[quantity]
    remedy = f"set `unit` to {choices.format(currency=currency)}"
    unit = file_unit if key is None else parse_unit(key)
    if key is None and file_unit is None:
        if brackets := re.findall(_BRACKET, heading):
            raise InvalidInput(f"{label} has no unit that is understood, only {brackets[-1]!r:.40}; {remedy}")
        raise InvalidInput(f"the unit of {label} is not stated; {remedy}")
    if file_unit and file_unit.kind not in kinds:
        issue = f"{label} is in {file_unit.text}, which is not a unit of a {quantity}; check `column`"
        if _MAY_MEAN.get(file_unit.kind) not in kinds:
            raise InvalidInput(issue)
        if key is None:
            if file_unit.kind != "energy":
                remedy = "set `unit` to pu"
            raise InvalidInput(f"{issue}, or {remedy}")
    if unit is None or unit.kind not in kinds:
        raise InvalidInput(f"{key!r} is not a unit of a {quantity or 'series'}; {remedy}")
    if file_unit and not unit.agrees(file_unit) and _MAY_MEAN.get(file_unit.kind) != unit.kind:
        raise InvalidInput(f"{label} is in {file_unit.text}, not {key}; leave `unit` out")
    if unit.kind != "price" or (quantity and unit.money.casefold() == currency.casefold()):
        return unit
    if quantity and currency.upper() not in unit.currencies:
        remedy = f"set the scenario's `currency` to {unit.currencies[0]}"
        if file_unit is None or file_unit.kind != "price":
            remedy = f"{remedy}, or correct `unit`"
        raise InvalidInput(f"{label} is in {unit.text}, not in the scenario's {currency}; {remedy}")
    return unit._replace(factor=unit.factor * unit.worth)

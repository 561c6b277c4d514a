"""Units, as keys and headings spell them, and the factors that take them to the product's own."""

import re
from typing import Literal, NamedTuple

from dercosim.scenarios.loading.errors import InvalidInput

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
# A price may well be headed price_mwh, and a profile pv_kw.
_MAY_MEAN: dict[Kind, Kind] = {"energy": "price", "power": "pu"}
_PREFIXES = {"": 1e-3, "k": 1.0, "m": 1e3, "g": 1e6}
_DOLLARS, _CROWNS = ("USD", "AUD", "CAD", "NZD"), ("DKK", "NOK", "SEK")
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
    if match := re.fullmatch(r"(k?)w(/m\^?[2²]|m\^?-2)", text.lower()):
        return Unit(text, "irradiance", 1e3 if match[1] else 1.0)
    return Unit(text, "pu", 1.0) if text.lower() in ("pu", "p.u.", "kw/kwp") else None


def unit_in(heading: str) -> tuple[Unit | None, str]:
    """The unit that fills a heading's bracket or ends the heading, and the name that comes before it."""
    is_multiplied = re.search(_MULTIPLIERS, heading)
    for bracket in reversed(list(re.finditer(_BRACKET, heading))):
        unit = _known(re.sub(_QUALIFIERS, "", _abbreviated(bracket[1])).strip(" ,;"))
        if unit or _ends_in_unit(bracket[1]):
            return None if is_multiplied else unit, heading[: bracket.start()].strip()
    # A lone W at the end may as well be a wing of a building or a phase.
    is_sure = not re.search(r"(?i)[ _]w$", heading) or re.search(r"(?i)(power|load|demand|pv|\bp|\bin).w$", heading)
    return _last_word(heading) if is_sure and not is_multiplied else None, heading


def leading_unit(text: str) -> Unit | None:
    """The unit with which a phrase begins, as in "kW, at the meter"."""
    first, *rest = re.split(r"[ ,;]+", _abbreviated(text).strip())
    if re.search(_MULTIPLIERS, text) or (rest and _known(first + rest[0])):
        return None
    return _known(first.rstrip(".)"))


def _abbreviated(text: str) -> str:
    for spelt, short in _SPELT.items():
        text = re.sub(spelt, short, text, flags=re.IGNORECASE)
    return text


def _known(text: str) -> Unit | None:
    """A unit whose money, if it has any, is known or is a currency's code."""
    unit = parse_unit(text)
    if unit is None or unit.money.casefold() in {*_MONEY, "", "currency"}:
        return unit
    return unit if re.match(r"[A-Za-z]{3}/", text) else None


def _last_words(text: str) -> tuple[str, str]:
    """The last word but one, and the last. A rating such as that in "PV 5 kW" gives none."""
    text = _abbreviated(text)
    *_, before, last = ["", *re.split(r"[ _,]+", text.strip())]
    is_rating = re.fullmatch(r"[\d.]+", before) and f"{before} {last}" in text
    return ("", "") if is_rating else (before, last)


def _ends_in_unit(text: str) -> bool:
    return _known(_last_words(text)[1]) is not None


def _last_word(text: str) -> Unit | None:
    before, last = _last_words(text)
    return None if _is_prefix(before, last) else _known(last)


def _is_prefix(word: str, unit: str) -> bool:
    """As in "K Wh", "kilo Wh" and "cent EUR/kWh"."""
    if "/" in unit and re.fullmatch(r"(?i)cents?|ct|c|k", word):
        return True
    return bool(re.fullmatch(r"(?i)[kmg]|milli|kilo|mega|giga", word) and unit[:1] in ("w", "W"))


def settle_unit(
    label: str, key: str | None, own: Unit | None, quantity: Quantity | None, currency: str, heading: str = ""
) -> Unit:
    """The unit of a series, from its key and from its file. With no `quantity`, any will do."""
    kinds, choices = _WANTED[quantity]
    cure = f"set `unit` to {choices.format(currency=currency)}"
    unit = own if key is None else parse_unit(key)
    if key is None and own is None:
        if brackets := re.findall(_BRACKET, heading):
            raise InvalidInput(f"{label} has no unit that is understood, only {brackets[-1]!r:.40}; {cure}")
        raise InvalidInput(f"the unit of {label} is not stated; {cure}")
    if own and own.kind not in kinds:
        issue = f"{label} is in {own.text}, which is not a unit of a {quantity}; check `column`"
        if _MAY_MEAN.get(own.kind) not in kinds:
            raise InvalidInput(issue)
        if key is None:
            raise InvalidInput(f"{issue}, or {cure if own.kind == 'energy' else 'set `unit` to pu'}")
    if unit is None or unit.kind not in kinds:
        raise InvalidInput(f"{key!r} is not a unit of a {quantity or 'series'}; {cure}")
    if own and not unit.agrees(own) and _MAY_MEAN.get(own.kind) != unit.kind:
        raise InvalidInput(f"{label} is in {own.text}, not {key}; leave `unit` out")
    if unit.kind != "price" or (quantity and unit.money.casefold() == currency.casefold()):
        return unit
    if quantity and currency.upper() not in unit.currencies:
        cure = f"set the scenario's `currency` to {unit.currencies[0]}"
        if own is None or own.kind != "price":
            cure = f"{cure}, or correct `unit`"
        raise InvalidInput(f"{label} is in {unit.text}, not in the scenario's {currency}; {cure}")
    return unit._replace(factor=unit.factor * unit.worth)

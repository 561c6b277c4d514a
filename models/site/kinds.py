"""The kinds of site. Their values are the strings in the `kind` column of results."""

from enum import StrEnum


class SiteKind(StrEnum):
    """What a site is, which decides who plans it and how it is billed."""

    PROSUMER = "prosumer"
    AGENT = "agent"  # a plug-in device, such as the built-in vehicles
    PRODUCER = "producer"
    SUBSTATION = "substation"  # a flywheel
    BACKGROUND = "background"  # an element of the feeder's own, which no one controls or bills

    @property
    def pays_tariff(self) -> bool:
        """Whether it buys and sells at the retail tariff, and not on the day-ahead market."""
        return self in (SiteKind.PROSUMER, SiteKind.AGENT)

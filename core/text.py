"""Words that messages share. Users' text stays text in them."""

import unicodedata
from collections.abc import Sequence


def printable(text: str, limit: int | None = None) -> str:
    """One line, with whatever could drive a terminal spelt out, as in `\\x1b`."""
    if limit and len(text) > limit:
        text = text[:limit] + "..."
    if text.isprintable():
        return text
    return "".join(
        char if char.isprintable() or unicodedata.category(char) == "Zs" else ascii(char)[1:-1]
        for char in text
    )


def percent(share: float) -> str:
    return "under 1%" if 0 < share < 0.01 else f"{share:.0%}"


def money(amount: float, unit: str, signed: bool = False) -> str:
    """A `value` to the unit where it is large, or a `weight` as a percentage."""
    sign, number = "+" if signed else "", amount * 100 if unit == "weight" else amount
    digits = ",.0f" if abs(number) >= 1000 else ".4g"
    return f"{number:{sign}{digits}}" + "%" * (unit == "weight")


def some(names: Sequence[str], shown: int = 5) -> str:
    more = len(names) - shown
    return ", ".join(names[:shown]) + (f" and {more:,} more" if more > 0 else "")

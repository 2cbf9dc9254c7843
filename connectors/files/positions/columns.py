"""Which column of a table of positions means what."""

import re
from collections.abc import Iterable

from stalewatch.core.errors import StalewatchError

from ..layout.column_names import MAYBE_SYMBOL, NAMES, simplify, words_in
from ..small_table import SYMBOL_NAMES, one_column, plain_name
from ..support.problems import quoted
from .cells import Cells

NO_HEADER = (
    "it has no header that names both a symbol and an amount; call one column symbol, and another "
    "quantity, weight or value"
)
SIDES = {"long": 1, "buy": 1, "l": 1, "b": 1, "short": -1, "sell": -1, "s": -1}

_UNIT_NAMES = {
    "weight": "weight",
    "portfolio weight": "weight",
    "value": "value",
    "market value": "value",
}
# From here on, names are in the form that `_key` gives.
_UNITS = {name.replace(" ", ""): unit for name, unit in _UNIT_NAMES.items()}
_COUNT = r"(quantity|quantitie|qty|share|contract|unit)"
_QUANTITIES = (  # best first
    re.compile(
        rf"(net|position|pos|noof|numberof|num)?{_COUNT}(held|owned)?"
        "|stück|stückzahl|anzahl|menge|quantité|cantidad|quantidade|quantità|数量|수량|количество"
    ),
    re.compile(r"(net)?(position|po|holding)(size|amt)?|size"),
)
_MULTIPLIERS = ("multiplier", "mult", "contractmultiplier", "contractsize", "pointvalue")
_SIDE_NAMES = ("side", "direction", "long short", "buy sell", "l", "b")  # L/S and B/S too
_MAYBE_SIDE = re.compile(r".*(side|direction|longshort|buysell).*|(position)?(type)?|po|action")
_SIDE_WORDS = {"long", "short", "buy", "sell"}
_OWNERS = {"book", "account", "acct", "portfolio", "strategy", "desk", "fund", "trader", "broker"}


def is_plain_header(header: Iterable[str]) -> bool:
    names = set(map(plain_name, header))
    return bool(names & {*SYMBOL_NAMES} and names & {*_UNIT_NAMES})


def is_header(header: list[str]) -> bool:
    amounts = _amount_columns(header)[1]
    return bool(amounts and _symbol_columns(header, amounts))


def symbol_and_amount(cells: Cells) -> tuple[int, int, str]:
    """The two columns, and the unit."""
    header = cells.header
    if cells.lenient:
        names = list(map(plain_name, header))
        amount = one_column(names, tuple(_UNIT_NAMES))
        return one_column(names, SYMBOL_NAMES), amount, _UNIT_NAMES[names[amount]]
    if not is_header(header):
        raise StalewatchError(NO_HEADER)
    unit, amounts = _amount_columns(header)
    amount = _only(header, amounts)
    aside = re.search(r"[(\[].*|[%$€£¥]", header[amount])
    if unit == "quantity" and aside and not re.fullmatch(_COUNT, _key(aside[0][1:-1])):
        raise StalewatchError(
            f"the column {quoted(header[amount])} may not be a plain count; "
            "call it quantity, value or weight"
        )
    return _only(header, _symbol_columns(header, amounts)), amount, unit


def book_column(cells: Cells) -> int | None:
    found = [at for at, title in enumerate(cells.header) if words_in(title) == ["book"]]
    return _only(cells.header, found[:1] if cells.lenient else found) if found else None


def owner_columns(cells: Cells) -> list[int]:
    """Those that part holdings as `book` does, under another name."""
    words = ({*words_in(title)} - {"id", "name", "code", "number", "no"} for title in cells.header)
    return [at for at, own in enumerate(words) if own and own <= _OWNERS]


def quantity_beside(cells: Cells, unit: str) -> int | None:
    """The column of quantities that a value or a weight is used in place of."""
    return None if unit == "quantity" else next(iter(_quantity_columns(cells.header)), None)


def multiplier_column(cells: Cells) -> int | None:
    found = [at for at, title in enumerate(cells.header) if _key(title) in _MULTIPLIERS]
    return _only(cells.header, found) if found else None


def side_column(cells: Cells, taken: tuple[int, ...]) -> int | None:
    """`taken` are the columns of the symbol and the amount."""
    found = []
    for at, title in enumerate(cells.header):
        texts = cells.distinct(at)[0]
        words = set(map(str.casefold, texts))
        is_named = plain_name(title).strip() in _SIDE_NAMES
        if cells.lenient:
            if words == {"long", "short"} or (is_named and words & SIDES.keys()):
                return at
        elif at not in taken and (words := words - {""}):
            is_likely = title and _MAYBE_SIDE.fullmatch(_key(title)) and words & _SIDE_WORDS
            if is_named or is_likely or words_in(title)[-1:] == ["side"]:
                found.append(at)
    return _only(cells.header, found) if found else _unnamed_side(cells, taken)


def _unnamed_side(cells: Cells, taken: tuple[int, ...]) -> int | None:
    """Long and short may be a tax lot's term, and buy and sell an analyst's view."""
    for at, title in enumerate(() if cells.lenient else cells.header):
        words = set(map(str.casefold, cells.distinct(at)[0])) - {"", "flat"}
        if (
            at not in taken
            and words <= SIDES.keys()
            and (words & {"short", "sell"} or "s" in words)
        ):
            if at == book_column(cells):
                return at if words == {"long", "short"} else None
            raise StalewatchError(
                f"the column {quoted(title)} looks like the positions' side; "
                "call it side, or remove it"
            )
    return None


def _key(title: str) -> str:
    return plain_name(title).replace(" ", "")


def _amount_columns(header: list[str]) -> tuple[str, list[int]]:
    keys = list(map(_key, header))
    if found := [at for at, key in enumerate(keys) if key in _UNITS]:
        return _UNITS[keys[found[0]]], found
    return "quantity", _quantity_columns(header)


def _quantity_columns(header: list[str]) -> list[int]:
    keys = list(map(_key, header))
    # `contract` is a symbol and `unit` a label, where `contracts` and `units` are counts.
    counts = [at for at, title in enumerate(header) if simplify(title) not in ("contract", "unit")]
    for names in _QUANTITIES:
        if found := [at for at in counts if names.fullmatch(keys[at])]:
            break
    return found


def _symbol_columns(header: list[str], amounts: list[int]) -> list[int]:
    keys = {at: simplify(title) for at, title in enumerate(header) if at not in amounts}
    keys = {at: key[:-1] if key[:-1] in SYMBOL_NAMES else key for at, key in keys.items()}
    likely = [key for key in keys.values() if MAYBE_SYMBOL.fullmatch(key)]
    *names, last_resort = NAMES["symbol"]
    best = next((name for name in (*names, *likely, last_resort) if name in keys.values()), None)
    return [at for at, key in keys.items() if key == best]


def _only(header: list[str], columns: list[int]) -> int:
    if len(columns) > 1:
        both = " and ".join(quoted(header[at]) for at in columns[:4])
        raise StalewatchError(f"it has the columns {both}; keep one, or rename the other")
    return columns[0]

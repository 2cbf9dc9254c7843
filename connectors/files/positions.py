"""A positions file: a small table of symbols and their weights or values, often typed by hand."""

import csv
import re
import unicodedata
from pathlib import Path

from stalewatch.core.errors import StalewatchError
from stalewatch.core.positions import Positions

from .small_table import SYMBOL_NAMES, Row, one_column, plain_name, read_symbol, read_table

_PERCENT_SLACK = 5  # weights that add up to within this of 100 are likely percentages
_UNIT_NAMES = {
    "weight": "weight",
    "portfolio weight": "weight",
    "value": "value",
    "market value": "value",
}
_SIDE_NAMES = ("side", "direction", "long short", "buy sell", "l", "b")  # L/S and B/S too
_SIDES = {"long": 1, "buy": 1, "l": 1, "b": 1, "short": -1, "sell": -1, "s": -1}
_DATE_NAMES = ("date", "as of", "asof", "as of date", "asof date", "position date")
_TOTALS = ("total", "totals", "grand total")
_CURRENCY = re.compile(r"[$€£¥]")
_GROUP_MARKS = {".": r"[,' \u2019]", ",": r"[.' \u2019]"}


def read_positions(path: str | Path) -> Positions:
    """Read a CSV file with a `symbol` column and a `weight` or `value` column.

    Short positions are negative or marked in a `side` column, and the rows of one symbol add up.
    """
    try:
        return _parse(
            *read_table(Path(path), set(_UNIT_NAMES).intersection, "symbol,weight or symbol,value")
        )
    except (StalewatchError, csv.Error) as error:
        raise StalewatchError(f"positions file {path}: {error}") from None


def _parse(separator: str, header: list[str], rows: list[Row]) -> Positions:
    names = [plain_name(cell) for cell in header]
    symbol_at = one_column(names, SYMBOL_NAMES)
    amount_at = one_column(names, tuple(_UNIT_NAMES))
    width = max(column for column, cell in enumerate(header) if cell) + 1
    unit = _UNIT_NAMES[names[amount_at]]

    entries = []
    for line, cells in rows:
        if any(cells[width:]):
            raise StalewatchError(
                f"line {line} has more cells than the header; quote a number that holds a comma"
            )
        cells += [""] * len(header)
        symbol, amount = read_symbol(cells[symbol_at], line), cells[amount_at]
        if symbol.casefold() in _TOTALS and line == rows[-1][0]:
            raise StalewatchError(f"line {line} looks like a total, not a position; remove it")
        if "%" in header[amount_at] and not amount.endswith("%"):
            amount += "%"
        entries.append((line, symbol, amount))

    _check_one_book(header, rows, symbol_at, amount_at)
    mark, side_at = _decimal_mark(entries, separator, unit), _side_column(names, rows)
    amounts: dict[str, float] = {}
    for (line, symbol, amount), (_, cells) in zip(entries, rows, strict=True):
        number = _number(amount, mark)
        if number is None or (unit == "value" and "%" in amount):
            raise StalewatchError(
                f"line {line}: the {unit} of {symbol[:40]!r} is {amount[:40]!r}; "
                f"write a number such as {'0' if unit == 'weight' else '1200'}{mark}25"
            )
        if side_at is not None:
            number = _signed(number, cells[side_at], line)
        amounts[symbol] = amounts.get(symbol, 0.0) + number
    totals = sum(amounts.values()), sum(map(abs, amounts.values()))
    if unit == "weight" and any(abs(total - 100) <= _PERCENT_SLACK for total in totals):
        raise StalewatchError(
            "the weights add up to about 100; if they are percentages, call the column weight (%)"
        )
    return Positions(amounts, unit)


def _side_column(names: list[str], rows: list[Row]) -> int | None:
    for column, name in enumerate(names):
        words = {cells[column].casefold() for _, cells in rows}
        if words == {"long", "short"} or (name.strip() in _SIDE_NAMES and words & _SIDES.keys()):
            return column
    return None


def _signed(number: float, side: str, line: int) -> float:
    sign = _SIDES.get(side.casefold())
    if side and (sign is None or sign > 0 > number):
        raise StalewatchError(
            f"line {line}: the side is {side[:40]!r} and the amount {number:g}; "
            "write long with a positive amount, or short"
        )
    return sign * abs(number) if sign else number


def _check_one_book(header: list[str], rows: list[Row], symbol_at: int, amount_at: int) -> None:
    """Refuse amounts that must not be added up: those of several days, or several currencies."""
    is_value = _UNIT_NAMES[plain_name(header[amount_at])] == "value"
    states_currency = re.search(r"[(\[]", header[amount_at])
    currencies = {sign for _, cells in rows for sign in _CURRENCY.findall(cells[amount_at])}
    for column, name in enumerate(map(plain_name, header)):
        if name in ("currency", "ccy") and not states_currency:
            currencies = max(currencies, {c[column].upper() for _, c in rows} - {""}, key=len)
        if name in _DATE_NAMES:
            dates: dict[str, str] = {}
            for line, cells in rows:
                if dates.setdefault(cells[symbol_at], cells[column]) != cells[column]:
                    raise StalewatchError(
                        f"line {line} has {cells[symbol_at][:40]!r} on a second date; keep one "
                        "day's positions, or remove the date column if the rows should add up"
                    )
    if is_value and len(currencies) > 1:
        raise StalewatchError(
            "it has several currencies; give the values in one, and name it as in value (USD)"
        )


def _decimal_mark(entries: list[tuple[int, str, str]], separator: str, unit: str) -> str:
    readings = [(_number(text, "."), _number(text, ",")) for _, _, text in entries]
    for point, comma in readings:
        if (point is None) != (comma is None):
            return "," if point is None else "."
    for (line, _, text), (point, comma) in zip(entries, readings, strict=True):
        if point == comma:
            continue
        if unit == "weight":  # no weight is in the thousands
            return "," if "," in text else "."
        if separator != ",":
            raise StalewatchError(
                f"line {line}: {text!r} could have a decimal mark or a thousands mark; "
                "write the values with no thousands mark, or with two decimals"
            )
    return "."


def _number(text: str, mark: str) -> float | None:
    """Reads 1,200.50, -$300, (300), 300- and 12.5%. None if it is no number with this mark."""
    text = _CURRENCY.sub("", unicodedata.normalize("NFKC", text[:100])).replace("\u2212", "-")
    text = text.strip()
    if negative := re.fullmatch(r"\((.*)\)|(.*)-", text):
        text = "-" + (negative[1] or negative[2] or "").strip()
    group, point = _GROUP_MARKS[mark], re.escape(mark)
    whole = rf"\d+|[1-9]\d{{0,2}}(?:{group}\d{{2,3}})*{group}\d{{3}}"
    found = re.fullmatch(
        rf"([-+]?) ?((?:{whole})(?:{point}\d*)?|{point}\d+)([eE][-+]?\d{{1,2}})? ?(%?)", text
    )
    if not found:
        return None
    sign, digits, exponent, percent = found.groups("")
    number = float(sign + re.sub(group, "", digits).replace(",", ".") + exponent)
    return number / 100 if percent else number

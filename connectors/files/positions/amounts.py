"""Weights, values, quantities and multipliers, as people and brokers write them."""

import re
import unicodedata

import numpy as np

from stalewatch.core.errors import StalewatchError
from stalewatch.core.state import Array

from ..cells.numbers import is_missing
from ..small_table import as_western, plain_name
from ..support.problems import quoted
from .cells import Cells
from .columns import SIDES, multiplier_column, quantity_beside

_CURRENCY = re.compile(r"[$€£¥]")
_GROUP_MARKS = {".": r"[,' \u2019]", ",": r"[.' \u2019]"}
_PLAIN = {mark: re.compile(rf"-?[0-9]{{1,30}}(\{mark}[0-9]{{1,30}})?") for mark in ".,"}
_FOREIGN = {"value": re.compile("%"), "quantity": re.compile("[%$€£¥]")}  # marks of another unit
_MOST_LEVERAGE = 5  # in a workbook, percentages that add up to less may be fractions


def read_amounts(
    cells: Cells, column: int, unit: str, symbol_at: int, decimal: str | None
) -> tuple[Array, Array | None]:
    """Each row's amount and, for quantities, its multiplier, which is NaN where none is given."""
    title, texts = cells.header[column], cells.distinct(column)[0]
    _check_one_currency(cells, column, unit)
    if (at := quantity_beside(cells, unit)) is not None:
        cells.refuse(
            is_missing(cells.columns[column]) & ~is_missing(cells.columns[at]),
            f" has a quantity but no {unit}, and a file takes one unit; give each row a {unit}, "
            f"or remove the column {quoted(title)}",
        )
    if "%" in title:
        texts = [text if text.endswith("%") else f"{text}%" for text in texts]
    scale_at = multiplier_column(cells) if unit == "quantity" else None
    written = {column: texts} | (
        {} if scale_at is None else {scale_at: cells.distinct(scale_at)[0]}
    )
    mark = _decimal_mark(cells, written, unit, decimal)

    def numbers(at: int, what: str, foreign: re.Pattern[str] | None, may_lack: bool) -> Array:
        read = [
            None if foreign and foreign.search(t) else read_number(t, mark) for t in written[at]
        ]
        found = np.array(read, dtype=float)[cells.distinct(at)[1]]
        is_bad = np.isnan(found) | ((found <= 0) & may_lack)
        cells.refuse(
            is_bad & ~is_missing(cells.columns[at]) if may_lack else is_bad,
            lambda row: (
                f": the {what} of {quoted(cells.text(symbol_at, row))} is "
                f"{quoted(cells.text(at, row))}; write a number{' above 0' * may_lack} such as "
                f"{'0' if what == 'weight' else '1200'}{mark}25"
            ),
        )
        return found

    amounts = numbers(column, unit, _FOREIGN.get(unit), may_lack=False)
    if cells.is_sheet and "%" in title and 0 < 100 * np.abs(amounts).sum() < _MOST_LEVERAGE:
        raise StalewatchError(
            f"the cells under {quoted(title)} may be fractions that are shown as percentages; "
            "if so, call the column weight, and if not, save the sheet as CSV"
        )
    if scale_at is None:
        return amounts, None
    return amounts, numbers(scale_at, "multiplier", _FOREIGN["value"], may_lack=True)


def signed(cells: Cells, amounts: Array, side_at: int) -> Array:
    sides, index = cells.distinct(side_at)
    signs = np.array([SIDES.get(side.casefold(), np.nan) if side else 0 for side in sides])[index]
    if not cells.lenient:
        signs[np.isnan(signs) & (amounts == 0)] = 0  # such as flat
    cells.refuse(
        np.isnan(signs) | ((signs > 0) & (amounts < 0)),
        lambda row: (
            f": the side is {quoted(sides[index[row]])} and the amount {amounts[row]:g}; "
            "write long with a positive amount, or short"
        ),
    )
    return np.where(signs == 0, amounts, signs * np.abs(amounts))


def signed_as_quantities(cells: Cells, amounts: Array, unit: str) -> Array:
    """Many statements give a short's value without its sign."""
    if (at := quantity_beside(cells, unit)) is not None:
        texts, index = cells.distinct(at)
        counts = np.array([read_number(t, ".") or read_number(t, ",") or 0 for t in texts])[index]
        if (short := (counts < 0) & (amounts > 0)).any():
            cells.notes.append(
                f"rows with a negative quantity are short, though their {unit} is positive: "
                f"{short.sum():,}, from {cells.unit} {cells.lines[short.argmax()]}"
            )
            return np.where(short, -amounts, amounts)
    return amounts


def _check_one_currency(cells: Cells, column: int, unit: str) -> None:
    if unit == "weight":
        return
    states_currency = unit == "value" and re.search(r"[(\[]", cells.header[column])
    currencies = [set(_CURRENCY.findall(as_western("".join(cells.distinct(column)[0]))))]
    for at, name in enumerate(map(plain_name, cells.header)):
        if name in ("currency", "ccy") and not states_currency:
            currencies.append({text.upper() for text in cells.distinct(at)[0]} - {""})
    if max(map(len, currencies)) > 1:
        fix = {
            "value": "give the values in one, and name it as in value (USD)",
            "quantity": "put the exchange rates in a multiplier column, and remove the currencies",
        }
        raise StalewatchError(f"it has several currencies; {fix[unit]}")


def _decimal_mark(cells: Cells, written: dict[int, list[str]], unit: str, given: str | None) -> str:
    """`written` has the distinct texts of each column of numbers."""
    unclear = None
    for column, texts in written.items():
        for at, text in enumerate(texts):
            if "." in text or "," in text or not text.isascii():
                point, comma = read_number(text, "."), read_number(text, ",")
                if (point is None) != (comma is None):
                    return "," if point is None else "."
                if point != comma:
                    unclear = unclear or (column, at, text)
    if not unclear:
        return "."
    column, at, text = unclear
    if unit == "weight":  # no weight is in the thousands
        return "," if "," in text else "."
    if cells.separator != ",":
        if given:
            return "," if given == "comma" else "."
        cells.refuse(
            cells.distinct(column)[1] == at,
            lambda _: (
                f": {text!r} could have a decimal mark or a thousands mark; "
                "write the numbers with no thousands mark, or with two decimals"
            ),
        )
    return "."


def read_number(text: str, mark: str) -> float | None:
    """Reads 1,200.50, -$300, (300), 300- and 12.5%. None if it is no number with this mark."""
    if _PLAIN[mark].fullmatch(text):
        return float(text.replace(",", "."))
    text = unicodedata.normalize("NFKC", as_western(text[:100]))
    text = _CURRENCY.sub("", text).replace("\u2212", "-").strip()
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

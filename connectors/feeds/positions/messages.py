"""What the messages of a topic add up to: each holding's last row."""

import json
import re
from math import isnan, nan
from typing import Any, NamedTuple

from stalewatch.connectors.files.positions import rows_of_records
from stalewatch.core.errors import StalewatchError
from stalewatch.core.positions import ALWAYS, UNITS

from ..feed import MAX_MESSAGE_BYTES
from ..messages.stamps import read_stamp
from .update import Key, Row, form_of, keyed

MOST_HOLDINGS = 1_000_000
_PLAIN_FIELDS = {"book", "symbol", "multiplier", "ts"}
_PLAIN_NAME = re.compile(r"(?!total|grand)[a-z0-9][a-z0-9_./:-]{0,63}", re.IGNORECASE | re.ASCII)
_PLAIN_TIME = re.compile(r"20\d\d-\d\d-\d\dT[\d:.]{8,15}(Z|\+00:00)|1\d{9}(\d{3}){0,3}", re.ASCII)


class Message(NamedTuple):
    key: bytes | None
    value: bytes | None
    partition: int
    written: int


class _Last(NamedTuple):
    row: Row
    key: bytes | None
    partition: int
    written: int


class TopicBook:
    def __init__(self, timezone: str | None) -> None:
        self._timezone = timezone
        self._open: dict[Key, _Last] = {}
        self._closed: dict[Key, _Last] | None = {}
        """Kept while a partition that is further behind may still set them."""
        self._set_by: dict[bytes, set[Key]] = {}
        self._multipliers: dict[str, float] = {}

    def __len__(self) -> int:
        return len(self._open)

    def whole(self) -> list[Row]:
        """Call once every partition has been read to its end."""
        self._closed = None
        return [self._open[key].row for key in sorted(self._open)]

    def add(self, message: Message) -> list[Row]:
        """The rows that it sets. A bad message raises StalewatchError, and changes nothing."""
        if message.value is not None:
            rows = self._read(message.value)
        elif message.key is None:
            raise StalewatchError("it has neither a key nor a value; give a tombstone its key")
        else:
            rows = [(key, ALWAYS, 0.0, nan) for key in sorted(self._set_by.get(message.key, ()))]
        return [kept for row in rows if (kept := self._set(row, message))]

    def _read(self, value: bytes) -> list[Row]:
        if len(value) > MAX_MESSAGE_BYTES:
            raise StalewatchError(f"it is longer than {MAX_MESSAGE_BYTES} bytes; split it")
        try:
            found = json.loads(value)
        except (ValueError, RecursionError) as error:
            raise StalewatchError(f"not JSON: {error}") from None
        records = found if isinstance(found, list) else [found]
        if not all(isinstance(record, dict) for record in records):
            raise StalewatchError("send a JSON object, or an array of them")
        if not records:
            raise StalewatchError("the array is empty; to close a holding, send an amount of 0")
        rows = _plain_row(found) or read_records(records, self._timezone)
        if known := next(iter(self._open), None):
            for key, *_ in rows:
                _check_form(key, known)
        if len(self._open) + sum(r[0] not in self._open for r in rows if r[2]) > MOST_HOLDINGS:
            raise StalewatchError(f"there would be over {MOST_HOLDINGS:,} holdings; close some")
        return rows

    def _set(self, row: Row, message: Message) -> Row | None:
        key, closed = row[0], {} if self._closed is None else self._closed
        if last := self._open.get(key) or closed.get(key):
            if last.partition != message.partition and last.written > message.written:
                return None
            if last.key in self._set_by:
                self._set_by[last.key].discard(key)
                if not self._set_by[last.key]:
                    del self._set_by[last.key]
        if isnan(row[3]):
            row = (*row[:3], self._multipliers.get(key[2], nan) if key[0] == "quantity" else nan)
        else:
            self._multipliers[key[2]] = row[3]
        kept, other = (self._open, closed) if row[2] else (closed, self._open)
        other.pop(key, None)
        kept[key] = _Last(row, message.key, message.partition, message.written)
        if row[2] and message.key is not None:
            self._set_by.setdefault(message.key, set()).add(key)
        return row


def read_records(records: list[dict[str, Any]], timezone: str | None) -> list[Row]:
    """In any spelling that a file may have. A multiplier that is not given is NaN."""
    try:
        rows = keyed(rows_of_records(records, timezone))
    except StalewatchError as error:
        raise StalewatchError(str(error).removeprefix("positions: ")) from None
    ones = {str(record.get("symbol")) for record in records if record.get("multiplier") == 1}
    return [row if row[3] != 1 or row[0][2] in ones else (*row[:3], nan) for row in rows]


def _plain_row(record: Any) -> list[Row] | None:
    """The usual message, read far faster. What is in any doubt is left to `read_records`."""
    if not isinstance(record, dict) or len(others := record.keys() - _PLAIN_FIELDS) != 1:
        return None
    (unit,) = others
    amount, multiplier = record[unit], record.get("multiplier", nan)
    names = [record.get("symbol"), record.get("book", "none")]
    if not (
        unit in UNITS
        and {type(amount), type(multiplier)} <= {int, float}
        and abs(amount) < (10 if unit == "weight" else 1e15)
        and ("multiplier" not in record or (unit == "quantity" and 0 < multiplier < 1e15))
        and all(isinstance(name, str) and _PLAIN_NAME.fullmatch(name) for name in names)
        and ("ts" not in record or _PLAIN_TIME.fullmatch(str(record["ts"])))
    ):
        return None
    try:
        ts = read_stamp(record["ts"]) if "ts" in record else ALWAYS
    except ValueError:
        return None
    key = unit, record.get("book", ""), record["symbol"]
    return [(key, ts, float(amount), float(multiplier))]


def _check_form(key: Key, known: Key) -> None:
    (unit, named), (usual, usually_named) = form_of(key), form_of(known)
    if unit != usual:
        raise StalewatchError(f"it gives a {unit} where the others give a {usual}; use one unit")
    if named != usually_named:
        raise StalewatchError("some positions have no book's name; give each one, or none")

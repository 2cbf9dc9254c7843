"""Positions with quantities, books and times, in every format."""

import bz2
import gzip
import json
import lzma

import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from stalewatch.connectors import read_positions
from stalewatch.connectors.files import ReadOptions
from stalewatch.connectors.files.positions import open_positions, parse_positions, rows_of_records
from stalewatch.core.errors import StalewatchError
from stalewatch.core.positions import ALWAYS
from tests.connectors.files.samples import zipped
from tests.connectors.files.test_formats import book

NEW_YORK = "America/New_York"
OPEN, LATER = pd.Timestamp("2025-01-15 14:30Z").value, pd.Timestamp("2025-01-15 19:05Z").value
HISTORY = pd.DataFrame(
    {
        "ts": pd.to_datetime(["2025-01-15 09:30", "2025-01-15 09:30", "2025-01-15 14:05"]),
        "book": ["tech", "hedge", "tech"],
        "symbol": ["000001", "ES", "000001"],
        "quantity": [1000.5, -2, 0],
        "multiplier": [None, 50, None],
    }
)
ROWS = [
    ("000001", "tech", 1000.5, 1, OPEN),
    ("ES", "hedge", -2, 50, OPEN),
    ("000001", "tech", 0, 1, LATER),
]
STATIC = HISTORY.drop(columns="ts")[:2]


def rows(positions):
    return list(zip(*positions._rows, strict=True))


def parse(data, zone=NEW_YORK):
    return parse_positions(data.encode() if isinstance(data, str) else data, "p", zone)


def held(data):
    """{(book, symbol): amount} of what must be no history."""
    found = rows(parse(data))
    assert {ts for *_, ts in found} == {ALWAYS}
    return {(name, symbol): amount for symbol, name, amount, *_ in found}


def stream_of(frame):
    sink, table = pa.BufferOutputStream(), pa.table(frame)
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table, max_chunksize=1)
    return sink.getvalue().to_pybytes()


def saved(write):
    def save(frame, path):
        write(frame, path)
        return path.read_bytes()

    return save


def text_of(frame, **options):
    return frame.to_csv(index=False, **options).encode()


CONTAINERS = {
    "gzip": lambda f, _: gzip.compress(text_of(f)),
    "bzip2": lambda f, _: bz2.compress(text_of(f)),
    "xz": lambda f, _: lzma.compress(text_of(f)),
    "zstd": lambda f, _: pa.compress(text_of(f), "zstd", asbytes=True),
    "zip": saved(lambda f, path: zipped(path, {"a.csv": text_of(f), "README.txt": b"Hello"})),
    "parquet": lambda f, _: f.assign(tags=[["a"]] * len(f)).to_parquet(),
    "feather": saved(pd.DataFrame.to_feather),
    "stream": lambda f, _: stream_of(f),
    **{
        orient: lambda f, _, orient=orient: f.to_json(orient=orient, date_format="iso").encode()
        for orient in ("records", "columns", "index", "split", "table")
    },
    "arrays": lambda f, _: json.dumps(f.to_dict("list"), default=str).encode(),
}
PLAIN = {
    "semicolons": lambda f, _: text_of(f, sep=";", decimal=",", date_format="%d.%m.%Y %H:%M"),
    "utf-16": lambda f, _: f.to_csv(sep="\t", date_format="%m/%d/%y %I:%M %p").encode("utf-16"),
    "lines": lambda f, _: f.to_json(orient="records", lines=True, date_format="iso").encode(),
}


@pytest.mark.parametrize("kind", CONTAINERS | PLAIN)
def test_every_format_gives_the_same_rows(kind, tmp_path):
    write = (CONTAINERS | PLAIN)[kind]
    assert rows(parse(write(HISTORY, tmp_path / "a"))) == ROWS
    assert rows(parse(write(STATIC, tmp_path / "b"))) == [(*row[:4], ALWAYS) for row in ROWS[:2]]


@pytest.mark.parametrize("kind", CONTAINERS)
def test_a_container_that_is_cut_short_is_refused(kind, tmp_path):
    data = CONTAINERS[kind](HISTORY, tmp_path / "a")
    for size in {*range(0, len(data), len(data) // 25), len(data) - 8, len(data) - 1}:
        with pytest.raises(StalewatchError):
            parse(data[:size])


def test_the_sheet_of_positions_is_found_among_others(tmp_path):
    sheet = [["Positions"], [], list(HISTORY), *HISTORY.fillna("").values.tolist()]
    path = book(tmp_path / "a.xlsx", Prices=[["ts", "close"], ["2025-01-15 09:30", 1]], Held=sheet)
    assert rows(read_positions(path, NEW_YORK)) == ROWS
    with pytest.raises(StalewatchError, match="damaged or cut short"):
        parse(path.read_bytes()[:-30])
    with pytest.raises(StalewatchError, match="several tables"):
        read_positions(book(path, Monday=sheet, Tuesday=sheet), NEW_YORK)
    with pytest.raises(StalewatchError, match="shown as percentages"):
        read_positions(book(path, Held=[["Symbol", "Weight (%)"], ["A", 0.6], ["B", 0.4]]))


def test_data_frames():
    aware = HISTORY.assign(ts=HISTORY.ts.dt.tz_localize(NEW_YORK))
    for frame in (aware, aware.set_index(["ts", "symbol"]), pl.from_pandas(aware), pa.table(aware)):
        assert rows(read_positions(frame)) == ROWS
    assert rows(read_positions(HISTORY, timezone=NEW_YORK)) == ROWS
    with pytest.raises(StalewatchError, match="row 2: the quantity of 'ES' is ''"):
        read_positions(aware.assign(quantity=[1, None, 2]))


@pytest.mark.parametrize(
    "text",
    [
        "Ticker,Shares\nA,1200\nB,-3\n",
        'Instrument,Name,Net Qty\nA,x,"1,000"\nB,y,(3)\nA,x,200\n',
        "contract,contracts,unit\nA,1200,bbl\nB,-3,oz\n",
        "symbol,position\nA,1200\nB,-3\n",
        "position,symbol,units\n1,A,1200\n2,B,-3\n",
        "symbol,position,quantity\nA,Long,1200\nB,Short,3\n",
        "symbol,Type,size\nA,buy,1200\nB,sell,3\n",
        "symbol,positionSide,qty\nA,,1200\nB,SHORT,3\n",
        "symbol,qty,Book Value,book\nA,1200,5,Total\nB,-3,6,Total\n",
        "symbol,qty,date\nA,1000,01/02/25\nA,200,01/02/25\nB,-3,02/02/25\n",
        "symbol,qty,Date Acquired\nA,1000,2020-01-02\nA,200,2021-01-04\nB,-3,2022-01-03\n",
        '[1]\nsymbol,shares\n="A",1200\nB,-3\n',
        '{"symbol":"A","qty":1200}\n{"symbol":"B","qty":3,"side":"short"}\n',
        '["symbol","qty"]\n["A",1200]\n["B",-3]\n',
        "证券代码,数量\nA,1200\nB,-3\n".encode("gbk"),
    ],
)
def test_spellings_of_quantities(text):
    assert (parse(text).unit, held(text)) == ("quantity", {("", "A"): 1200, ("", "B"): -3})


def test_a_side_counts_however_late_it_first_comes():
    records = [{"symbol": "A", "qty": 1}] * 3000 + [{"symbol": "B", "qty": 1, "side": "sell"}]
    assert held("\n".join(map(json.dumps, records))) == {("", "A"): 3000, ("", "B"): -1}


@pytest.mark.parametrize(
    "text",
    [
        "symbol,shares,value,multiplier\nA,1,10,50\nA,x,5,0\n",
        "symbol,value,trade date\nA,10,2025-01-02\nA,5,2025-01-03\n",
        "symbol,value,time\nA,10,09:30\nA,5,10:00\n",
        "symbol,value,time\nA,10,2025-01-02 09:30\nA,5,\n",
        "symbol,value,ts\nA,15,\n",
        "symbol,value,ts,account\nA,10,2025-01-02 09:30,x\nA,5,2025-01-02 09:30,y\n",
    ],
)
def test_other_columns_do_not_upset_a_file_of_values(text):
    assert (parse(text).unit, held(text)) == ("value", {("", "A"): 15})


def test_times_that_a_file_of_values_does_without_are_noted(tmp_path):
    (path := tmp_path / "p.csv").write_text("symbol,value,timestamp\nA,15,2025-01-15 09:30\n")
    with pytest.warns(UserWarning, match="held throughout.*states no zone"):
        assert rows(read_positions(path)) == [("A", "", 15, 1, ALWAYS)]
    assert rows(read_positions(path, NEW_YORK)) == [("A", "", 15, 1, OPEN)]


def test_books():
    assert held("book,symbol,qty\nx,A,1\n,A,2\nx,A,4\n") == {("x", "A"): 5, ("unassigned", "A"): 2}
    legacy = "book,symbol,value\nCafé,A,1\nCafè,A,2\ntotal,A,4\n".encode("cp1252")
    assert held(legacy) == {("Café", "A"): 1, ("Cafè", "A"): 2, ("total (book)", "A"): 4}
    nested = [{"book": name, "positions": [{"symbol": "A", "qty": 1}]} for name in "xy"]
    assert held(json.dumps({"books": nested})) == {("x", "A"): 1, ("y", "A"): 1}


@pytest.mark.parametrize(
    ("header", "first", "second"),
    [
        ("ts", "1736951400", "1736967900000"),
        ("Timestamp", "2025-01-15T14:30:00Z", "2025-01-15 14:05"),
        ("time (UTC)", "2025-01-15 14:30", "2025-01-15 19:05"),
        ("As of", "15 Jan 2025 9:30 AM", "15 Jan 2025 2:05 PM"),
        ("date,time", "15/01/2025,09:30", "15/01/2025,14:05"),
        ("date,time", "20250115,930", "20250115,1405"),
        ("date,timestamp", "2025-01-15,09:30:00", "2025-01-15,14:05:00"),
        ("date,datetime", "2025-01-15,2025-01-15 09:30", "2025-01-15,2025-01-15 14:05"),
    ],
)
def test_spellings_of_times(header, first, second):
    found = rows(parse(f"{header},symbol,value\n{second},A,2\n{first},A,1\n"))
    assert found == [("A", "", 1, 1, OPEN), ("A", "", 2, 1, LATER)]


def test_at_one_time_the_last_row_wins(tmp_path):
    (path := tmp_path / "p.csv").write_text("ts,symbol,qty\n1736951400,A,1\n1736951400,A,2\n")
    with pytest.warns(UserWarning, match="replaced by a later one.*: 1, from line 2"):
        assert read_positions(path).amounts.tolist() == [2]


def test_the_bars_flags_settle_only_what_the_file_leaves_open(tmp_path):
    def read(day, amount):
        (path := tmp_path / "p.csv").write_text(f"ts;symbol;qty\n{day}/2025 00:00;A;{amount}\n")
        options = ReadOptions(date_order="dmy", decimal="comma")
        [(_, _, amount, _, ts)] = rows(open_positions(path, options).positions("UTC"))
        return f"{pd.Timestamp(ts):%d %b}", amount

    assert read("01/02", "1.250") == ("01 Feb", 1250)
    assert read("01/15", "1.25") == ("15 Jan", 1.25)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("symbol,qty\nA,1\nB\n", "line 3: the quantity of 'B' is ''"),
        ("symbol,qty\nA,$100\n", "line 2: the quantity"),
        ("symbol,position\nA,long\n", "line 2: the quantity"),
        ("symbol,Position (USD)\nA,100\n", "may not be a plain count"),
        ("symbol,shares,qty\nA,1,2\n", "'shares' and 'qty'"),
        ("symbol,qty,side\nA,1,SS\n", "line 2: the side is 'SS'"),
        ("symbol,qty,side\nA,1,-1\n", "line 2: the side is '-1'"),
        ("symbol,qty,term\nA,1,short\n", "'term' looks like the positions' side"),
        ("symbol,qty,multiplier\nA,1,\nB,1,0\n", "line 3: the multiplier of 'B'"),
        ("symbol,qty,ccy\nA,1,USD\nB,1,JPY\n", "several currencies"),
        ("book,symbol,qty\nx,A,1\nx,Total,1\ny,B,1\n", "line 3 looks like a total"),
        ("book,symbol,qty\nx,A,1\ntotal,A,1\n", "line 3 is in a book called total"),
        ("book,instrument,weight\nx,A,100\ny,A,100\n", "add up to about 100"),
        ('symbol,qty,note\nA,1,x\nB,1,"open\nC,1,\n', "quote below line 2"),
        ("ts,symbol,qty\n1736951400,A,1\n,B,1\n", "line 3: the time is ''"),
        ("ts,symbol,value\n1736951400,A,1\nnoon,A,2\n", "line 3: the time is 'noon'"),
        ("ts,symbol,qty\n01/02/2025 10:00,A,1\n", "cannot tell day from month"),
        ("ts,symbol,qty\n2025-11-02 01:30,A,1\n", "line 2: .* clocks change"),
        ("ts,symbol,qty\n1.73695E+12,A,1\n", "rounded"),
        ("time,symbol,qty\n09:30,A,1\n10:00,A,2\n", "line 2: the time is '09:30'"),
        ("updated,symbol,qty\n2025-01-02,A,1\n2025-01-03,A,2\n", "line 3 .* second 'updated'"),
        ("ts,account,symbol,qty\n1736951400,x,A,1\n1736951400,y,A,1\n", "call that column book"),
        ('{"symbol":"A","qty":1}\n{"symbol":"B","qty":1}\n{"symbol":"C","q', "line 3"),
        ('[{"symbol":"A","qty":1}, 5]', "record 2"),
        ('{"x":[{"symbol":"A","qty":1}],"y":[{"symbol":"A","qty":1}]}', "several tables"),
        ('{"error":"try again"}', "no header"),
    ],
)
def test_what_is_unclear_is_refused(text, message):
    with pytest.raises(StalewatchError, match=f"^positions file p: .*{message}"):
        parse(text)


def test_a_flat_book_suits_an_update_or_a_history_but_no_other_file(tmp_path):
    path = tmp_path / "p"
    for data in (b"symbol,qty\n", b"symbol,qty\nA,0\n", b"[]", STATIC[:0].to_parquet()):
        assert not parse(data).amounts.any()
        path.write_bytes(data)
        with pytest.raises(StalewatchError, match="no positions"):
            read_positions(path)
    path.write_text("ts,symbol,value\n1736951400,A,0\n")
    assert rows(read_positions(path)) == [("A", "", 0, 1, OPEN)]


def test_records():
    assert rows(rows_of_records(HISTORY.to_dict("records"), NEW_YORK)) == ROWS
    record = {"time": OPEN // 10**6, "data": {"Ticker": "A", "qty": 0}}
    assert rows(rows_of_records([record], None)) == [("A", "", 0, 1, OPEN)]
    assert "data" in record
    with pytest.raises(StalewatchError, match="record 1: the quantity of 'A' is 'true'"):
        rows_of_records([{"symbol": "A", "qty": True}], None)

"""A positions file that changes, and a topic of positions."""

import gzip
import json
import os
import random
import time

import numpy as np
import pytest

from stalewatch.connectors.feeds.positions import file, messages, reading, topic
from stalewatch.connectors.feeds.positions.options import KafkaPositions
from stalewatch.core.errors import StalewatchError
from tests.connectors.feeds.support import wait_for

GOOD = b"symbol,quantity\nA,100\nB,250\nC,-30\n"


class Follower:
    """What a reader has said, added up."""

    def __init__(self, reader):
        self.reader, self.book, self.books, self.notices = reader, {}, [], []
        self.failing, self.bad, self.written = False, 0, None

    def until(self, condition):
        def check():
            while news := self.reader.poll():
                self.notices += news.notices
                self.failing, self.bad = news.failing, self.bad + sum(news.dropped.values())
                for update in news.updates:
                    if update.kind != "old message" and update.written:
                        self._add(update)
            return condition()

        wait_for(check, 30)

    def holds(self, **book):
        self.until(lambda: self.book == book)

    def _add(self, update):
        book = self.book if update.kind == "message" else {}
        book = book | {key[2]: n * np.nan_to_num(size, nan=1) for key, _, n, size in update.rows}
        self.book, self.written = {symbol: n for symbol, n in book.items() if n}, update.written
        self.books.append(self.book)


@pytest.fixture
def follow():
    opened = []
    yield lambda reader: opened.append(reader) or Follower(reader)
    for reader in opened:
        reader.close()


@pytest.fixture
def path(tmp_path, monkeypatch):
    monkeypatch.setattr(file, "_GLANCE_SECONDS", 0.002)
    monkeypatch.setattr(file, "_SETTLE_SECONDS", 0.03)
    (tmp_path / "book.csv").write_bytes(GOOD)
    return tmp_path / "book.csv"


@pytest.fixture
def watched(path, follow):
    watched = follow(file.PositionsFile(path, None, None))
    watched.holds(A=100, B=250, C=-30)
    return watched


def rename_over(path, data):
    path.with_suffix(".new").write_bytes(data)
    path.with_suffix(".new").replace(path)


def test_a_file_is_followed_in_place_by_rename_and_through_links(path, watched):
    path.write_bytes(GOOD.replace(b"100", b"101"))
    watched.holds(A=101, B=250, C=-30)
    rename_over(path, gzip.compress(b"Ticker,Shares\nA,1\nB,2"))
    watched.holds(A=1, B=2)
    for number in (3, 4):  # as a ConfigMap: a link to a file in a folder that is a link too
        (folder := path.with_name(f"v{number}")).mkdir()
        (folder / "book").write_text(json.dumps([{"symbol": "A", "quantity": number}]))
        for link, target in ((path.with_name("data"), folder), (path, "data/book"))[: 5 - number]:
            path.with_name("link").symlink_to(target)
            path.with_name("link").replace(link)
        watched.holds(A=number)
    os.utime(path, ns=(10**18, 10**18))
    watched.until(lambda: watched.written == 10**18)
    assert watched.notices == []


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "it is empty"),
        (b"symbol,quantity\n", "it is empty"),
        (GOOD[:-2], "no line end"),
        (GOOD[:-4] + b"\n", "line 4"),
        (b'[{"symbol": "A", "quantity": 1', "book.csv"),
        (GOOD.replace(b"quantity", b"value"), "was quantity and is now value"),
        (None, "No such file"),
    ],
)
def test_a_bad_file_keeps_the_book_and_is_told_once(path, watched, data, cause):
    path.unlink() if data is None else path.write_bytes(data)
    watched.until(lambda: watched.failing)
    assert len(watched.books) == 1
    watched.reader._look()
    rename_over(path, GOOD)
    watched.until(lambda: not watched.failing)
    assert cause in watched.notices[0] and ";" in watched.notices[0]
    assert watched.notices[1:] == [f"the positions file {path} is good again"]


def test_a_cut_number_is_suspect_after_a_restart_too(path, watched, follow):
    path.write_bytes(GOOD[:-2])
    again = follow(file.PositionsFile(path, None, watched.reader.position()))
    again.until(lambda: again.failing)
    assert again.books == []


def test_most_rows_going_is_told(path, watched):
    rename_over(path, GOOD[:22])
    watched.holds(A=100)
    rename_over(path, b"symbol,quantity\n")
    watched.holds()
    assert ["from 3 rows to 1" in watched.notices[0], "to 0" in watched.notices[1]] == [True] * 2


def test_a_file_that_is_replaced_faster_than_it_settles_is_still_read(path, watched):
    watched.until(
        lambda: rename_over(path, GOOD + b"D,%d\n" % time.time_ns()) or "D" in watched.book
    )
    assert watched.notices == []


def test_a_file_that_is_still_being_written_is_not_read(path, watched, monkeypatch):
    monkeypatch.setattr(file, "_RESTLESS_SECONDS", 0.1)
    read = file._read

    def growing(opened):
        with path.open("ab") as writer:
            writer.write(b"D,1\n")
        return read(opened)

    monkeypatch.setattr(file, "_read", growing)
    path.touch()
    watched.until(lambda: watched.failing)
    assert len(watched.books) == 1 and "never stops changing" in watched.notices[0]


def test_the_quick_way_reads_a_message_as_a_file_would():
    rng, quick = random.Random(0), 0
    choices = {
        "symbol": ["A", "BRK.B", "EUR/USD", "NA", "null", "007", "Total", " A", "é", 7, None],
        "book": ["x", "Desk-1", "NA", "total", "", None],
        "multiplier": [50, 1, 0.5, 0, None, "5"],
        "ts": ["2025-01-02T14:30:00.25Z", "2025-13-02T14:30:00Z", 1735828200, 1735828200123, 5],
    }
    for _ in range(400):
        record = {
            k: rng.choice(v) for k, v in choices.items() if k == "symbol" or rng.random() < 0.4
        }
        unit = rng.choice(["quantity", "quantity", "value", "weight"])
        record[unit] = rng.choice([3, -0.125, 1.234, 1e-7, 0, 100, True, float("nan"), "3"])
        if rows := messages._plain_row(record):
            np.testing.assert_equal(rows, messages.read_records([record], None))
            quick += 1
    assert quick > 50


def test_the_newest_message_wins_whichever_partition_is_read_first():
    book = messages.TopicBook(None)
    for symbol, amount, partition, written in [
        ("A", 2, 0, 9),
        ("B", 0, 0, 9),
        *[(s, 1, 1, 5) for s in "AB"],
    ]:
        book.add(messages.Message(None, holding(symbol, amount), partition, written))
    assert [(key[2], amount) for key, _, amount, _ in book.whole()] == [("A", 2)]


def holding(symbol, quantity, **more):
    return json.dumps({"symbol": symbol, "quantity": quantity, **more}).encode()


def send(broker, *pairs):
    """Each is (key, value), on the partition that the key gives."""
    broker.create("held")
    producer = broker.producer(**{"linger.ms": 1})
    for key, value in pairs:
        producer.produce("held", value, key)
    assert producer.flush(60) == 0


@pytest.fixture
def listen(broker, follow, hurry, tmp_path, monkeypatch):
    monkeypatch.setattr(reading, "_PATIENCE_SECONDS", 0.7)
    monkeypatch.setattr(topic, "_REST_SECONDS", 0.005)
    monkeypatch.setattr(topic, "FIRST_RETRY_SECONDS", 2.0)

    def listen(position=None, **options):
        options = KafkaPositions(**broker.source("held", **options))
        return follow(topic.PositionsTopic(options, tmp_path / "dead", position))

    return listen


def test_messages_set_holdings_and_tombstones_close_them(broker, listen):
    pair = b"[%s, %s]" % (holding("B", 2), holding("C", 3))
    send(broker, ("a", holding("A", 9)), ("a", holding("A", 1, multiplier=50)), ("bc", pair))
    heard = listen()
    heard.holds(A=50, B=2, C=3)
    assert len(heard.books) == 1
    send(broker, ("c", holding("C", 4)), ("a", b'{"Ticker": "A", "Shares": 2}'))
    heard.holds(A=100, B=2, C=4)
    send(broker, ("bc", None), ("unknown", None), ("a", holding("A", 0)))
    heard.holds(C=4)
    assert (heard.notices, heard.bad) == ([], 0)


def test_bad_messages_change_nothing_and_are_counted_once(broker, listen, tmp_path):
    half = b"[%s, %s]" % (holding("A", 7), holding("B", "many"))
    bad = [half, b'{"symbol": "A", "quan', b"[]", b"7", b'{"symbol": "A", "value": 5}']
    bad.append(holding("A", 5, book="x"))
    send(broker, ("a", holding("A", 1)), *(("a", value) for value in bad), (None, None))
    heard = listen()
    heard.until(lambda: heard.bad == 7 and heard.books)
    assert heard.books == [{"A": 1}] and "bad message went to" in heard.notices[0]
    send(broker, ("a", b"junk"))
    heard.until(lambda: heard.bad == 8 and heard.failing)
    send(broker, ("a", holding("A", 2)))
    heard.holds(A=2)
    assert not heard.failing and len(heard.notices) == 2
    again = listen(heard.reader.position())
    again.holds(A=2)
    letters = [
        json.loads(line) for line in (tmp_path / "dead/held.0.jsonl").read_text().splitlines()
    ]
    assert (again.bad, again.notices, len(letters)) == (0, [], 8)
    assert any("'many'" in letter["reason"] for letter in letters)


def test_a_half_read_topic_is_no_book_and_a_lost_broker_keeps_the_last(broker, listen):
    send(broker, *((f"S{n}", holding(f"S{n}", 1)) for n in range(12)))
    broker.lead("held", 2, -1)
    heard = listen()
    heard.until(lambda: heard.failing)
    assert heard.books == [] and len(heard.reader._book) > 0
    broker.lead("held", 2, 1)
    heard.until(lambda: heard.books)
    assert len(heard.book) == 12 and not heard.failing
    broker.stop()
    heard.until(lambda: heard.failing)
    assert ["cannot be read" in notice for notice in heard.notices] == [True, False, True]
    assert len(heard.book) == 12 and not heard.reader.awaited


def test_a_topic_that_is_made_anew_is_read_from_its_start(broker, listen):
    send(broker, *((f"S{n}", holding(f"S{n}", 1)) for n in range(12)))
    heard = listen()
    heard.until(lambda: heard.books)
    broker.delete("held")
    send(broker, ("a", holding("A", 1)))
    heard.holds(A=1)
    assert "from 12 holdings to 1" in heard.notices[-1]


def test_a_bad_client_setting_refuses_the_start(listen):
    with pytest.raises(StalewatchError, match="bad Kafka client setting"):
        listen(client={"no.such": 1})

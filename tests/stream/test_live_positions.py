"""Positions that change during `stalewatch run`, through kills."""

import json
import os
import signal
import sys
from contextlib import ExitStack
from functools import partial

import pytest

from stalewatch.connectors.outputs import open_run
from stalewatch.stream.flow import checkpoints, positions
from tests.connectors.feeds.broker import Broker
from tests.stream.clusters import assert_same_results, free_addresses, running
from tests.stream.support import INTERVAL, START, call, make_tape
from tests.stream.test_run import STDIN, configure

TAPE = make_tape(days=3, symbols=6)
BOOKS = {
    0: {"S00": 100, "S01": -50, "S02": 10},
    215: {"S00": 300, "S01": -50, "S02": 10},
    230: {"S00": 300, "S01": -50, "S03": 70},
    245: {"S00": 1, "S03": 70},
    270: {"S00": 1, "S03": 80, "S02": 5},
}
"""By the first bar that has each."""


def tell_progress(folder):
    """In the run's process: leave a file for each clock and each update that it gets to."""
    checkpoints.FEWEST_SYMBOLS, checkpoints._BARS_A_COPY = 5, 25
    news, add = positions.PositionsBeside.news, positions.BarPositions.add

    def tell(name):
        if sys.argv[-2:] != ["--process-id", "0"]:
            (folder / name).touch()

    def telling_news(self, present):
        tell(f"clock-{present}")
        return news(self, present)

    def telling_add(self, news):
        add(self, news)
        if any(update.kind != "old message" for update in news.updates) or news.failing:
            tell("read")

    positions.PositionsBeside.news, positions.BarPositions.add = telling_news, telling_add


class Piped:
    """Bars on a pipe that outlives the run, and positions in a file."""

    def __init__(self, folder, held):
        self.source, self.market = STDIN, {"positions": folder / "book.csv"}
        self.stdin = folder / "fifo"
        os.mkfifo(self.stdin)
        self._pipe = held.enter_context(self.stdin.open("r+b", buffering=0))

    def send(self, messages):
        self._pipe.write(b"".join(line + b"\n" for _, line in messages))

    def hold(self, book):
        lines = [f"{symbol},{amount}\n" for symbol, amount in book.items()]
        self.market["positions"].write_text("symbol,value\n" + "".join(lines))


class Topics:
    stdin = None

    def __init__(self, folder, held):
        self._broker, self._book = Broker(), {}
        held.callback(self._broker.stop)
        for name in ("bars", "held"):
            self._broker.create(name, 1)
        self.source = self._broker.source(clock="event")
        self.market = {f"positions.{k}": v for k, v in self._broker.source("held").items()}

    def send(self, messages):
        self._broker.send("bars", messages)

    def hold(self, book):
        rows = [{"symbol": s, "value": book.get(s, 0)} for s in self._book | book]
        self._broker.send("held", [(0, json.dumps(rows).encode())])
        self._book = book


def play(kind, folder, kills=(), size=0, **top):
    """Change the book before each bar in BOOKS. At those in `kills`, while the run is down."""
    folder.mkdir()
    with ExitStack() as held, ExitStack() as alive:
        feed, sent = kind(folder, held), 0

        def start():
            cluster = {"cluster.addresses": free_addresses(size)} if size else {}
            # On two processes, the second holds the market with positions.
            sources = {"idle": feed.source | {"symbols": "NONE"}} if size else {}
            sources["m"] = feed.source
            config = configure(
                folder, sources, feed.market, state=folder / "state", **cluster, **top
            )
            first = partial(tell_progress, folder)
            return alive.enter_context(running(config, size, stdin=feed.stdin, first=first))

        def reach(name):
            run.until((folder / name).exists)
            (folder / name).unlink()

        feed.hold(BOOKS[0])
        run = start()
        reach("read")
        for bar in (*list(BOOKS)[1:], len(TAPE.close)):
            feed.send(TAPE.cut(sent, bar).messages())
            reach(clock := f"clock-{START + bar * INTERVAL}")
            if bar in kills:
                assert run.send(0, signal.SIGKILL)[0] == -signal.SIGKILL
                for path in (folder / clock, folder / "read"):
                    path.unlink(missing_ok=True)
            if bar in BOOKS:
                feed.hold(BOOKS[sent := bar])
                run = start() if bar in kills else run
                reach("read")
                reach(clock)
        assert set(run.send(0)) == {0}, run.errors
    return folder / "out"


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    return play(Piped, tmp_path_factory.mktemp("unbroken") / "run")


def test_each_bar_has_the_book_of_its_time(unbroken):
    rows = open_run(unbroken).table("contributions").to_pandas()
    by_bar = rows[rows.amount != 0].groupby((rows.ts.astype("int64") - START) // INTERVAL)
    assert len(by_bar) > 90
    for bar, own in by_bar:
        wanted = BOOKS[max(first for first in BOOKS if first <= bar)]
        assert dict(zip(own.symbol, own.amount, strict=True)) == wanted


@pytest.mark.parametrize("snapshot_interval", ["1h", "150ms"])
def test_kills_change_no_byte(unbroken, tmp_path, snapshot_interval):
    out = play(Piped, tmp_path / "run", (230, 270), snapshot_interval=snapshot_interval)
    assert_same_results(out, unbroken)


def test_a_killed_cluster_on_kafka_gives_the_same_tables(unbroken, tmp_path):
    out = play(Topics, tmp_path / "run", (245,), size=2, snapshot_interval="3s")
    for name in ("risk", "contributions"):
        found, wanted = (open_run(each).table(name, market="m") for each in (out, unbroken))
        assert found.to_pandas().equals(wanted.to_pandas())


def test_a_bad_file_stops_a_first_start_and_not_a_resume(tmp_path, capfd):
    book = tmp_path / "book.csv"
    config = configure(tmp_path, {"m": STDIN}, {"positions": book}, state=tmp_path / "state")
    assert call("run", config) == 1 and "book.csv" in capfd.readouterr().err
    for text, first, last in (("symbol,value\nS01,5\n", 0, 200), ("symbol,val", 200, 210)):
        book.write_text(text)
        (tmp_path / "in").write_bytes(b"\n".join(m for _, m in TAPE.cut(first, last).messages()))
        with running(config, 0, stdin=tmp_path / "in") as run:
            assert run.wait() == [0], run.errors
    assert run.errors[0].count("keeping the last good positions") == 1
    assert open_run(tmp_path / "out").table("contributions")["amount"].to_pylist() == [5] * 18

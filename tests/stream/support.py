"""A small market with incidents in it, and ways to run the command on it."""

import json
import multiprocessing.forkserver
import os
import sys
import time
from contextlib import chdir
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from stalewatch.connectors.calendars import open_schedule
from stalewatch.core.grid.bars import DAY, MINUTE, CrossSection
from stalewatch.core.studies.simulation import simulate
from stalewatch.stream.cli import main
from tests.connectors.feeds import support as live

INTERVAL = 15 * MINUTE
DAY_BARS = 96
START = int(np.datetime64("2024-03-04", "ns").astype(np.int64))
FLAGS = ("--calendar", "24/7", "--warmup", "2")


@dataclass
class Tape:
    """Bars of a market that never closes. NaN where a symbol has no row."""

    symbols: tuple
    close: np.ndarray
    volume: np.ndarray

    def cut(self, first=0, last=None):
        close = np.full_like(self.close[:last], np.nan)
        close[first:] = self.close[first:last]
        return Tape(self.symbols, close, self.volume[:last])

    def table(self):
        bar, column = np.nonzero(np.isfinite(self.close))
        return pa.table(
            {
                "ts": pa.array(START + bar * INTERVAL, pa.timestamp("ns", "UTC")),
                "symbol": np.array(self.symbols)[column],
                "close": self.close[bar, column],
                "volume": self.volume[bar, column],
            }
        )

    def save(self, path):
        pq.write_table(self.table(), path)
        return path

    def messages(self):
        """(symbol, JSON), in time order."""
        rows = self.table().to_pylist()
        return [(row["symbol"], json.dumps(row, default=str).encode()) for row in rows]

    def bars(self):
        times = open_schedule("24/7", INTERVAL).bars(START, START + len(self.close) * INTERVAL)
        for time_, close, volume in zip(times, self.close, self.volume, strict=True):
            yield CrossSection(time_, self.symbols, close, np.where(close > 0, volume, np.nan))


def make_tape(days=5, symbols=12, seed=0):
    """From day 2 on, each day has a freeze and a silence. The last symbol joins on day 3."""
    market = simulate(symbols, days * DAY_BARS - 1, seed=seed, lively=True)
    close = market.close.copy()
    for first in range(2 * DAY_BARS, len(close), DAY_BARS):
        close[first + 10 : first + 40, market.p.mean(axis=0)[:-1].argmin()] = np.nan
        close[first + 60 : first + 65] = np.nan
    close[: 3 * DAY_BARS + 5, -1] = np.nan
    return Tape(tuple(f"S{number:02}" for number in range(symbols)), close, market.volume)


def day(number):
    return START + number * DAY


def call(*args):
    """Run the command in this process, and give its exit status."""
    return main([str(arg) for arg in args])


def contents(folder):
    files = sorted(path for path in Path(folder).rglob("*") if path.is_file())
    return {str(path.relative_to(folder)): path.read_bytes() for path in files}


def assert_same_files(folder, expected):
    found, wanted = contents(folder), contents(expected)
    assert list(found) == list(wanted)
    differing = [name for name in found if found[name] != wanted[name]]
    assert not differing, differing


def bars_written(out):
    try:
        markets = json.loads((out / "manifest.json").read_text())["markets"]
    except FileNotFoundError:
        return 0
    return sum(market["bars"] for market in markets.values())


def wait_for(condition, seconds=120):
    """Longer than a feed gets, since a whole command has to start."""
    return live.wait_for(condition, seconds)


def forkserver():
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["tests.stream.preloaded"])
    with chdir(Path(__file__).parents[2]):  # it finds `tests` only in the folder that it starts in
        multiprocessing.forkserver.ensure_running()
    return context


class Command:
    """The command in a process of its own, forked from one that has done the imports.

    `first` is called there before it.
    """

    def __init__(self, folder, *args, stdin=None, first=None):
        self._logs = [Path(folder, f"{name}-{time.monotonic_ns()}") for name in ("log", "errors")]
        for log in self._logs:
            log.touch()
        arguments = ([str(arg) for arg in args], self._logs, stdin, first)
        self.process = forkserver().Process(target=_child, args=arguments, daemon=True)
        self.process.start()

    @property
    def output(self):
        return self._logs[0].read_text()

    @property
    def errors(self):
        return self._logs[1].read_text()

    def until(self, condition):
        """Wait for the condition, or for the process to end."""
        wait_for(lambda: condition() or not self.process.is_alive())

    def wait(self, signal=None):
        if signal and self.process.is_alive():
            os.kill(self.process.pid, signal)
        self.process.join(180)
        return self.process.exitcode

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.join()


def _child(args, logs, stdin, first):
    if first:
        first()
    os.dup2(os.open(stdin or os.devnull, os.O_RDONLY), 0)
    for descriptor, log in enumerate(logs, start=1):
        os.dup2(os.open(log, os.O_WRONLY | os.O_APPEND), descriptor)
    sys.argv[1:] = args
    sys.exit(main())

"""A small simulated market, run through the real monitor, with staged faults."""

import shutil
import time
import urllib.error
import urllib.request
from dataclasses import replace
from functools import cache
from itertools import islice
from pathlib import Path

import numpy as np
import pytest
from prometheus_client.parser import text_string_to_metric_families

from stalewatch.connectors.calendars import open_schedule
from stalewatch.connectors.outputs.folder import claim_folder
from stalewatch.connectors.outputs.writer import ResultWriter
from stalewatch.connectors.update import MarketUpdate
from stalewatch.core.alerts.alert import Alert
from stalewatch.core.grid.bars import DAY, MINUTE, CrossSection
from stalewatch.core.monitor import Monitor
from stalewatch.core.positions import Positions
from stalewatch.core.settings import Settings
from stalewatch.core.studies.simulation import simulate

DEPLOY = Path(__file__).resolve().parents[3] / "deploy"
MONDAY = int(np.datetime64("2025-06-02", "ns").astype(np.int64))

FROZEN = "<script>"
ODD_NAMES = ("</script><img src=x onerror=alert(1)>", '<b>"A&amp;B"\\</b>', "000001", "茅台")
WARMUP = 200
FREEZE = range(260, 290)
BARS = 320
POSITIONS = {FROZEN: 5e5, "000001": -2e5, "S010": 2e5, "<i>ABSENT": 1e5}
ODD_BOOK = '<b>"tech"'
BOOKS, LIMITS = [ODD_BOOK, "hedge", "hedge", "abroad"], {ODD_BOOK: {"stale_amount": 1e5}}


@cache
def updates(market="us", symbols=30, bars=BARS, estimator="gap", books=False):
    """New York, from Monday's open. The most liquid symbol, FROZEN, stands still in FREEZE."""
    names = (FROZEN, *ODD_NAMES, *(f"S{number:03}" for number in range(5, symbols)))
    simulated = simulate(symbols, bars, seed=3, lively=True)
    by_liquidity = np.argsort(simulated.p.mean(axis=0))
    close, volume = simulated.close[:, by_liquidity], simulated.volume[:, by_liquidity]
    close[FREEZE.start : FREEZE.stop, 0] = np.nan
    no_false_alarms = {"symbol_days_per_false_alarm": 1e4, "market_days_per_false_alarm": 1e3}
    settings = Settings(warmup_bars=WARMUP, estimator=estimator, **no_false_alarms)
    monitor = Monitor(settings, positions=Positions(POSITIONS, "value"))
    if books:
        named = Positions.from_rows(list(POSITIONS), list(POSITIONS.values()), "value", books=BOOKS)
        monitor = Monitor(replace(settings, horizon_bars=5), positions=named, limits=LIMITS)
    times = islice(open_schedule("XNYS", MINUTE).bars(MONDAY, MONDAY + 30 * DAY), bars)
    return [
        MarketUpdate(
            market,
            monitor.update(CrossSection(bar, names, close[index], volume[index])),
            rows_read=symbols * (index + 1),
            dropped={"late": index // 10},
            step_seconds=0.002,
            market_open=True,
        )
        for index, bar in enumerate(times)
    ]


SCALED, OFF_SCALE, OUTAGE = "S005", range(240, 270), range(290, BARS)
GROUPS = {
    "venue=<b>": [f"S{number:03}" for number in range(6, 11)],
    "venue=B": [f"S{number:03}" for number in range(11, 16)],
}


@cache
def true_prices():
    simulated = simulate(40, BARS, seed=3, lively=True)
    by_liquidity = np.argsort(simulated.p.mean(axis=0))
    return simulated.close[:BARS, by_liquidity], simulated.volume[:BARS, by_liquidity]


@cache
def faulty_updates():
    """SCALED is in pence during OFF_SCALE, and both GROUPS stop for good.

    A second source has SCALED's true price on every other bar, and a symbol of its own.
    """
    (true, volume), names = true_prices(), tuple(f"S{n:03}" for n in range(5, 45))
    close = true.copy()
    close[OFF_SCALE, 0] *= 100
    close[OUTAGE.start :, 1:11] = np.nan
    monitor = Monitor(Settings(warmup_bars=WARMUP, symbol_days_per_false_alarm=1e4))
    found = []
    for at, bar in enumerate(
        islice(open_schedule("XNYS", MINUTE).bars(MONDAY, MONDAY + DAY), BARS)
    ):
        second = CrossSection(bar, ("OTHER", SCALED), np.array([1, at % 2 * true[at, 0]]))
        section = CrossSection(bar, names, close[at], volume[at], groups=GROUPS, reference=second)
        counts = {"reference_read": 2 * (at + 1), "reference_dropped": {"late": 7}}
        found.append(MarketUpdate("us", monitor.update(section), **counts))
    return found


def with_every_metric(update):
    """Adds what this short run lacks: days of returns, a late symbol, a second source, limits."""
    late = Alert(0, "symbol_delayed", "S010", "firing", "warning", "S010 is late.", lag_bars=4)
    ratios = {"variance_ratio": np.ones(len(update.result.symbols)), "market_variance_ratio": 1.0}
    books = update.result.books
    more = dict.fromkeys(("break_value_at_risk", "value_at_risk_limit"), np.ones(len(books)))
    books = replace(books, figures=books.figures | more, _built={})
    result = replace(update.result, open_alerts=(late,), books=books, **ratios)
    return replace(update, result=result, reference_read=10, positions_at=MONDAY)


def publish(server, some_updates):
    for update in some_updates:
        server.publish(update)


def write_run(folder, estimator="gap", **markets):
    entry = {"calendar": "XNYS", "zone": "America/New_York", "interval": "1m", "in_sample": False}
    entry["settings"] = {"estimator": estimator}
    with claim_folder(folder, dict.fromkeys(markets, entry)):
        for name, some_updates in markets.items():
            writer = ResultWriter(folder, name, None, durable=False)
            for update in some_updates:
                writer.write(update)
            writer.snapshot()
    return folder


def get(url, **headers):
    """The status and the body. Proxies set in the environment are not used."""
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        with opener.open(urllib.request.Request(url, headers=headers), timeout=60) as response:
            return response.status, response.read()
    except urllib.error.HTTPError as error:
        return error.code, error.read()


class Scrape:
    def __init__(self, text):
        self.text = text
        families = text_string_to_metric_families(text)
        self._samples = [sample for family in families for sample in family.samples]

    def find(self, name, **labels):
        return [
            sample
            for sample in self._samples
            if sample.name == f"stalewatch_{name}" and labels.items() <= sample.labels.items()
        ]

    def value(self, name, **labels):
        (sample,) = self.find(name, **labels)
        return sample.value


def scrape(server):
    return Scrape(get(f"{server.url}/metrics")[1].decode())


def wait_for(condition, what, seconds=90):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, f"timed out waiting for {what}"
        time.sleep(0.1)
    return found


def program(*names):
    """The path of the first of these programs that is installed, or a skipped test."""
    for path in filter(None, map(shutil.which, names)):
        return path
    pytest.skip(f"{names[0]} is not installed (.ci/run shows how on Debian)")

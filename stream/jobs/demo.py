"""`stalewatch demo`: a simulated market that goes wrong in each way, again and again."""

from collections import deque
from collections.abc import Iterator
from functools import partial
from itertools import compress, count, islice

import numpy as np

from stalewatch.connectors.calendars import find_calendar, open_schedule
from stalewatch.core.grid.bars import DAY, MINUTE, Batch, Rows
from stalewatch.core.grid.schedule import Schedule
from stalewatch.core.positions import Positions
from stalewatch.core.settings import Settings
from stalewatch.core.state import Array
from stalewatch.core.studies.simulation import simulate

from ..flow.dataflow import Outputs
from ..flow.files import BatchFeed
from ..flow.market import Market
from ..flow.session import Session

_SYMBOLS = 60
_DAY_BARS = 390
_WARMUP_DAYS = 3
_SIMULATED_BARS = 13 * _DAY_BARS  # then its returns repeat
_FIRST_DAY = int(np.datetime64("2025-06-02", "ns").astype(np.int64))

# Bars of each day after warm-up.
_FROZEN = range(5, 35)
_LATE = range(1, 85)
_OUTAGE = range(38, 50)
_SPIKE = range(60, 72)
_SILENT = range(110, 118)

_LATE_SYMBOL, _LAG = 4, 3
_VENUES = np.array([f"venue={name}" for name in "ABCDEF"])[np.arange(_SYMBOLS) // 2 % 6]
"""In pairs, so that the spike, which holds every other symbol, is no venue's."""
_LIMITS = {
    "*": {"value_at_risk": 50_000.0, "hidden_pnl": 10_000.0},
    "growth": {"stale_exposure": 0.9},
}


def demo(to: Outputs, speed: float, bars: int | None) -> None:
    schedule = open_schedule("XNYS", MINUTE)
    names = tuple(f"SIM{number:02}" for number in range(1, _SYMBOLS + 1))
    market = Market(
        name="demo",
        calendar=find_calendar("XNYS"),
        schedule=schedule,
        # Outages at the same time every day would be learnt as trading hours.
        settings=Settings(warmup_days=_WARMUP_DAYS, learn_hours=False),
        open_feed=partial(BatchFeed, partial(_batches, schedule, names, bars)),
        source={"origin": "demo"},
        speed=speed,
        positions=_books(names),
        limits=_LIMITS,
        groups={venue: list(compress(names, venue == _VENUES)) for venue in _VENUES.tolist()},
    )
    Session([market], to).run(
        greeting=f"A simulated market of {_SYMBOLS} symbols, from liquid (SIM01) to thin. Each "
        "morning a symbol freezes,\nanother runs late, a venue fails, half the market freezes, "
        "and the feed goes silent.\nCtrl-C stops it."
    )


def _books(names: tuple[str, ...]) -> Positions:
    """All of `growth` trades on the venue that fails."""
    shares = {
        "index": dict.fromkeys(range(0, _SYMBOLS, 4), 1000),
        "growth": {6: 3000, 7: 2000, 18: 2000, 19: 1500, 30: 1500, 31: 1000, 42: 1000},
        "pairs": {1: 2000, 8: -2000, 3: 1500, 10: -1500, 5: 1000, 12: -1000},
    }
    rows = [(book, names[at], count) for book, held in shares.items() for at, count in held.items()]
    books, symbols, counts = zip(*rows, strict=True)
    return Positions.from_rows(symbols, counts, books=books)


def _batches(
    schedule: Schedule, names: tuple[str, ...], bars: int | None, start: int
) -> Iterator[Batch]:
    market = simulate(_SYMBOLS, _SIMULATED_BARS, seed=1, lively=True)
    assert market.volume is not None
    by_liquidity = np.argsort(market.p.mean(axis=0))
    growth = (market.close[1:] / market.close[:-1])[:, by_liquidity]
    volumes = market.volume[1:, by_liquidity]
    true = shown = market.close[0]
    warmup = _WARMUP_DAYS * _DAY_BARS
    total = None if bars is None else warmup + bars
    past: deque[Array] = deque(maxlen=_LAG + 1)
    for index, (bar_start, slot) in enumerate(islice(_grid(schedule), total)):
        true = true * growth[index % _SIMULATED_BARS]
        held = np.zeros(_SYMBOLS, dtype=bool)
        staged = slot if index >= warmup else -1
        held[index // _DAY_BARS % 3] = staged in _FROZEN
        held[1::2] |= staged in _SPIKE
        held[_VENUES == "venue=D"] |= staged in _OUTAGE
        past.append(np.array([true, volumes[index % _SIMULATED_BARS]]))
        late = (np.arange(_SYMBOLS) == _LATE_SYMBOL) & (staged in _LATE)
        close, volume = np.where(late, past[0], past[-1])
        shown, volume = np.where(held, shown, close), np.where(held, 0, volume)
        rows = Rows(np.full(_SYMBOLS, bar_start), np.arange(_SYMBOLS), names, shown, volume)
        if index >= start:
            yield Batch(None if staged in _SILENT else rows, schedule.end(bar_start))


def _grid(schedule: Schedule) -> Iterator[tuple[int, int]]:
    for day in count(_FIRST_DAY, DAY):
        for time in schedule.bars(day, day + DAY):
            yield time.start, time.slot

"""The cost of a `Monitor` step and of the batch fit, each beside its peer."""

import multiprocessing
import pickle
import tracemalloc
from collections.abc import Iterator
from time import process_time
from timeit import repeat

import numpy as np
from glmpca.glmpca import glmpca
from precise import LedoitWolfCovariance

from stalewatch.core import CrossSection, Monitor, Positions, Settings, fit_staleness, simulate
from stalewatch.core.grid.bars import DAY, MINUTE, BarTime
from stalewatch.core.studies.simulation import Simulation

SLOTS = 390
WARMUP = Settings().warmup_days * SLOTS
ROUNDS = 7  # of ours and the peer in turn, since a shared machine changes speed


def market_bars(market: Simulation) -> Iterator[CrossSection]:
    names = tuple(f"S{at:05}" for at in range(market.close.shape[1]))
    for at, (close, volume) in enumerate(zip(market.close, market.volume, strict=True)):
        day, slot = divmod(at, SLOTS)
        time = BarTime(day * DAY + slot * MINUTE, MINUTE, day, slot, SLOTS, slot == 0)
        yield CrossSection(time, names, close, volume)


class WarmMarket:
    """A monitor at the start of its second day of results, which includes a refit."""

    def __init__(self, symbols: int) -> None:
        bars = list(market_bars(simulate(symbols, WARMUP + 2 * SLOTS - 1, lively=True)))
        monitor = Monitor()
        for bar in bars[:-SLOTS]:
            monitor.update(bar)
        self.snapshot, self.day = pickle.dumps(monitor.state()), bars[-SLOTS:]

    def seconds(self, every_book: bool = False, **books) -> list[float]:
        """The time that each bar of that day takes, with its spot matrix."""
        monitor, seconds = Monitor(**books), []
        monitor.restore(pickle.loads(self.snapshot))
        for bar in self.day:
            started = process_time()
            result = monitor.update(bar)
            result.covariance.spot()
            if every_book:
                list(result.books.values())
            seconds.append(process_time() - started)
        assert result.refits == 1
        return seconds


def peer_seconds(symbols: int) -> float:
    peer, seconds = LedoitWolfCovariance(), []
    for returns in np.random.default_rng(0).normal(0, 1e-3, (80_000 // symbols, symbols)):
        started = process_time()
        peer.partial_fit(returns)
        seconds.append(process_time() - started)
    return float(np.mean(seconds[2:]))


def report_step() -> None:
    """The peer is timed two ways. By itself it pays the system for each d x d temporary; in a
    process that has freed larger arrays, the allocator keeps that memory for it."""
    for symbols in (500, 3000):
        market = WarmMarket(symbols)
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            rounds = [
                (np.mean(market.seconds()), pool.apply(peer_seconds, [symbols]))
                for _ in range(ROUNDS)
            ]
        (ours, alone), beside = np.median(rounds, axis=0), peer_seconds(symbols)
        print(
            f"Step, {symbols} symbols: {ours * 1e3:.2f} ms; precise by itself {alone * 1e3:.2f} ms "
            f"(ratio {ours / alone:.2f}), beside ours {beside * 1e3:.2f} ms ({ours / beside:.2f})",
            flush=True,
        )


def report_books(symbols: int = 3000, books: int = 100) -> None:
    """Every book has limits. A trading one has a row on each bar, and closes one position in 10."""
    market, rng = WarmMarket(symbols), np.random.default_rng(0)
    names, limits = market.day[0].symbols, {"*": {"value_at_risk": 1e9, "stale_exposure": 0.99}}
    for held, trading in ((symbols, False), (symbols, True), (100, True)):
        columns = np.array([rng.permutation(symbols)[:held] for _ in range(books)])
        book, place, ts = (
            np.repeat(range(books), held),
            np.tile(range(held), books),
            [0] * columns.size,
        )
        for bar in market.day if trading else ():
            ts += [bar.time.start + 1] * books
        book = np.r_[book, np.resize(range(books), len(ts) - len(book))].astype(int)
        place = np.r_[place, rng.integers(held, size=len(ts) - len(place))]
        amounts = rng.normal(0, 100, len(ts)) * ((rng.random(len(ts)) > 0.1) | (np.array(ts) == 0))
        positions = Positions.from_rows(
            [names[at] for at in columns[book, place]], amounts, books=list(map(str, book)), ts=ts
        )
        given = {"positions": positions, "limits": limits}
        rounds = [
            [np.mean(market.seconds(**each)) for each in ({}, given, given | {"every_book": True})]
            for _ in range(3)
        ]
        plain, ours, listed = np.median(rounds, axis=0)
        print(
            f"{books} books of {held} in {symbols} symbols{', trading' * trading}: "
            f"{ours * 1e3:.1f} ms, against {plain * 1e3:.1f} with none (ratio {ours / plain:.2f}); "
            f"with each position's figures {listed * 1e3:.1f} ms ({listed / plain:.2f})",
            flush=True,
        )


def report_scaling() -> None:
    """A short history, so that every size has the same, and a refit's pieces are left out."""
    for symbols in (1000, 10_000, 100_000):
        bars = list(market_bars(simulate(symbols, 149, lively=True)))
        monitor, seconds = Monitor(Settings(warmup_bars=50, refit_days=0)), []
        for bar in bars[:-10]:
            started = process_time()
            monitor.update(bar).covariance.spot()
            seconds.append(process_time() - started)
        state, step = monitor.state(), float(np.mean(seconds[-60:]))
        tracemalloc.start()
        twin = Monitor(Settings(warmup_bars=50, refit_days=0))
        twin.restore(state)
        for bar in bars[-10:-1]:
            twin.update(bar)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        before = twin.state()
        twin.update(bars[-1])
        moving, computing = least_seconds(before, twin.state(), symbols)
        print(
            f"Step, {symbols} symbols: {step * 1e3:.1f} ms and {peak / 2**20:.0f} MiB, or "
            f"{step / symbols * 1e6:.2f} µs and {peak / symbols / 1024:.1f} KiB a symbol; its "
            f"bytes need {moving * 1e3:.2f} ms and its products {computing * 1e3:.2f} ms: "
            f"it takes {step / max(moving, computing):.1f} times the limit",
            flush=True,
        )


def arrays(state: object) -> Iterator[np.ndarray]:
    if isinstance(state, dict):
        for key, value in state.items():
            if key not in ("history", "returns"):  # a bar touches one row of each
                yield from arrays(value)
    elif isinstance(state, np.ndarray):
        yield state


def least_seconds(before: dict, after: dict, symbols: int) -> tuple[float, float]:
    """To read and write once the arrays that a bar changed, and to do the filter's two matrix
    products at this machine's best rate. They are most of the arithmetic."""
    pairs = zip(arrays(before), arrays(after), strict=True)
    changed = sum(new.nbytes for old, new in pairs if old.tobytes() != new.tobytes())
    operations = 3 * len(after["covariance"]["path"]["mean"]) ** 2 * symbols
    memory, square = np.ones(changed // 4, np.float32), np.ones((1000, 1000), np.float32)
    moving = min(repeat(lambda: np.negative(memory, memory), number=1, repeat=20))
    rate = 2e9 / min(repeat(lambda: square @ square, number=1, repeat=10))
    print(
        f"  {changed / symbols:.0f} bytes a symbol at {changed / moving / 1e9:.0f} GB/s; "
        f"{operations // symbols} operations a symbol at {rate / 1e9:.0f} billion a second"
    )
    return moving, operations / rate


def report_fit() -> None:
    """Both fit an intercept per symbol and two free factors under a unit ridge."""
    for symbols, bars in ((100, 1170), (500, 3900)):
        stale = simulate(symbols, bars, lively=True).stale[1:]
        np.random.seed(0)  # glmpca draws its start from the global generator
        started = process_time()
        theirs = -glmpca(stale.T.astype(float), 2, fam="bern")["dev"][-1] / 2
        their_time = process_time() - started
        for name, options in (
            ("plain MLE", {"factor_prior": False, "tolerance": 1e-5}),
            ("default", {}),
        ):
            started = process_time()
            fit = fit_staleness(stale, factors=2, **options)
            our_time = process_time() - started
            print(
                f"Fit ({name}), {symbols} x {bars}: {our_time:.3f} s; glmpca {their_time:.3f} s; "
                f"ratio {our_time / their_time:.2f}; log likelihood {fit.log_likelihood:.0f} "
                f"against {theirs:.0f}",
                flush=True,
            )

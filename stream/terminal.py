"""What a person at the terminal sees: progress, alerts, notices and a summary."""

import math
import os
import shlex
import shutil
import sys
import time
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from tqdm import tqdm

from stalewatch.connectors.limit_use import LIMIT_WORDS, limits_of
from stalewatch.connectors.outputs.layout import iso
from stalewatch.connectors.update import MarketUpdate
from stalewatch.core.result import Result
from stalewatch.core.risk.portfolio import PortfolioRisk, missing_words
from stalewatch.core.text import printable, some

_BAR = "{desc} {percentage:3.0f}%|{bar:10}| {remaining} left{postfix}"
_STATUS = "{desc}{postfix}"
_NEWS_SECONDS = 2.0
_MOST_BOOKS = 20

tqdm.monitor_interval = 0  # no thread of its own


def say(text: str, *, aside: bool = False) -> None:
    """Print above the progress bar. A reader that has gone away does not stop the monitor."""
    stream = sys.stderr if aside else sys.stdout
    try:
        with tqdm.external_write_mode(file=stream, nolock=True):
            print(text, file=stream, flush=True)
    except BrokenPipeError:
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())


def warn(text: str) -> None:
    say(f"note: {printable(text)}", aside=True)


class Terminal:
    def __init__(self, *, named: bool) -> None:
        self.has_seen_a_bar = False
        self.risks: dict[str, Mapping[str, PortfolioRisk]] = {}
        self._greeted: set[str] = set()
        self._named = named
        self._bar: Any = None
        self._started = time.monotonic()
        self._told: dict[str, tuple[int, float]] = {}

    def show(self, update: MarketUpdate) -> None:
        market = f"{printable(update.market)}: " if self._named else ""
        result = update.result
        for notice in (*update.notices, *(result.notices if result else ())):
            warn(market + notice)
        if update.market not in self._greeted:
            self._greeted.add(update.market)
            for alert in update.open_alerts:
                warn(f"{market}still open since {iso(alert.ts)}: {alert.message}")
        if result is None:
            return
        self.has_seen_a_bar = True
        if result.books:
            self.risks[update.market] = result.books
        for alert in result.alerts:
            label = alert.state.upper() if alert.state == "firing" else alert.state
            say(f"{iso(alert.ts)} {label:8} {market}{alert.kind}: {printable(alert.message)}")
        if update.progress is None:
            self._tell_warmup(update.market, market, result)
        if sys.stderr.isatty() and not self._named:
            self._draw(update, result)
        elif update.progress is not None:
            self._log_progress(update, result)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()

    def _is_news(self, name: str, share: float) -> bool:
        """Each tenth of the way is worth a line, unless they come fast."""
        tenths = int(share * 10)
        told, quiet_until = self._told.get(name, (-1, 0.0))
        if tenths == told or (tenths < 10 and time.monotonic() < quiet_until):
            return False
        self._told[name] = (tenths, time.monotonic() + _NEWS_SECONDS)
        return True

    def _tell_warmup(self, name: str, label: str, result: Result) -> None:
        if self._is_news(name, 1 if result.ready else min(result.warmup, 0.99)):
            news = "ready, watching" if result.ready else f"warming up, {result.warmup:.0%} done,"
            say(f"{iso(result.time.start)} {label}{news} {len(result.symbols):,} symbols")

    def _log_progress(self, update: MarketUpdate, result: Result) -> None:
        """A log gets whole lines, where a terminal gets one that is redrawn."""
        share, elapsed = update.progress or 0, time.monotonic() - self._started
        if self._is_news(update.market, share):
            name, status = printable(update.market), _status(result)
            meter = tqdm.format_meter(
                share, 1, elapsed, None, name, bar_format=_BAR, postfix=status
            )
            say(meter, aside=True)

    def _draw(self, update: MarketUpdate, result: Result) -> None:
        if self._bar is None:
            columns, rows = shutil.get_terminal_size()  # unlike tqdm, copes with a size of 0
            self._bar = tqdm(
                total=1.0,
                initial=update.progress or 0,
                desc=printable(update.market),
                bar_format=_STATUS if update.progress is None else _BAR,
                postfix=_status(result),
                miniters=0,
                ncols=columns - 1,
                nrows=rows,
            )
        self._bar.set_postfix_str(_status(result), refresh=False)
        self._bar.update(max((update.progress or 0) - self._bar.n, 0))


def _status(result: Result) -> str:
    words = [iso(result.time.start)]
    if not result.ready:
        words.append(f"warming up {result.warmup:.0%}")
    elif result.stale_share >= 0:
        words.append(f"{result.stale_share:.0%} stale")
    if result.open_alerts:
        words.append(f"{len(result.open_alerts)} firing")
    return ", ".join(words)


def summary(
    entries: Mapping[str, Mapping[str, Any]],
    risks: Mapping[str, Mapping[str, PortfolioRisk]],
    out: Path,
    state: Path | None,
) -> str:
    """From the markets' entries in the manifest, and the last bar's books where there are any."""
    lines = []
    for name, entry in entries.items():
        span = f"{entry['bars']:,} bars, {entry['first']} to {entry['last']}"
        dropped = dict(entry["dropped"])
        merged = dropped.pop("resampled", 0)
        lines += [
            f"{printable(name)}: {entry['interval']} bars, calendar {entry['calendar']}",
            f"  Read     {entry['rows_read']:,} rows"
            + f", {merged:,} merged into longer bars" * (merged > 0),
            f"  Dropped  {_counts(dropped)}",
            *_reference_lines(entry),
            f"  Results  {span if entry['bars'] else 'none: warm-up did not finish'}",
            f"  Alerts   {_counts(entry['alerts'])}",
            *(_risk_lines(risks[name]) if name in risks else ()),
        ]
    lines.append(f"Results are in {out}. To see them: stalewatch report {shlex.quote(str(out))}")
    if not all(entry["complete"] for entry in entries.values()):
        lines.append("Stopped on request." + " The same command resumes." * bool(state))
    return "\n".join(lines)


def _reference_lines(entry: Mapping[str, Any]) -> Iterator[str]:
    if "reference_rows_read" in entry:
        read, dropped = entry["reference_rows_read"], entry["reference_dropped"]
        yield f"  Second   {read:,} rows of the reference; dropped: {_counts(dropped)}"


def _risk_lines(books: Mapping[str, PortfolioRisk]) -> Iterator[str]:
    risk, *named = books.values()
    form = ".3%" if risk.unit == "weight" else ",.2f"
    if math.isfinite(risk.hidden_pnl):
        yield (
            f"  Hidden   {risk.hidden_pnl:+z{form}} by stale marks "
            f"(95%: {risk.hidden_pnl_low:+z{form}} to {risk.hidden_pnl_high:+z{form}})"
        )
        yield (
            f"  P&L      {risk.pnl:+z{form}} on the last day, "
            f"or {risk.implied_pnl:+z{form}} at implied prices"
        )
    if math.isfinite(risk.value_at_risk):
        yield (
            f"  Risk     {risk.confidence * 100:g}% VaR over the next {risk.horizon_bars} bars: "
            f"{risk.value_at_risk:{form}} (raw, from past bars: {risk.raw_value_at_risk:{form}})"
        )
    if risk.missing:
        yield (
            f"  Missing  {printable(some(list(risk.missing)))}: not in the feed, "
            f"{missing_words(risk)}"
        )
    if named:
        yield from _book_lines(named, form)


def _book_lines(books: list[PortfolioRisk], form: str) -> Iterator[str]:
    """A table, with the books that hide most first."""

    def cell(value: float, form: str) -> str:
        return f"{value:{form}}" if math.isfinite(value) else "-"

    books.sort(key=lambda book: -abs(book.hidden_pnl) if math.isfinite(book.hidden_pnl) else 1)
    rows, limits = [("", "hidden", "P&L", "VaR", "stale")], [""]
    for book in books[:_MOST_BOOKS]:
        figures = cell(book.hidden_pnl, f"+z{form}"), cell(book.pnl, f"+z{form}")
        risks = cell(book.value_at_risk, form), cell(book.stale_exposure, ".0%")
        rows.append((printable(book.book, 30), *figures, *risks))
        uses = [(used, name) for name, _, used in limits_of(vars(book)) if math.isfinite(used)]
        used, name = max(uses, default=(0, ""))
        limits.append(name and f"  {used:.0%} of its {LIMIT_WORDS[name]} limit")
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    for number, (name, *cells) in enumerate(rows):
        line = "  ".join([name.ljust(first), *map(str.rjust, cells, widths)])
        yield f"  {'' if number else 'Books':9}{line}{limits[number]}"
    if len(books) > _MOST_BOOKS:
        yield f"  {'':9}and {len(books) - _MOST_BOOKS:,} more, in the report"


def _counts(counts: Mapping[str, int]) -> str:
    ranked = sorted(counts.items(), key=lambda item: -item[1])
    return ", ".join(f"{count:,} {name}" for name, count in ranked) or "none"

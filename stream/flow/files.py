"""Files or frames as a market, for the `replay` command and the `replay` call alike."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from itertools import islice

from stalewatch.connectors.files import BarFiles, ReadOptions, open_bars
from stalewatch.connectors.files.positions import Holdings
from stalewatch.connectors.files.reference import batches_beside, open_reference
from stalewatch.connectors.files.rows.intake import Paths
from stalewatch.connectors.outputs.layout import iso
from stalewatch.core.errors import StalewatchError
from stalewatch.core.grid.bars import Batch
from stalewatch.core.positions import Positions
from stalewatch.core.settings import Settings
from stalewatch.core.state import State

from .market import Market
from .reference import Reference

NO_RESULTS = (
    "no model could be fitted before the input ended, so there are no results; "
    "give more days of bars, or a shorter --warmup"
)


class BatchFeed:
    """A feed over `batches(start)`, which gives the same batches every time."""

    def __init__(self, batches: Callable[[int], Iterator[Batch]], position: int | None) -> None:
        self.finished = False
        self._read = position or 0
        self._batches = batches(self._read)

    def poll(self) -> list[Batch]:
        batch = next(self._batches, None)
        self.finished = batch is None or batch.final
        self._read += batch is not None
        return [batch or Batch(final=True)]

    def position(self) -> int:
        return self._read

    def close(self) -> None:
        """The batches are the caller's to close."""


@contextmanager
def open_market(
    paths: Paths,
    options: ReadOptions,
    settings: Settings,
    *,
    name: str | None,
    model: State | None,
    positions: Positions | Holdings | None,
    groups: Mapping[str, Sequence[str]] | None,
    reference: tuple[Paths, ReadOptions] | None,
) -> Iterator[tuple[Market, list[str]]]:
    """The market, and what the user should be told of its input."""
    with open_bars(paths, options) as files, ExitStack() as stack:
        if model is None:
            _require_history(files, settings)
        second = stack.enter_context(_open_reference(*reference, files)) if reference else None
        held, how_read, said = _placed(positions, options, files)
        market = Market(
            name=name or files.calendar.name,
            calendar=files.calendar,
            schedule=files.schedule,
            settings=settings,
            open_feed=partial(BatchFeed, files.batches),
            source={
                "origin": "files",
                "input_hash": files.fingerprint,
                "reference_hash": second and second.fingerprint,
                **how_read,
            },
            model=model,
            positions=held,
            groups=groups,
            covariates=files.covariates,
        )
        notices = [*files.notices, files.calendar.warning(files.first, files.last), *said]
        if second:
            feed = partial(BatchFeed, partial(batches_beside, second, files))
            market = replace(market, reference=Reference(second.schedule, feed))
            notices += [f"reference: {notice}" for notice in second.notices]
        trained_until = market.monitor().trained_until
        if trained_until is not None and trained_until > files.first:
            market = replace(market, in_sample=True)
            notices.append(
                f"the model was fitted on bars up to {iso(trained_until)}, and this replay starts "
                f"at {iso(files.first)}: its results are in-sample, and better than live ones"
            )
        yield market, list(dict.fromkeys(filter(None, notices)))


def _placed(
    given: Positions | Holdings | None, options: ReadOptions, files: BarFiles
) -> tuple[Positions | None, State, list[str]]:
    """The positions, the choices that a resume must repeat, and what the user should be told."""
    if not isinstance(given, Holdings):
        return given, {}, []
    zone = options.timezone or files.calendar.zone
    positions, notices, how_read = given.positions(zone), given.notes, {}
    if given.needs_zone:
        how_read = {"positions_timezone": zone, "positions_date_order": options.date_order}
        why = (
            "as --timezone says" if options.timezone else "the calendar's; --timezone sets another"
        )
        notices.append(f"{given.label}: times that state no zone are read in {zone}, {why}")
    times = positions._rows.ts
    if len(times) and times[0] >= files.schedule.end(files.last):
        notices.append(
            f"{given.label}: its first time, {iso(int(times[0]))}, is after the last bar, so "
            "nothing is held; to hold it throughout, remove the times"
        )
    return positions, how_read, notices


def _open_reference(paths: Paths, options: ReadOptions, main: BarFiles) -> BarFiles:
    try:
        return open_reference(paths, options, main)
    except StalewatchError as error:
        hint = ' (its own flags go in --reference-flags="...")' * ("--" in str(error))
        raise StalewatchError(f"reference: {error}{hint}") from None


def _require_history(files: BarFiles, settings: Settings) -> None:
    if settings.warmup_bars is None:
        have, warmup, unit, flag = (
            files.trading_days,
            settings.warmup_days,
            "trading day",
            "--warmup",
        )
    else:
        bars = files.schedule.bars(files.first, files.schedule.end(files.last))
        warmup, unit, flag = settings.warmup_bars, "bar", "--warmup-bars"
        have = sum(1 for _ in islice(bars, warmup + 1))
    if have <= warmup:
        flag = "--warmup-bars" if have == 1 else flag  # there is no shorter warm-up in days
        raise StalewatchError(
            f"too little history: the input has {have} {unit}{'s' * (have != 1)} and warm-up "
            f"takes {warmup}; give more, shorten it with {flag}, or pass --model"
        )

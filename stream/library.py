"""`replay` for a script or a notebook: a plain loop in place of the dataflow, and no folder."""

import os
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from tqdm import tqdm

from stalewatch.connectors import load_model
from stalewatch.connectors.files import ReadOptions
from stalewatch.connectors.files.bar_files import options_of
from stalewatch.connectors.files.groups import read_groups
from stalewatch.connectors.files.positions import open_positions
from stalewatch.connectors.files.positions.limits import read_limits
from stalewatch.connectors.files.rows.intake import Paths
from stalewatch.connectors.files.unpack.frames import is_frame
from stalewatch.connectors.outputs.memory import MemoryRun
from stalewatch.connectors.outputs.results import Results
from stalewatch.connectors.update import MarketUpdate
from stalewatch.core.alerts.detectors.limit import Limits, checked_limits
from stalewatch.core.errors import StalewatchError
from stalewatch.core.grid.closer import BarCloser
from stalewatch.core.positions import Positions
from stalewatch.core.settings import Settings
from stalewatch.core.state import State
from stalewatch.core.text import printable

from .flow.files import NO_RESULTS, open_market
from .flow.groups import DeclaredGroups
from .flow.market import Market
from .flow.reference import ReferenceBars, ReferenceReader

_PATH = (str, os.PathLike)
_BAR = "{desc} {percentage:3.0f}%|{bar:24}| {elapsed}<{remaining}"
_TURN_BARS = 64
_KEYWORDS = {
    "--warmup": "warmup_days in Settings",
    "--warmup-bars": "warmup_bars in Settings",
    "--model": "a model",
    '--reference-flags="..."': "reference_options",
}
"""For the flags in messages whose keywords have other names."""


def replay(
    data: Paths,
    settings: Settings | None = None,
    *,
    model: State | str | os.PathLike[str] | None = None,
    positions: Positions | str | os.PathLike[str] | Any | None = None,
    limits: Limits | str | os.PathLike[str] | None = None,
    groups: Mapping[str, Sequence[str]] | str | os.PathLike[str] | None = None,
    reference: Paths | None = None,
    reference_options: Mapping[str, Any] | None = None,
    progress: bool = True,
    **options: Any,
) -> Results:
    """Run data frames or files through the monitor, and give what `open_run` would.

    `data` and `options` are those of `read_bars`, such as `calendar="XNYS"`. `reference` and
    `reference_options` are the same for a second source. `model`, `positions`, `limits` and
    `groups` are objects or files, and `positions` may be a data frame. What the command would
    print as notes comes as a `UserWarning`.
    """
    _check_type("settings", settings, Settings, "Settings(warmup_days=2)")
    _check_type("model", model, (dict, *_PATH), "a file, or what Monitor.fit returns")
    if not (isinstance(positions, _PATH) or is_frame(positions)):
        _check_type("positions", positions, Positions, 'Positions({"SPY": 1}), a file or a frame')
    _check_type("groups", groups, (Mapping, *_PATH), '{"venue=ARCA": ["SPY"]}, or a file')
    if isinstance(groups, Mapping) and any(isinstance(each, str) for each in groups.values()):
        raise StalewatchError('groups maps each group to a list: write {"venue=ARCA": ["SPY"]}')
    if reference is None and reference_options:
        raise StalewatchError("reference_options needs a reference: give the second source's data")
    if limits is not None and positions is None:
        raise StalewatchError("limits need positions: give the books that they apply to")
    limits = (
        read_limits(Path(limits)) if isinstance(limits, _PATH) else checked_limits(limits or {})
    )
    fitted = load_model(Path(model)) if isinstance(model, _PATH) else model
    settings = settings or (Settings(link=fitted["settings"]["link"]) if fitted else Settings())
    second = None if reference is None else (reference, _options(reference_options or {}))
    try:
        reading = _options(options)
        held = (
            positions
            if positions is None or isinstance(positions, Positions)
            else open_positions(positions, reading)
        )
        with open_market(
            data,
            reading,
            settings,
            name=None,
            model=fitted,
            positions=held,
            groups=read_groups(Path(groups)) if isinstance(groups, _PATH) else groups,
            reference=second,
        ) as (market, notices):
            _warn(notices)
            run, notices = _collect(replace(market, limits=limits), progress)
        _warn(notices)
        if not run.markets[market.name]["bars"]:
            raise StalewatchError(NO_RESULTS)
    except StalewatchError as error:
        flag = r'--[a-z-]+(="\.\.\.")?'
        raise StalewatchError(
            re.sub(flag, lambda m: _KEYWORDS.get(m[0], m[0]), str(error))
        ) from None
    return run


def _check_type(name: str, given: object, kinds: Any, example: str) -> None:
    if given is not None and not isinstance(given, kinds):
        raise StalewatchError(f"{name} is a {type(given).__name__}: give {example}")


def _options(keywords: Mapping[str, Any]) -> ReadOptions:
    if unknown := keywords.keys() - {"hours", *ReadOptions.__dataclass_fields__}:
        name = min(unknown)
        fix = "give it in Settings" if hasattr(Settings, name) else "see those of read_bars"
        raise StalewatchError(f"replay has no option {name!r}: {fix}")
    return options_of(**keywords)


def _warn(notices: Sequence[str]) -> None:
    if notices:
        warnings.warn("\n".join(map(printable, dict.fromkeys(notices))), stacklevel=3)


def _collect(market: Market, progress: bool) -> tuple[MemoryRun, list[str]]:
    run = MemoryRun(market.name, market.manifest_entry())
    notices: list[str] = []
    with tqdm(total=1.0, desc="Replaying", bar_format=_BAR, disable=not progress) as shown:
        for update in _updates(market):
            run._write(update)
            notices += update.result.notices if update.result else update.notices
            if update.progress:
                shown.update(update.progress - shown.n)
    return run, notices


def _updates(market: Market) -> Iterator[MarketUpdate]:
    """Each bar's result, and after each batch the counts."""
    feed, closer, monitor = market.open_feed(None), BarCloser(market.schedule), market.monitor()
    groups = DeclaredGroups(market.groups) if market.groups else None
    reader = second = None
    if market.reference:
        reader = ReferenceReader(market.reference.open_feed(None), market.schedule.interval)
        second = ReferenceBars(market.reference, market.schedule, closer, None)
    while not feed.finished:
        (batch,) = reader.beside(feed.poll()) if reader else feed.poll()
        notices: list[str] = []
        if second:
            second.add(batch, notices)
        closer.add(batch)
        while bars := closer.close(_TURN_BARS):
            for bar in bars:
                bar = groups.attach(bar, notices) if groups else bar
                bar = second.attach(bar, notices) if second else bar
                yield MarketUpdate(market.name, monitor.update(bar))
        status = MarketUpdate(market.name, notices=tuple(notices), progress=batch.progress)
        status = replace(
            status, rows_read=closer.rows_read, dropped=closer.dropped, final=batch.final
        )
        if second:
            second.keep_up()
        yield second.counted(status) if second else status

"""`stalewatch run`: the markets of a configuration file, on one process or several."""

import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from tempfile import TemporaryDirectory

from stalewatch.connectors.calendars import open_schedule
from stalewatch.connectors.feeds.feed import FeedContext
from stalewatch.connectors.feeds.guarded import GuardedFeed
from stalewatch.connectors.feeds.journal import Journal
from stalewatch.connectors.feeds.options import Source
from stalewatch.connectors.feeds.positions.file import PositionsFile
from stalewatch.connectors.feeds.positions.options import KafkaPositions
from stalewatch.connectors.feeds.sources import open_feed
from stalewatch.connectors.files import ReadOptions, open_bars
from stalewatch.connectors.files.groups import read_groups
from stalewatch.connectors.files.positions import open_positions
from stalewatch.connectors.files.positions.limits import read_limits
from stalewatch.connectors.model_file import load_model
from stalewatch.connectors.serve.server import serve
from stalewatch.core.errors import StalewatchError
from stalewatch.core.grid.bars import SECOND
from stalewatch.core.grid.durations import format_duration
from stalewatch.core.state import State

from ..config import Config, load_config
from ..flow.cluster.layout import Layout
from ..flow.cluster.session import ClusterSession
from ..flow.dataflow import Outputs
from ..flow.execute import stopping_on_signals
from ..flow.market import Market
from ..flow.positions import LOG_FOLDER
from ..flow.reference import Reference
from ..flow.resume import LiveMarket
from ..flow.session import Session
from ..flow.state_folder import StateFolder
from ..terminal import warn
from .history import start_from

_SUPERVISED = "STALEWATCH_SUPERVISED"


def run(
    path: Path,
    *,
    host: str | None = None,
    port: int | None = None,
    processes: int | None = None,
    process_id: int | None = None,
) -> int:
    """The exit status. Being told to stop is how a live run ends, and no failure."""
    if _SUPERVISED in os.environ:
        threading.Thread(target=_follow_parent, daemon=True).start()
    config = load_config(path)
    if config.cluster:
        _cluster_session(config, config.outputs(host, port), processes, process_id).run()
        return 0
    count = processes or config.processes
    if count > len(config.markets):
        raise StalewatchError(
            f"a market lives on one process: use {len(config.markets)} processes or fewer"
        )
    if count > 1 and config.piped():
        raise StalewatchError("standard input can feed only one process: leave out --processes")
    if process_id is not None and process_id >= count:
        raise StalewatchError(f"process id {process_id} needs --processes {process_id + 1} or more")
    to = config.outputs(host, port)
    if scratch := os.environ.get(_SUPERVISED):
        to = replace(to, scratch=Path(scratch))
    if count == 1 or process_id is not None:
        _session(config, to, count, process_id or 0).run()
        return 0
    ports = [to.port + index if to.port else 0 for index in range(count)]
    for index, own_port in enumerate(ports):  # so that all of them start, or none
        _session(config, to, count, index)
        serve(to.host, own_port, live=True, markets={}).close()
    command = [
        sys.executable,
        "-m",
        "stalewatch.stream",
        "run",
        "--host",
        to.host,
        f"--processes={count}",
    ]
    return _supervise(
        [
            [*command, f"--process-id={index}", f"--port={own_port}", "--", str(path)]
            for index, own_port in enumerate(ports)
        ]
    )


def _session(config: Config, to: Outputs, count: int, index: int) -> Session:
    own = list(config.markets)[index::count]
    elsewhere = [name for name in config.markets if name not in own]
    return Session(_markets(config, own, index), to, index, elsewhere)


def _cluster_session(
    config: Config, to: Outputs, processes: int | None, index: int | None
) -> ClusterSession:
    assert config.cluster
    addresses = config.cluster.addresses
    if processes not in (None, len(addresses)):
        raise StalewatchError("a [cluster] has a process for each address: leave out --processes")
    if (index is None and len(addresses) > 1) or (index or 0) >= len(addresses):
        raise StalewatchError(
            "say which of the cluster's addresses this process has, with --process-id "
            f"from 0 to {len(addresses) - 1}"
        )
    layout = Layout(addresses, index or 0, list(config.markets), config.cluster.timeout / SECOND)
    return ClusterSession(_markets(config, layout.held_by(layout.index), None), to, layout)


def _markets(config: Config, names: Sequence[str], process: int | None) -> list[Market]:
    state = StateFolder(config.state, config.out, process) if config.state else None
    return [_market(config, name, state.market_folder(name) if state else None) for name in names]


def _market(config: Config, name: str, state: Path | None) -> Market:
    table, source = config.markets[name], config.markets[name].source
    for each in table.sources():
        each.preflight()
    calendar = table.open_calendar()
    schedule = open_schedule(calendar, table.interval)
    only_kafka = all(each.type == "kafka" for each in table.sources())
    journal = Journal(state / "journal") if state and not only_kafka else None
    context = FeedContext(
        name,
        schedule,
        config.out / "dead-letters" / name,
        intake=journal,
        state=state,
        backfill=True,
        warmup=None if table.model or table.history else table.settings,
    )
    market: Market = LiveMarket(
        name=name,
        calendar=calendar,
        schedule=schedule,
        settings=table.settings,
        open_feed=partial(open_feed, source, context),
        source={"origin": source.origin(), "model": table.model and table.model.name},
        live=True,
        folder=state,
        journal=journal,
        resends=source.type == "kafka",
        wait=source.delay + source.lateness,
        close_early=source.close_early,
        model=load_model(table.model) if table.model else None,
        limits=read_limits(table.limits) if isinstance(table.limits, Path) else table.limits,
        groups=read_groups(table.groups) if table.groups else None,
        expected=source.expected(),
        covariates=source.covariates(),
    )
    if table.positions:
        zone = getattr(source, "timezone", None) or table.history_timezone
        market = _with_positions(market, table.positions, zone, context)
    if table.reference:
        market = _with_reference(
            market, table.reference.source, table.reference_interval(), context
        )
    # Only history gets the file as it is now: a bar that is done again must not.
    live = replace(market, positions=None) if market.open_positions else market
    if not table.history:
        return live

    @cache
    def history() -> State:
        options = ReadOptions(
            calendar=calendar,
            interval=table.interval,
            timezone=table.history_timezone,
            stamp=table.history_stamp,
            covariates=market.covariates,
        )
        # Symbols that the feed will never send would look like an outage.
        with open_bars(table.history or (), options) as files:
            return start_from(files, market.monitor(), name, set(market.expected))

    return replace(live, history=history)


def _with_positions(
    market: Market, given: Path | KafkaPositions, timezone: str | None, main: FeedContext
) -> Market:
    if isinstance(given, KafkaPositions):
        given.preflight()
        from stalewatch.connectors.feeds.positions.topic import PositionsTopic

        letters = main.dead_letters / "positions"
        return replace(market, open_positions=partial(PositionsTopic, given, letters))
    watched = replace(market, open_positions=partial(PositionsFile, given, timezone))
    is_pipe = given.exists() and not (given.is_file() or given.is_dir())  # it is read once
    try:
        holdings = open_positions(given, ReadOptions(timezone=timezone))
        positions = holdings.positions(timezone)
    except StalewatchError:
        if not is_pipe and main.state and (main.state / LOG_FOLDER).is_dir():
            return watched  # the state has the last good book, and the reader says what is wrong
        raise
    for note in holdings.notes:
        warn(note)
    return replace(market if is_pipe else watched, positions=positions)


def _with_reference(market: Market, source: Source, interval: int, main: FeedContext) -> Market:
    schedule = open_schedule(market.calendar, interval)
    state = main.state and main.state / "reference"
    context = FeedContext(
        market.name, schedule, main.dead_letters / "reference", main.intake, state
    )
    guarded = partial(GuardedFeed, partial(open_feed, source, context))
    # What was learnt of one reference, such as its basis, would make another look wrong.
    origin = f"{source.origin()}, {format_duration(interval)} bars"
    return replace(
        market,
        reference=Reference(schedule, guarded, source.close_early),
        source={**market.source, "reference": origin},
    )


def _supervise(commands: Sequence[Sequence[str]]) -> int:
    """Run the processes to their end. When one fails, stop the rest: a restart resumes them all."""
    with stopping_on_signals() as stop, TemporaryDirectory(prefix="stalewatch-") as scratch:
        # Each child watches this pipe, and goes when its parent does.
        environment = {**os.environ, _SUPERVISED: scratch}
        children = [
            subprocess.Popen(command, stdin=subprocess.PIPE, env=environment)
            for command in commands
        ]
        while not stop.is_set():
            ended = [child.poll() for child in children]
            if None not in ended or any(ended):
                break
            time.sleep(0.05)
        for child in children:
            child.terminate()
        statuses = [child.wait() for child in children]
    told_to_stop = {0, *(code for n in (signal.SIGINT, signal.SIGTERM) for code in (-n, 128 + n))}
    for index, status in enumerate(statuses):
        if status < 0 and status not in told_to_stop:  # it had no chance to say so itself
            raise StalewatchError(f"process {index} was killed by signal {-status}; start again")
    return int(not told_to_stop.issuperset(statuses))


def _follow_parent() -> None:
    while os.read(0, 1):
        pass
    os._exit(1)

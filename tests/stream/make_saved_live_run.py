"""A live run that was killed with something in each of its stores. `make_saved_run` archives it."""

import os
import signal
import threading
import time
from contextlib import ExitStack, contextmanager
from functools import partial
from http.server import ThreadingHTTPServer
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

from stalewatch.connectors.outputs.notify import outbox
from stalewatch.stream.flow import session
from tests.connectors.feeds.broker import Broker
from tests.connectors.outputs.test_notify import Hook
from tests.stream.support import INTERVAL, START, Command, day
from tests.stream.test_live_positions import BOOKS, TAPE, Piped, tell_progress

_CONFIG = """out = "out"
state = "state"
port = 0
snapshot_interval = "SNAPSHOTS"
kafka_output = { brokers = ["BROKER"], results_topic = "results" }
notify.desk.url = "${DESK_URL}"

[markets.m]
calendar = "24/7"
interval = "15m"
positions = "book.csv"
limits.total.stale_amount = 1
settings.warmup_days = 2
source = { type = "stdin", clock = "event" }
"""


@contextmanager
def outputs(working):
    """A broker and a webhook."""
    broker = Broker()
    broker.create("results")
    for partition in range(4 * (not working)):
        broker.lead("results", partition, -1)
    with ThreadingHTTPServer(("127.0.0.1", 0), Hook) as hook:
        hook.received, hook.refused, hook.status = [], [], 200 if working else 503
        threading.Thread(target=hook.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield broker, hook
        finally:
            hook.shutdown()
            broker.stop()


def run(broker, hook, stdin, snapshots, first=None):
    """Of the configuration in this folder."""
    text = Path("config.template").read_text()
    Path("run.toml").write_text(
        text.replace("BROKER", broker.address).replace("SNAPSHOTS", snapshots)
    )
    prepare = partial(_prepare, Path.cwd(), hook.server_port, first)
    return Command(Path.cwd(), "run", "run.toml", stdin=stdin.absolute(), first=prepare)


def _prepare(folder, port, first):
    os.chdir(folder)
    os.environ.update(DESK_URL=f"json://127.0.0.1:{port}", no_proxy="127.0.0.1")
    if first:
        first(folder)


def _as_if_live(folder):
    tell_progress(folder)
    clock = SimpleNamespace(time_ns=lambda: day(2), monotonic=time.monotonic)
    for module in (session, outbox):
        patch.object(module, "time", clock).start()


def kill_a_live_run():
    """A first run leaves a snapshot. What a second one got is only in the journal and the log."""
    Path("config.template").write_text(_CONFIG)
    with ExitStack() as held:
        broker, hook = held.enter_context(outputs(working=False))
        feed, sent = Piped(Path(), held), 0
        for snapshots, stops in (("100ms", [215]), ("1h", [230, 245, 250])):
            feed.hold(BOOKS[sent])
            with run(broker, hook, feed.stdin, snapshots, _as_if_live) as command:
                _reach(command, "read")
                if sent:
                    _reach(command, f"clock-{START + sent * INTERVAL}")
                for bar in stops:
                    if bar != stops[0]:
                        feed.hold(BOOKS[sent])
                        _reach(command, "read")
                    feed.send(TAPE.cut(sent, sent := bar).messages())
                    _reach(command, f"clock-{START + bar * INTERVAL}")
                time.sleep(3)  # for the last snapshot, and for a notification to be refused
                command.wait(signal.SIGKILL)
            for litter in ("read", "clock-*", "log-*", "errors-*", "run.toml"):
                for path in Path().glob(litter):
                    path.unlink()
    assert hook.refused
    feed.stdin.unlink()
    TAPE.save("bars.parquet")
    Path("rest.jsonl").write_bytes(b"".join(line + b"\n" for _, line in TAPE.cut(sent).messages()))


def _reach(command, name):
    command.until(Path(name).exists)
    Path(name).unlink()

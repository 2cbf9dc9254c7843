"""The dataflow on Bytewax's cluster gives the files of one uninterrupted process."""

import os
import random
import re
import resource
import select
import signal
import socket
import tarfile
import time
from contextlib import closing
from functools import partial

import pytest

from stalewatch.connectors.outputs import open_run
from stalewatch.stream.flow import checkpoints
from stalewatch.stream.flow.cluster.layout import Layout
from stalewatch.stream.flow.cluster.session import ClusterSession
from stalewatch.stream.jobs import replay
from tests.stream.clusters import (
    MARKETS,
    Feeds,
    assert_same_results,
    cluster_config,
    every_market_has,
    free_addresses,
    messages,
    running,
)
from tests.stream.hosts import two_hosts
from tests.stream.make_saved_run import ARCHIVES, FOLDERS, RELEASED, REPLAY
from tests.stream.support import DAY_BARS, Command, bars_written, call
from tests.stream.test_run import STDIN, configure


@pytest.fixture(scope="module")
def full():
    with closing(Feeds()) as made:
        made.fill(1)
        yield made


@pytest.fixture(scope="module")
def on_one(full, tmp_path_factory):
    folder = tmp_path_factory.mktemp("one")
    assert call("run", configure(folder, full.sources(end=True), record=True)) == 0
    assert bars_written(folder / "out") == len(MARKETS) * 2 * DAY_BARS
    return folder / "out"


@pytest.fixture
def feeds():
    with closing(Feeds()) as made:
        yield made


def test_one_to_two_to_three_to_one_with_kills_between(feeds, on_one, tmp_path):
    out, rng = tmp_path / "out", random.Random(0)
    # Of each run: its processes, the share of the bars that has come, and who gets which signal.
    runs = [
        (0, 0.55, 0, signal.SIGKILL),
        (2, 0.65, 1, signal.SIGKILL),
        (2, 0.75, 1, signal.SIGTERM),
        (3, 0.85, 0, signal.SIGKILL),
    ]
    for size, share, victim, number in runs:
        before = int((feeds.sent - 0.5) * 4 * DAY_BARS)
        feeds.fill(share)
        with running(cluster_config(tmp_path, feeds.sources(), size), size) as cluster:
            cluster.until(lambda before=before: every_market_has(out, max(before, 0) + 8))
            time.sleep(rng.uniform(0, 0.2))
            statuses = cluster.send(victim, number)
        del statuses[victim], cluster[victim]
        if number == signal.SIGTERM:
            assert statuses == [0], cluster.errors
            continue
        assert statuses == [1] * len(cluster), cluster.errors
        for errors in cluster.errors:
            assert re.fullmatch(rf"(note: .*\n)*stalewatch: .* {victim} \S+ has gone .*\n", errors)
    feeds.fill(1)
    assert call("run", cluster_config(tmp_path, feeds.sources(end=True), 0)) == 0
    assert_same_results(out, on_one)


def test_a_stop_of_one_process_ends_all_with_a_last_snapshot(full, feeds, tmp_path):
    names = MARKETS[:2]  # so that the one that is stopped holds none
    config = cluster_config(tmp_path, full.sources(names), 3, snapshot_interval="1h")
    with running(config, 3) as cluster:
        cluster.until(lambda: all("ready" in each.output for each in cluster[:2]))
        assert cluster.send(2) == [0, 0, 0], cluster.errors
    assert "holds no market" in cluster[2].output
    stopped = open_run(tmp_path / "out").markets
    assert min(entry["bars"] for entry in stopped.values()) > 0
    # A resume cuts the results back to the snapshot, and these topics have nothing to read again.
    config = cluster_config(tmp_path, feeds.sources(names), 0)
    with running(config, 0) as alone:
        alone.until(lambda: "Resuming" in alone[0].output)
        alone.send(0)
    for name, entry in open_run(tmp_path / "out").markets.items():
        assert entry["bars"] == stopped[name]["bars"]


def test_separate_processes_move_onto_a_cluster(feeds, on_one, tmp_path):
    out = tmp_path / "out"
    feeds.fill(0.7)
    config = cluster_config(tmp_path, feeds.sources(), 0, processes=3)
    for index, number in ((1, signal.SIGTERM), (2, signal.SIGKILL)):  # 0 has no store to add to
        with Command(tmp_path, "run", config, "--process-id", index) as apart:
            apart.until(lambda apart=apart: "resolved" in apart.output)
            apart.wait(number)
    feeds.fill(1)
    for names in (MARKETS[:1] + MARKETS[:1:-1], MARKETS):  # east is removed, and comes back
        with running(cluster_config(tmp_path, feeds.sources(names, end=True), 2), 2) as cluster:
            assert cluster.wait() == [0, 0], cluster.errors
        assert "east: warming up" not in cluster[0].output + cluster[1].output
    assert [path.name for path in tmp_path.glob("state/process-*")] == ["process-0"]
    assert_same_results(out, on_one)


def test_two_hosts_through_a_cut_link_and_a_lost_host(on_one, tmp_path):
    out = tmp_path / "out"
    with two_hosts(tmp_path) as hosts:
        with hosts.running(0.65, timeout="3s") as cluster:
            cluster.until(lambda: every_market_has(out, 20))
            hosts.link("down")
            assert cluster.wait() == [1, 1], cluster.errors
        for own, other in ((0, 1), (1, 0)):
            name = f"process {other} ({hosts.addresses[other]})"
            assert f"no word from {name} for 3s" in cluster.errors[own]

        hosts.link("up")
        with hosts.running(0.8, timeout="6s") as cluster:
            cluster.until(lambda: every_market_has(out, 80))
            hosts.link("down")
            cluster.until(lambda: all("every market waits" in each for each in cluster.errors))
            hosts.link("up")
            hosts.fill(0.9)
            cluster.until(lambda: every_market_has(out, 130))
            assert all("is back" in each for each in cluster.errors)
            hosts.link("down")  # so that the other hears nothing of the kill
            assert cluster.send(0, signal.SIGKILL) == [-signal.SIGKILL, 1]
        assert "it or the network is down" in cluster.errors[1]

        hosts.link("up")
        with hosts.running(1, end=True) as cluster:
            assert cluster.wait() == [0, 0], cluster.errors
    assert_same_results(out, on_one)


def is_drained(pipe):
    return not select.select([pipe], [], [], 0)[0]


def treat_as_large():
    checkpoints.FEWEST_SYMBOLS, checkpoints._BARS_A_COPY = 5, 7


def test_a_markets_journal_and_model_files_follow_it(full, on_one, tmp_path):
    """East is piped, so what a kill undoes can come only from its journal."""
    out, lines = tmp_path / "out", [line + b"\n" for _, line in messages("east")]
    north, east = full.sources(["north"], end=True), {"east": STDIN}
    os.mkfifo(fifo := tmp_path / "fifo")
    with open(fifo, "r+b", buffering=0) as producer:
        # On process 1 it has snapshots. On process 0 it has none, and its journal holds all since.
        for sources, interval, first, last, sign in (
            (north | east, "50ms", 0, 1200, lambda _: every_market_has(out, 40)),
            (east | north, "1h", 1200, 1600, lambda run: "03-07T03:00" in run[0].output),
        ):
            config = cluster_config(tmp_path, sources, 2, snapshot_interval=interval)
            with running(config, 2, stdin=fifo, first=treat_as_large) as cluster:
                for at in range(first, last, 100):
                    producer.write(b"".join(lines[at : at + 100]))
                cluster.until(partial(sign, cluster))
                cluster.until(lambda: is_drained(producer))
                cluster.send(list(sources).index("east"), signal.SIGKILL)
    assert list(tmp_path.glob("state/process-0/feeds/east/model/*.copy"))
    (tmp_path / "rest").write_bytes(b"".join(lines[1600:]))
    with running(cluster_config(tmp_path, north | east, 0), 0, stdin=tmp_path / "rest") as alone:
        assert alone.wait() == [0], alone.errors
    ours, whole = open_run(out), open_run(on_one)
    assert ours.table("staleness", market="east").equals(whole.table("staleness", market="east"))
    assert ours.alerts(market="east") == whole.alerts(market="east")
    assert ours.markets["east"]["rows_read"] == len(lines)


class AllOnTheSecond(Layout):
    def held_by(self, index):
        return self.markets if index else []


def replay_as_one_of(addresses, index):
    """A saved run is a replay, which no command puts on a cluster."""
    replay.Session = lambda markets, to: ClusterSession(
        markets if index else [], to, AllOnTheSecond(addresses, index, [markets[0].name], 30)
    )


@pytest.mark.parametrize("name", [name for name in RELEASED if "live" not in name])
def test_a_released_state_resumes_on_a_cluster(name, tmp_path, monkeypatch):
    for folder in ("alone", "cluster"):
        with tarfile.open(ARCHIVES / f"{name}.tar.xz") as archive:
            archive.extractall(tmp_path / folder, filter="data")
    monkeypatch.chdir(tmp_path / "alone")
    assert call(*REPLAY, *FOLDERS) == 0
    monkeypatch.chdir(tmp_path / "cluster")
    member = partial(partial, replay_as_one_of, free_addresses(2))
    with (
        Command(tmp_path, *REPLAY, *FOLDERS, first=member(0)) as zero,
        Command(tmp_path, *REPLAY, *FOLDERS, first=member(1)) as one,
    ):
        assert (zero.wait(), one.wait()) == (0, 0), (zero.errors, one.errors)
    assert "warming up" not in one.output
    assert_same_results(tmp_path / "cluster/out", tmp_path / "alone/out")


def test_a_full_disk_is_a_plain_error_and_the_cluster_resumes(full, on_one, tmp_path):
    """A limit on the size of files stands in for the disk. Only the store's reach it."""
    config = cluster_config(tmp_path, full.sources(MARKETS[:1], end=True), 2)
    limit = partial(resource.setrlimit, resource.RLIMIT_FSIZE, (100_000, 100_000))
    with running(config, 2, first=limit) as cluster:
        assert cluster.wait() == [1, 1]
    for errors in cluster.errors:
        assert re.fullmatch(r"(note: .*\n)*stalewatch: .*state's disk is full.*\n", errors)
    with running(config, 2) as cluster:
        assert cluster.wait() == [0, 0], cluster.errors
    ours, whole = open_run(tmp_path / "out"), open_run(on_one)
    assert ours.table("staleness").equals(whole.table("staleness", market=MARKETS[0]))


def test_a_cluster_needs_no_state(full, on_one, tmp_path):
    top = {"cluster.addresses": free_addresses(2), "record": True}
    with running(configure(tmp_path, full.sources(MARKETS[:2], end=True), **top), 2) as cluster:
        assert cluster.wait() == [0, 0], cluster.errors
    ours, whole = open_run(tmp_path / "out"), open_run(on_one)
    for name in MARKETS[:2]:
        assert ours.table("staleness", market=name).equals(whole.table("staleness", market=name))


def test_a_failure_is_told_by_every_process(full, tmp_path):
    sources = full.sources(MARKETS[:1]) | {"piped": {"type": "stdin"}}
    with running(cluster_config(tmp_path, sources, 2), 2, stdin=tmp_path) as cluster:
        assert cluster.wait() == [1, 1], cluster.errors
    told, own = (errors.splitlines()[-1] for errors in cluster.errors)
    assert re.fullmatch(r"stalewatch: cannot read standard input.*", own)
    assert re.fullmatch(r"stalewatch: .* process 1 \S+ failed \(cannot read standard .*", told)


@pytest.mark.parametrize(
    ("own", "words"),
    [
        ({"record": False}, "differ in `record`"),
        ({"out": "other"}, "storage that all hosts share"),
        ({"state": "other"}, "storage that all hosts share"),
    ],
)
def test_processes_that_disagree_do_not_start(own, words, full, tmp_path):
    shared = {"cluster.addresses": free_addresses(2), "out": tmp_path / "out"}
    shared["state"] = tmp_path / "state"
    own = {key: tmp_path / value if value == "other" else value for key, value in own.items()}
    first = cluster_config(tmp_path / "0", full.sources(), 2, **shared)
    second = cluster_config(tmp_path / "1", full.sources(), 2, **shared | own)
    with (
        Command(tmp_path, "run", first, "--process-id=0") as zero,
        Command(tmp_path, "run", second, "--process-id=1") as one,
    ):
        assert (zero.wait(), one.wait()) == (1, 1)
    assert words in zero.errors
    assert words in one.errors
    assert bars_written(tmp_path / "out") == 0


def test_a_process_waits_for_the_others_on_its_own_address_alone(full, tmp_path):
    addresses = free_addresses(2)
    config = cluster_config(tmp_path, full.sources(), 2, **{"cluster.addresses": addresses})
    port = int(addresses[0].partition(":")[2])
    with Command(tmp_path, "run", config, "--process-id=0") as run:
        run.until(lambda: run.errors)
        assert f"waiting for process 1 ({addresses[1]})" in run.errors
        with socket.create_connection(("127.0.0.1", port)) as check:  # as a load balancer would
            check.sendall(b"GET / HTTP/1.0\r\n\r\n")
        socket.create_server(("127.0.0.2", port)).close()  # which a wildcard would have taken
        with Command(tmp_path, "run", config, "--process-id=0") as twin:
            assert twin.wait() == 1
        assert "is this process running already?" in twin.errors
        assert run.wait(signal.SIGTERM) == 0
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("addresses", "more", "words"),
    [
        (["127.0.0.1"], (), '"host:port"'),
        (["127.0.0.1:0"], (), '"host:port"'),
        (["0.0.0.0:2101", "127.0.0.1:1"], (), "every network"),
        (["[::]:2101", "127.0.0.1:1"], (), "every network"),
        (["127.0.0.1:1", "127.0.0.1:1"], (), "there twice"),
        ([], (), "cluster.addresses"),
        (["127.0.0.1:1", "127.0.0.1:2"], (), "--process-id from 0 to 1"),
        (["127.0.0.1:1", "127.0.0.1:2"], ("--process-id=2",), "--process-id from 0 to 1"),
        (["127.0.0.1:1", "127.0.0.1:2"], ("--processes=3",), "leave out --processes"),
    ],
)
def test_a_bad_cluster_is_refused(addresses, more, words, tmp_path, capsys):
    config = configure(tmp_path, {"m": {"type": "stdin"}}, **{"cluster.addresses": addresses})
    assert call("run", config, *more) == 1
    assert words in capsys.readouterr().err

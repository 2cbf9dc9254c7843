"""Kafka output while its brokers are away, against librdkafka's built-in broker."""

import json
import os
import signal
import socket
import socketserver
import subprocess
import sys
import threading
import time
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import pytest
from confluent_kafka import KafkaError

from stalewatch.connectors.outputs import open_run
from stalewatch.connectors.outputs.kafka import outbox, writer
from stalewatch.connectors.outputs.kafka.options import KafkaOutput
from stalewatch.core.errors import StalewatchError
from tests.connectors.feeds.broker import PRODUCE, Broker, RejectingLogins
from tests.connectors.feeds.support import wait_for
from tests.connectors.outputs.support import Bars, configure, lines, unique
from tests.stream.support import Command, bars_written, make_tape

TOPICS = {"results_topic": "results", "alerts_topic": "alerts"}


@pytest.fixture
def broker():
    broker = Broker()
    for topic in TOPICS.values():
        broker.create(topic)
    yield broker
    broker.stop()


@pytest.fixture
def nobody():
    """The address of a port of ours that refuses connections."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield f"127.0.0.1:{held.getsockname()[1]}"


@pytest.fixture
def open_outbox():
    writers = []

    def start(address, **client):
        writers.append(writer.KafkaWriter(KafkaOutput(brokers=address, client=client, **TOPICS)))
        return outbox.KafkaOutbox(writers[-1], "m", 1, threading.Event())

    yield start
    for each in writers:
        each.close()


def ready(update):
    return replace(update, result=replace(update.result, ready=True))


def symbols(values):
    return [json.loads(value)["symbol"] for value in values]


def check(address, **options):
    with closing(writer.KafkaWriter(KafkaOutput(brokers=address, **options))) as opened:
        return opened.check()


def test_what_the_brokers_refuse_is_an_error_and_their_absence_a_notice(
    broker, nobody, monkeypatch
):
    monkeypatch.setattr(writer, "CHECK_SECONDS", 60)
    assert check(broker.address, **TOPICS) is None
    with pytest.raises(StalewatchError, match="Kafka has no topic 'typo'"):
        check(broker.address, alerts_topic="typo", client={"topic.metadata.propagation.max.ms": 0})
    with pytest.raises(StalewatchError, match="bad Kafka client setting"):
        check(broker.address, client={"no.such": 1}, **TOPICS)
    with pytest.raises(StalewatchError, match=r"give message\.timeout\.ms as whole milliseconds"):
        check(broker.address, client={"message.timeout.ms": "2m"}, **TOPICS)
    monkeypatch.setattr(writer, "CHECK_SECONDS", 0.1)
    assert "check kafka_output.brokers" in check(nobody, **TOPICS)


def test_a_refused_login_is_an_error(monkeypatch):
    monkeypatch.setattr(writer, "CHECK_SECONDS", 60)
    monkeypatch.setenv("PASSWORD", "hunter2")
    client = {"security.protocol": "SASL_PLAINTEXT", "sasl.mechanism": "PLAIN"}
    client |= {"sasl.username": "me", "sasl.password": "${PASSWORD}"}
    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), RejectingLogins) as server:
        server.daemon_threads = True
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        with pytest.raises(StalewatchError, match="refused the login"):
            check(f"127.0.0.1:{server.server_address[1]}", client=client, **TOPICS)
        server.shutdown()


def test_an_outage_costs_the_oldest_results_and_no_alert(open_outbox, nobody, monkeypatch):
    monkeypatch.setattr(outbox, "RESULT_BYTES", 5000)
    monkeypatch.setattr(outbox, "DOWN_SECONDS", 0.05)
    box, bars, names = open_outbox(nobody), Bars(), [f"S{number}" for number in range(100)]
    for name in names:
        box.post(last := ready(bars(fire=[name])), is_history=True)
    status, kept = box.poll(), box.state()
    assert symbols(kept["alerts"]) == names
    assert 4000 < sum(map(len, kept["results"])) <= 5000
    assert kept["results"][-1:] == outbox.result_messages("m", last.result)
    assert status.failing and status.pending + status.lost == 200
    assert status.lost == 100 - len(kept["results"])
    assert "cannot write to the Kafka topic" in status.notices[0]
    assert "results for Kafka have been lost" in status.notices[1]
    assert not box.poll().notices


def test_a_backlog_waits_for_healthy_brokers_and_loses_nothing(open_outbox, broker, monkeypatch):
    monkeypatch.setattr(outbox, "RESULT_BYTES", 5000)
    monkeypatch.setattr(outbox, "DOWN_SECONDS", 600)
    box, bars = open_outbox(broker.address), Bars()
    for _ in range(100):
        box.post(ready(bars()), is_history=True)
    wait_for(lambda: not box.poll().pending)
    assert len(unique(broker.read("results"))) == 100


def test_a_live_bar_never_waits_for_room(open_outbox, nobody, monkeypatch):
    monkeypatch.setattr(outbox, "RESULT_BYTES", 5000)
    monkeypatch.setattr(outbox, "DOWN_SECONDS", 30)
    box, bars = open_outbox(nobody), Bars()
    for _ in range(100):
        box.post(ready(bars()), is_history=False)
    status = box.poll()
    assert status.lost and not status.failing  # it did not wait to find the brokers down


def test_a_message_that_can_never_go_does_not_hold_up_the_rest(open_outbox, broker):
    box = open_outbox(broker.address, **{"message.max.bytes": 1000})
    box.post(Bars()(fire=["A", "B" * 2000, "C"]), is_history=True)
    wait_for(lambda: not box.poll().pending)
    assert box.poll().lost == 1
    assert [alert["symbol"] for alert in unique(broker.read("alerts"))] == ["A", "C"]


@pytest.mark.parametrize("setting", ["message.timeout.ms", "delivery.timeout.ms"])
def test_an_outage_longer_than_the_timeout_keeps_the_order(open_outbox, broker, setting):
    client = {setting: 1500, "reconnect.backoff.max.ms": 100}
    box, bars, names = open_outbox(broker.address, **client), Bars(), []
    assert box.patience == 1.5
    broker.mock("broker_set_down", 1)
    for number in range(28):  # so that the first are past the timeout, and the last far from it
        names.append(f"S{number}")
        box.post(bars(fire=names[-1:]), is_history=False)
        time.sleep(0.1)
    broker.mock("broker_set_up", 1)
    wait_for(lambda: not box.poll().pending)
    assert [alert["symbol"] for alert in unique(broker.read("alerts"))] == names


@pytest.mark.parametrize(
    "refusal",
    [KafkaError.NOT_ENOUGH_REPLICAS, KafkaError.POLICY_VIOLATION],
    ids=["that the client retries", "that it hands back"],
)
def test_an_alert_does_not_end_before_it_fires_after_a_refusal(
    open_outbox, broker, monkeypatch, refusal
):
    monkeypatch.setattr(outbox, "_RETRY_SECONDS", 0.05)
    box, bars = open_outbox(broker.address), Bars()
    box.post(bars(fire=["A"]), is_history=False)
    wait_for(lambda: not box.poll().pending)
    broker.mock("broker_push_request_error_rtts", 1, PRODUCE, 1, refusal, 400)
    box.post(bars(fire=["B"]), is_history=False)
    time.sleep(0.1)  # the refusal is still on its way
    box.post(bars(resolve=["B"]), is_history=False)
    wait_for(lambda: not box.poll().pending)
    sent = [(alert["symbol"], alert["state"]) for alert in unique(broker.read("alerts"))]
    assert sent == [("A", "firing"), ("B", "firing"), ("B", "resolved")]
    assert not box.poll().lost


def test_brokers_that_hang_get_every_message_in_order(open_outbox, monkeypatch):
    monkeypatch.setattr(outbox, "DOWN_SECONDS", 1.5)
    code = (
        "from tests.connectors.feeds.broker import Broker; broker = Broker(); "
        "broker.create('alerts'); print(broker.address, flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    root = Path(__file__).parents[3]
    with subprocess.Popen([sys.executable, "-c", code], cwd=root, **pipes) as process:
        try:
            address = process.stdout.readline().strip()
            box, bars, names = open_outbox(address, **{"message.timeout.ms": 300}), Bars(), []
            process.send_signal(signal.SIGSTOP)

            def is_failing():
                names.append(f"S{len(names)}")
                box.post(bars(fire=names[-1:]), is_history=True)
                return box.poll().failing

            wait_for(is_failing)
            process.send_signal(signal.SIGCONT)
            wait_for(lambda: not box.poll().pending)
            sent = unique(Broker.read(SimpleNamespace(address=address), "alerts"))
        finally:
            process.kill()
    assert [alert["symbol"] for alert in sent] == names
    assert not box.poll().failing and not box.poll().lost


def table(address, client=""):
    return (
        f'kafka_output = {{ brokers = "{address}", results_topic = "results", '
        f'alerts_topic = "alerts"{client} }}'
    )


def test_a_run_monitors_and_stops_with_no_brokers_and_sends_it_all_later(broker, nobody, tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with (
        Command(tmp_path, "run", configure(tmp_path, table(nobody)), stdin=pipe) as run,
        pipe.open("wb") as feed,
    ):
        feed.write(lines(make_tape(days=3, symbols=6)))
        feed.flush()
        run.until(lambda: bars_written(tmp_path / "out") > 80)
        assert run.wait(signal.SIGTERM) == 0, run.errors
    assert "cannot reach Kafka" in run.errors and "kept for the next start" in run.errors
    with Command(tmp_path, "run", configure(tmp_path, table(broker.address))) as run:
        assert run.wait() == 0, run.errors
    stored = open_run(tmp_path / "out")
    assert unique(broker.read("alerts")) == stored.alerts() != []
    assert len(unique(broker.read("results"))) == len(stored.table("market"))


def test_input_that_ends_with_messages_unsent_is_a_failure(broker, tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    config = configure(
        tmp_path, table(broker.address, ', client."message.timeout.ms" = 200'), False
    )
    with Command(tmp_path, "run", config, stdin=pipe) as run:
        with pipe.open("wb") as feed:
            run.until(lambda: "Metrics" in run.output)
            broker.stop()
            feed.write(lines(make_tape(days=3, symbols=6)))
        assert run.wait() == 1
    assert "unsent, and lost" in run.errors
    assert "not everything reached kafka_output" in run.errors.splitlines()[-1]

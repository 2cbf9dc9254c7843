"""The files in deploy/, against Prometheus and Alertmanager themselves, all on loopback."""

import json
import re
import socket
import subprocess
import sys
import threading
from contextlib import ExitStack, contextmanager
from functools import partial
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import urlencode, urlsplit

import pytest
import yaml

from stalewatch.connectors.serve.status import ALERT_HOLD
from stalewatch.core.grid.durations import parse_duration
from stalewatch.stream.config import load_config
from tests.connectors.serve.support import (
    DEPLOY,
    FREEZE,
    FROZEN,
    GROUPS,
    faulty_updates,
    get,
    program,
    publish,
    updates,
    wait_for,
    with_every_metric,
)


def read(name):
    return yaml.safe_load((DEPLOY / name).read_text())


def test_the_rules_pass_their_unit_tests():
    for arguments in ("check config prometheus.yml", "test rules rules_test.yml"):
        command = [program("promtool"), *arguments.split()]
        done = subprocess.run(command, cwd=DEPLOY / "prometheus", capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr


def test_every_rule_is_described_tested_and_in_the_runbook():
    tests = read("prometheus/rules_test.yml")["tests"]
    cases = [case for test in tests for case in test["alert_rule_test"]]
    seen_firing = {case["alertname"] for case in cases if case.get("exp_alerts")}
    runbook = (DEPLOY.parent / "docs/runbook.md").read_text()
    for group in read("prometheus/rules.yml")["groups"]:
        for rule in group["rules"]:
            assert rule["labels"]["severity"]
            assert rule["annotations"].keys() == {"summary", "description"}
            assert rule["alert"] in seen_firing
            assert f"## {rule['alert']}\n" in runbook


@pytest.mark.parametrize("config", ["prometheus/prometheus.yml", "compose/prometheus.yml"])
def test_a_short_alert_outlasts_every_wait_on_its_way(config):
    route = read("alertmanager/alertmanager.yml")["route"]
    waits = [*read(config)["global"].values(), route["group_wait"], route["group_interval"]]
    assert sum(map(parse_duration, waits)) < ALERT_HOLD


def test_the_containers_get_files_that_exist_and_settings_that_load():
    for service in read("compose.yaml")["services"].values():
        assert all(port.startswith("127.0.0.1:") for port in service["ports"])
        mounts = [volume.split(":")[0] for volume in service["volumes"]]
        assert all((DEPLOY / mount).is_file() for mount in mounts if mount.startswith("."))
    port = load_config(DEPLOY / "compose/stalewatch.toml").port
    (job,) = read("compose/prometheus.yml")["scrape_configs"]
    assert job["static_configs"] == [{"targets": [f"stalewatch:{port}"]}]


@contextmanager
def webhook(received):
    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            received.extend((self.path, alert) for alert in body["alerts"])
            self.send_response(200)
            self.end_headers()

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield f"127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


@contextmanager
def daemon(path, shipped, replacements, folder, *flags):
    """Run on the shipped configuration, with only its addresses and waits replaced."""
    text = (DEPLOY / shipped).read_text()
    for old, new in replacements.items():
        assert old in text
        text = text.replace(old, new)
    folder.mkdir()
    (folder / "config.yml").write_text(text)
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    command = [path, "--config.file=config.yml", f"--web.listen-address={address}", *flags]
    with (folder / "log").open("w") as log:
        process = subprocess.Popen(command, cwd=folder, stdout=log, stderr=log)

    def is_ready():
        assert process.poll() is None, (folder / "log").read_text()
        try:
            return get(f"http://{address}/-/ready")[0] == 200
        except OSError:
            return False

    try:
        wait_for(is_ready, path)
        yield address
    finally:
        process.kill()
        process.wait()


def test_a_short_freeze_reaches_the_webhook_and_every_dashboard_query_has_data(
    start_server, tmp_path, monkeypatch
):
    monkeypatch.setenv("STALEWATCH_TOKEN", "open-sesame")
    (tmp_path / "token").write_text("open-sesame\n")
    programs = program("prometheus-alertmanager", "alertmanager"), program("prometheus")
    server, received = start_server(live=True), []
    publish(server, updates()[: FREEZE.start])
    with ExitStack() as stack:
        changes = {
            "127.0.0.1:5001": stack.enter_context(webhook(received)),
            "group_wait: 10s": "group_wait: 0s",
        }
        flags = ("--storage.path=data", "--cluster.listen-address=")
        alertmanager = stack.enter_context(
            daemon(programs[0], "alertmanager/alertmanager.yml", changes, tmp_path / "a", *flags)
        )
        changes = {
            "interval: 15s": "interval: 2s",
            "127.0.0.1:9093": alertmanager,
            "127.0.0.1:9464": urlsplit(server.url).netloc,
            "# authorization": "authorization",
            "/etc/prometheus/stalewatch-token": str(tmp_path / "token"),
            "rules.yml": str(DEPLOY / "prometheus/rules.yml"),
        }
        flags = ("--storage.tsdb.path=data",)
        prometheus = stack.enter_context(
            daemon(programs[1], "prometheus/prometheus.yml", changes, tmp_path / "p", *flags)
        )

        def query(expression):
            expression = re.sub(r"\$market|\$book", ".*", expression)
            expression = expression.replace("$__rate_interval", "5m")
            url = f"http://{prometheus}/api/v1/query?{urlencode({'query': expression})}"
            status, body = get(url)
            assert status == 200, body
            return [sample for sample in json.loads(body)["data"]["result"] if is_number(sample)]

        wait_for(lambda: query("stalewatch_ready == 1"), "the first scrape")
        assert not query("stalewatch_alert_info")
        publish(server, updates()[FREEZE.start :])  # fires and resolves within milliseconds

        path, alert = wait_for(lambda: received, "the webhook")[0]
        (fired,) = updates()[FREEZE.stop - 1].result.open_alerts
        assert (path, alert["status"]) == ("/notify", "firing")
        assert alert["labels"]["alertname"] == "StalewatchSymbolFrozen"
        assert alert["labels"]["severity"] == fired.severity
        assert alert["annotations"] == {
            "summary": f"{FROZEN} is frozen in us",
            "description": fired.message,
        }
        wait_for(lambda: query("increase(stalewatch_alerts_total[5m]) > 0"), "a first increase")

        server.publish(faulty_updates()[-1])
        wait_for(lambda: sum(path == "/page" for path, _ in received) >= 2, "two pages")
        pages = [alert["annotations"]["description"] for path, alert in received if path == "/page"]
        assert [sum(group in words for words in pages) for group in GROUPS] == [1, 1]

        server.publish(with_every_metric(updates()[-1]))
        panels = json.loads((DEPLOY / "grafana/dashboard.json").read_text())["panels"]
        for expression in (target["expr"] for panel in panels for target in panel["targets"]):
            if not expression.startswith("process_") or sys.platform == "linux":
                wait_for(partial(query, expression), expression, seconds=20)


def is_number(sample):
    return sample["value"][1] != "NaN"

import base64
import gc
import gzip
import json
import subprocess
import sys
import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import replace
from email.message import Message
from urllib.parse import urlsplit

import numpy as np
import pytest

from stalewatch.connectors.serve.page.live import LiveView, headline
from stalewatch.connectors.serve.page.report import write_report
from stalewatch.connectors.serve.routes import Routes
from stalewatch.connectors.serve.server import serve
from stalewatch.connectors.serve.status import MarketLog
from stalewatch.connectors.update import MarketUpdate
from stalewatch.core.alerts.alert import Alert
from stalewatch.core.errors import StalewatchError
from stalewatch.core.grid.bars import MINUTE, CrossSection
from stalewatch.core.monitor import Monitor
from stalewatch.core.positions import Positions
from stalewatch.core.settings import Settings
from tests.connectors.serve.support import FREEZE, MONDAY, get, publish, scrape, updates, write_run


def test_a_busy_port_or_a_bad_one_gets_one_line(start_server):
    port = urlsplit(start_server().url).port
    with pytest.raises(StalewatchError, match=f"port {port} is already in use.*--port"):
        start_server(port=port)
    with pytest.raises(StalewatchError, match="0 to 65535"):
        serve("127.0.0.1", 70000, live=False, markets={})


def test_health_and_readiness(start_server):
    server = start_server()
    assert get(f"{server.url}/healthz")[0] == 200
    assert get(f"{server.url}/readyz") == (503, b"starting\n")
    publish(server, updates()[:50])
    status, body = get(f"{server.url}/readyz")
    assert status == 503 and body.startswith(b"us: warming up, 2")
    publish(server, updates()[50:])
    assert get(f"{server.url}/readyz") == (200, b"ready\n")


def test_before_its_first_bar_a_live_market_is_ready_only_with_a_model(start_server):
    server = start_server("us", "uk", live=True)
    server.publish(MarketUpdate("us", ready=True))
    assert get(f"{server.url}/readyz") == (503, b"starting\n")
    server.publish(MarketUpdate("uk"))
    assert get(f"{server.url}/readyz") == (503, b"uk: warming up, waiting for a bar\n")
    server.publish(MarketUpdate("uk", ready=True))
    assert get(f"{server.url}/readyz")[0] == 200


def test_a_process_serves_only_the_markets_it_runs(start_server):
    server = start_server("us", "uk")
    server.publish(MarketUpdate("uk"))
    assert [sample.labels["market"] for sample in scrape(server).find("ready")] == ["uk"]


def test_only_known_paths_answer(start_server):
    server = start_server()
    for path in ("/server.py", "/../metrics.py", "/data/view?market=uk", "/data/rows"):
        assert get(server.url + path)[0] == 404
    status, body = get(f"{server.url}/plotly.min.js", **{"Accept-Encoding": "gzip"})
    assert status == 200 and b"plotly.js v" in gzip.decompress(body)[:100]


def test_on_loopback_the_page_data_needs_a_local_host_name(start_server):
    url = f"{start_server().url}/data/headlines"
    for host, status in (("localhost:1", 200), ("[::1]:1", 200), ("site.example", 403)):
        assert get(url, Host=host)[0] == status


def test_serving_does_not_import_plotly():
    code = (
        "import sys; from stalewatch.connectors.serve import server; "
        "from stalewatch.connectors.serve.page import assets, report; "
        "assets.read_asset(assets.PLOTLY); sys.exit('plotly' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_a_stuck_reader_does_not_hold_up_publishing(start_server):
    reading, release = threading.Event(), threading.Event()
    last = updates()[-1]

    class SlowEstimate:
        def __getattr__(self, name):
            reading.set()
            release.wait()
            return getattr(last.result.covariance, name)

    server = start_server()
    server.publish(replace(last, result=replace(last.result, covariance=SlowEstimate())))
    assert not reading.is_set()  # publishing computes no matrix
    for path in ("/metrics", "/data/view?market=us"):
        reading.clear()
        threading.Thread(target=get, args=(server.url + path,), daemon=True).start()
        assert reading.wait(60)
    writer = threading.Thread(target=publish, args=(server, updates()), daemon=True)
    writer.start()
    writer.join(60)
    held_up = writer.is_alive()
    release.set()
    assert not held_up


def plain_result(symbols, stale):
    """A warm-up bar with these symbols. The first few are priced at their first letter's code."""
    count = len(symbols)
    arrays = dict.fromkeys(("stale", "stale_bars", "warming_up"), np.array(stale, np.int8))
    arrays |= {"expected_return": np.zeros(count), "suspect": np.zeros(count, dtype=bool)}
    close = np.pad([ord(symbol[0]) for symbol in symbols[:9]], (0, max(count - 9, 0)))
    return replace(updates()[0].result, symbols=symbols, close=close, **arrays)


def unpack(array):
    return np.frombuffer(base64.b64decode(array["data"]), array["packed"])


def test_memory_stays_bounded_at_a_hundred_thousand_symbols_that_keep_joining():
    symbols, log = tuple(map(str, range(100_200))), MarketLog("us", "XNYS", MINUTE, live=False)
    updates()
    tracemalloc.start()
    for count in range(100_000, len(symbols)):
        log.add(MarketUpdate("us", plain_result(symbols[:count], np.zeros(count))))
    gc.collect()
    held, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert 50e6 < held < 110e6


def test_history_follows_symbols_that_join_and_leave():
    log = MarketLog("us", "XNYS", MINUTE, live=False)
    for symbols, stale in (("AB", [1, 0]), ("ABC", [1, 1, -1]), ("CB", [1, 0])):
        log.add(MarketUpdate("us", plain_result(tuple(symbols), stale)))
    view = LiveView(log)
    shares = next(c for c in json.loads(view.json())["columns"] if c["title"] == "Stale share")
    np.testing.assert_allclose(unpack(shares["values"]), [1, 1 / 3])
    prices = unpack(json.loads(view.rows("C"))["prices"]["close"])
    np.testing.assert_array_equal(prices, [np.nan, ord("C"), ord("C")])
    rows = unpack(json.loads(view.rows("BCA"))["stale"])
    assert rows.reshape(3, 3).tolist() == [[0, 100, 0], [-1, -1, 100], [-1, -1, -1]]


@pytest.mark.parametrize("path", ["/metrics", "/data/view?market=us"])
def test_a_reader_of_a_wide_market_lets_a_bar_that_is_due_go_first(path, monkeypatch):
    monkeypatch.setattr("stalewatch.connectors.serve.status._OVERDUE", 60 * MINUTE)
    now, headers = [0], Message()
    headers["Host"] = "localhost"
    log = MarketLog("us", "XNYS", MINUTE, live=False, clock=lambda: now[0])
    routes = Routes([log], 500, loopback=True)

    def add(count):
        log.add(MarketUpdate("us", plain_result(tuple(map(str, range(count))), np.ones(count))))

    add(10_001)
    now[0] += MINUTE
    with ThreadPoolExecutor() as pool:
        reply = pool.submit(routes.answer, path, headers)
        waited = not wait([reply], 0.3).done
        add(12_346)
    assert waited and b"12346" in reply.result().body
    assert routes.answer(path, headers).status == 200  # the next bar is a minute away


def test_a_viewer_is_not_sent_the_view_that_it_has(start_server):
    publish(server := start_server(), updates()[:50])
    url = f"{server.url}/data/view?market=us&have="
    last = json.loads(get(url)[1])["lastBar"]
    assert (get(f"{url}{last}"), get(f"{url}{last - 1}")[0]) == ((204, b""), 200)


def test_a_flood_of_alerts_is_all_exported_and_the_rest_is_capped(start_server):
    names = tuple(f"S{number:04}" for number in range(600))
    alerts = tuple(Alert(0, "symbol_frozen", name, "firing", "warning", "Out.") for name in names)
    result = replace(plain_result(names, np.ones(600)), alerts=alerts, open_alerts=alerts)
    publish(server := start_server(max_symbols=0), [MarketUpdate("us", result)])
    metrics = scrape(server)
    assert (len(metrics.find("alert_info")), len(metrics.find("symbol_stale_bars"))) == (600, 500)
    assert metrics.value("symbols_omitted") == 100
    (found,) = json.loads(get(f"{server.url}/data/headlines")[1])
    assert found["findings"][0] == "600 symbols frozen"
    assert (len(found["alerts"]), found["unlisted"]) == (50, 550)


@pytest.mark.parametrize("symbols", [0, 1, 2])
def test_tiny_markets_and_prices_that_never_move(start_server, symbols, tmp_path):
    names, close = ("A", "B")[:symbols], np.full(symbols, 5.0)
    monitor = Monitor(Settings(warmup_bars=30), positions=Positions({"B": 1}))
    server = start_server()
    bars = (CrossSection(update.result.time, names, close) for update in updates()[:60])
    tiny = [MarketUpdate("us", monitor.update(bar)) for bar in bars]
    publish(server, tiny)
    assert write_report(write_run(tmp_path, us=tiny)).exists()
    assert scrape(server).value("symbols") == symbols
    assert json.loads(get(f"{server.url}/data/view?market=us")[1])["symbols"] == list(names)


@pytest.mark.parametrize(
    ("bar", "watermark", "now", "findings"),
    [
        (-1, 15 * 60, 15 * 60, ["The feed is healthy"]),
        (-1, 20 * 60, 23 * 60, ["The market is closed"]),
        (-1, 15 * 60, 15 * 60 + 11, ["The monitor is 10 minutes behind the market"]),
        (FREEZE.stop - 1, 20 * 60, 23 * 60, ["1 symbol frozen", "The market is closed"]),
    ],
)
def test_the_headline_of_a_live_market(bar, watermark, now, findings):
    log = MarketLog("us", "XNYS", MINUTE, live=True, clock=lambda: MONDAY + now * MINUTE)
    log.add(replace(updates()[bar], watermark=MONDAY + watermark * MINUTE))
    assert headline(log.status())["findings"] == findings

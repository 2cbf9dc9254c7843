"""librdkafka's mock cluster, on loopback, and stand-ins for what it lacks."""

import ctypes
import logging
import socket
import socketserver
import struct
import threading
import time
import zlib
from contextlib import suppress

from confluent_kafka import Consumer, Producer, TopicPartition, cimpl

QUIET = logging.Logger("broker", logging.CRITICAL + 1)
PRODUCE, FETCH, METADATA = 0, 1, 3

_C = ctypes.CDLL(cimpl.__file__)  # which finds the librdkafka that it is linked to
for _maker in (_C.rd_kafka_conf_new, _C.rd_kafka_new, _C.rd_kafka_mock_cluster_new):
    _maker.restype = ctypes.c_void_p
_C.rd_kafka_mock_cluster_bootstraps.restype = ctypes.c_char_p


class Broker:
    """A topic has four partitions, unless `create` says otherwise. Brokers count from 1."""

    def __init__(self, brokers=1):
        settings, words = ctypes.c_void_p(_C.rd_kafka_conf_new()), ctypes.create_string_buffer(512)
        _C.rd_kafka_conf_set(settings, b"log_level", b"0", words, 512)
        self._owner = ctypes.c_void_p(_C.rd_kafka_new(0, settings, words, 512))
        self._cluster = ctypes.c_void_p(_C.rd_kafka_mock_cluster_new(self._owner, brokers))
        self.address = _C.rd_kafka_mock_cluster_bootstraps(self._cluster).decode()
        self._partitions, self._producer = {}, self.producer()

    def producer(self, **more):
        # The cluster keeps only 5 MB of each partition, so a real panel has to be compressed.
        settings = {"compression.type": "zstd", "compression.level": 6, "linger.ms": 200}
        settings |= {"queue.buffering.max.messages": 0, "logger": QUIET}
        return Producer({"bootstrap.servers": self.address, **settings, **more})

    def mock(self, name, *values):
        """Call `rd_kafka_mock_NAME` of rdkafka_mock.h."""
        values = [value.encode() if isinstance(value, str) else value for value in values]
        return getattr(_C, f"rd_kafka_mock_{name}")(self._cluster, *values)

    def create(self, topic, partitions=4):
        if topic not in self._partitions:
            self.mock("topic_create", topic, partitions, 1)
            self._partitions[topic] = partitions

    def lead(self, topic, partition, broker):
        """Elect a leader, which starts a new epoch. With -1 there is none."""
        assert self.mock("partition_set_leader", topic, partition, broker) == 0
        self._producer = self.producer()

    def delete(self, topic):
        assert self.mock("topic_delete", topic) == 0
        del self._partitions[topic]
        self._producer = self.producer()

    def send(self, topic, messages):
        """Each message is (partition or symbol, value)."""
        self.create(topic)
        self._producer.list_topics(topic, 30)
        for place, value in messages:
            number = place if isinstance(place, int) else zlib.crc32(place.encode())
            self._producer.produce(topic, value, partition=number % self._partitions[topic])
        assert self._producer.flush(60) == 0

    def read(self, topic):
        consumer = Consumer({"bootstrap.servers": self.address, "group.id": "t", "logger": QUIET})
        places = [TopicPartition(topic, number, 0) for number in range(4)]
        count = sum(consumer.get_watermark_offsets(place, 30)[1] for place in places)
        consumer.assign(places)
        messages = consumer.consume(count, 30) if count else []
        consumer.close()
        return messages

    def source(self, topic="bars", **options):
        return {"type": "kafka", "brokers": [self.address], "topic": topic, **options}

    def stop(self):
        self._producer = None
        if self._cluster:
            _C.rd_kafka_mock_cluster_destroy(self._cluster)
            _C.rd_kafka_destroy(self._owner)
        self._cluster = None


class OpenTransactions(socketserver.ThreadingTCPServer):
    """Stands before a cluster of one, which by itself hands over what is not yet committed."""

    daemon_threads = True

    def __init__(self, broker):
        super().__init__(("127.0.0.1", 0), None)
        self.opened_at = {}
        """By partition: its last stable offset."""
        self._behind = ("127.0.0.1", int(broker.address.rpartition(":")[2]))
        broker.mock("set_apiversion", FETCH, 4, 4)
        broker.mock("broker_set_host_port", 1, *self.server_address)
        broker.address = "{}:{}".format(*self.server_address)
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()

    def finish_request(self, client, _):
        with suppress(OSError), socket.create_connection(self._behind) as broker:
            while request := _frame(client):
                broker.sendall(request)
                answer = _frame(broker)
                if answer and int.from_bytes(request[4:6]) == FETCH:
                    answer = self._withhold(answer)
                client.sendall(answer)

    def _withhold(self, answer):
        at = 18 + int.from_bytes(answer[16:18]) + 4  # past the only topic's name and count
        body = answer[4:at]
        while at < len(answer):
            number, error, high, stable, _, size = struct.unpack_from(">ihqqii", answer, at)
            records, at = answer[at + 30 : at + 30 + size], at + 30 + size
            stable = min(stable, self.opened_at.get(number, stable))
            if records and int.from_bytes(records[:8]) >= stable:
                records = b""
                time.sleep(0.02)
            body += struct.pack(">ihqqii", number, error, high, stable, 0, len(records)) + records
        return len(body).to_bytes(4) + body


def _frame(connection):
    size = connection.recv(4, socket.MSG_WAITALL)
    return size and size + connection.recv(int.from_bytes(size), socket.MSG_WAITALL)


class RejectingLogins(socketserver.StreamRequestHandler):
    """Just enough of Kafka's protocol to offer SASL PLAIN and refuse the password."""

    def handle(self):
        def text(value):
            return struct.pack(">h", len(value)) + value

        while size := self.rfile.read(4):
            api, version, request = struct.unpack_from(
                ">hhi", self.rfile.read(int.from_bytes(size))
            )
            versions = struct.pack(">i12h", 4, 18, 0, 0, 3, 0, 4, 17, 0, 1, 36, 0, 0)
            body = {
                18: struct.pack(">h", 35 if version else 0) + versions,  # ApiVersions, only v0
                17: struct.pack(">hi", 0, 1) + text(b"PLAIN"),  # SaslHandshake
                36: struct.pack(">h", 58) + text(b"Invalid username or password") + bytes(4),
            }[api]
            self.wfile.write(struct.pack(">ii", len(body) + 4, request) + body)

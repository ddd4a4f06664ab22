"""Brokers for the faults that the embedded one cannot show."""

import ctypes
from pathlib import Path

import noida_db
from confluent_kafka import cimpl

from survstream.demo.servers import LOOPBACK, Server, free_port

PRODUCE, FIND_COORDINATOR, JOIN_GROUP, HEARTBEAT, CONSUMER_HEARTBEAT = 0, 10, 11, 12, 68


def durable_broker(folder):
    """noida-db: it has transactions and deletions, and keeps its data over a restart."""
    port, binary = free_port(), Path(noida_db.__file__).parent / "noida-db"
    options = ["--only", "kafka", "--host", LOOPBACK, "--kafka-port", port]
    return Server(
        [binary, "start", *options, "--data-dir", folder / "kafka"], port, folder / "k.log"
    )


class MockCluster:
    """librdkafka's own broker: it has real group rebalances, and errors can be injected."""

    def __init__(self):
        self._library = ctypes.CDLL(cimpl.__file__)
        conf = self._call("conf_new", returns=ctypes.c_void_p)
        self._call("conf_set", ctypes.c_void_p(conf), b"log_level", b"0", None, 0)
        self._client = ctypes.c_void_p(
            self._call("new", 0, ctypes.c_void_p(conf), None, 0, returns=ctypes.c_void_p)
        )
        self._cluster = ctypes.c_void_p(
            self._call("mock_cluster_new", self._client, 1, returns=ctypes.c_void_p)
        )
        self.address = self._mock("cluster_bootstraps", returns=ctypes.c_char_p).decode()
        self._mock("group_initial_rebalance_delay_ms", 100)
        self._mock("set_group_consumer_heartbeat_interval_ms", 250)
        self._mock("set_group_consumer_session_timeout_ms", 2500)

    def create_topic(self, name, partitions):
        assert self._mock("topic_create", name.encode(), partitions, 1) == 0

    def delete_topic(self, name):
        assert self._mock("topic_delete", name.encode()) == 0

    def tell_topic_ids(self):
        self._mock("set_controller_id", 1)

    def stop(self):
        assert self._mock("broker_set_down", 1) == 0

    def start(self):
        assert self._mock("broker_set_up", 1) == 0

    def refuse(self, request, error, count=1000):
        errors = (ctypes.c_int * count)(*[error] * count)
        self._mock("push_request_errors_array", request, ctypes.c_size_t(count), errors)

    def accept(self, request):
        self._mock("clear_request_errors", request)

    def refuse_writes(self, error, count=1000):
        self.refuse(PRODUCE, error, count)

    def accept_writes(self):
        self.accept(PRODUCE)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._mock("cluster_destroy")
        self._call("destroy", self._client)

    def _mock(self, name, *arguments, **options):
        return self._call(f"mock_{name}", self._cluster, *arguments, **options)

    def _call(self, name, *arguments, returns=ctypes.c_int):
        function = getattr(self._library, f"rd_kafka_{name}")
        function.restype = returns
        return function(*arguments)

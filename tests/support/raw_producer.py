"""Messages that Python's producer cannot send, through librdkafka itself."""

import ctypes
from ctypes import c_int64, c_size_t, c_ssize_t, c_void_p

from confluent_kafka import cimpl

_END, _TOPIC, _VALUE, _KEY, _TIMESTAMP, _HEADER = 0, 1, 4, 5, 8, 9


def produce_raw(servers, topic, messages):
    """Each is a key, a value, a timestamp, and headers whose names are any bytes."""
    library = ctypes.CDLL(cimpl.__file__)
    library.rd_kafka_conf_new.restype = library.rd_kafka_new.restype = c_void_p
    conf = c_void_p(library.rd_kafka_conf_new())
    library.rd_kafka_conf_set(conf, b"bootstrap.servers", servers.encode(), None, 0)
    client = c_void_p(library.rd_kafka_new(0, conf, None, 0))
    for key, value, timestamp, headers in messages:
        parts = [_TOPIC, topic.encode(), _TIMESTAMP, c_int64(timestamp)]
        parts += [_KEY, key, c_size_t(len(key or b"")), _VALUE, value, c_size_t(len(value or b""))]
        for name, content in headers:
            parts += [_HEADER, name, content, c_ssize_t(len(content or b""))]
        assert library.rd_kafka_producev(client, *parts, _END) == 0
    assert library.rd_kafka_flush(client, 30_000) == 0
    library.rd_kafka_destroy(client)

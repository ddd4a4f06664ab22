"""Messages as Debezium's Postgres connector writes them; tests/debezium holds these to the real."""

import json
from base64 import b64encode
from datetime import date, datetime, timedelta

import numpy as np

from tests.support.cases import avro

MODEL = {
    "id": ["patient", "tumour"],
    "track_cases": True,
    "tau_max": 0.3,
    "time": {"start": "diagnosed", "end": "last_contact"},
    "event": "dead",
    "covariates": {"age": {"range": [0, 110]}, "size": {"range": [0, 500]}},
}
EPOCHS = {"time": MODEL["time"] | {"format": ["epoch_days", "epoch_micros"]}}
KEY = ("patient", "tumour")
_DECIMAL = {"name": "org.apache.kafka.connect.data.Decimal", "parameters": {"scale": "1"}}
_COLUMNS = {
    "patient": {"type": "int32"},
    "tumour": {"type": "int32"},
    "diagnosed": {"type": "int32", "name": "io.debezium.time.Date", "version": 1},
    "age": {"type": "int16"},
    "size": {"type": "bytes", "version": 1} | _DECIMAL,
    "last_contact": {"type": "int64", "name": "io.debezium.time.MicroTimestamp", "version": 1},
    "dead": {"type": "boolean"},
}
_SOURCE = {
    "version": "3.6.3.Final",
    "connector": "postgresql",
    "name": "registry",
    "ts_ms": 1_790_000_000_000,
    "snapshot": "false",
    "db": "postgres",
    "sequence": '["22000000","22000100"]',
    "ts_us": 1_790_000_000_000_000,
    "ts_ns": 1_790_000_000_000_000_000,
    "schema": "public",
    "table": "tumour",
    "txId": 1000,
    "lsn": 22_000_100,
    "xmin": None,
    "origin": None,
    "origin_lsn": None,
}
_TIMES = {name: _SOURCE[name] for name in ("ts_ms", "ts_us", "ts_ns")}
_AVRO = {"int16": "int", "int32": "int", "int64": "long"}
_EPOCH = datetime(1970, 1, 1)


def tumours(count, seed=0):
    """The first is diagnosed 2010 days after 1970 began."""
    random, rows = np.random.default_rng(seed), []
    for number in range(count):
        start = _EPOCH + timedelta(int(random.integers(1000, 18_000)) if number else 2010)
        death, end = random.exponential([1500, 4000]).tolist()
        rows.append(
            {
                "patient": 1 + number // 2,
                "tumour": 1 + number % 2,
                "diagnosed": start.date(),
                "age": int(random.integers(30, 90)),
                "size": int(random.integers(10, 900)) / 10,
                "last_contact": start + timedelta(seconds=int(min(death, end, 9000) * 86_400)),
                "dead": death < end,
            }
        )
    return rows


def history(rows):
    """Events as (op, before, after), with the table that they leave."""
    third = len(rows) // 3
    events = [("r" if i < third else "c", None, row) for i, row in enumerate(rows)]
    table = dict(enumerate(rows))
    for i, row in enumerate(rows):
        if i % 4 == 1:
            table[i] = row | {"last_contact": row["last_contact"] + timedelta(90), "dead": True}
            events.append(("u", row, table[i]))
        elif i % 10 == 2:
            events.append(("d", table.pop(i), None))
        elif i % 10 == 4:  # a change of the primary key
            table[i] = row | {"patient": row["patient"] + 10**7}
            events += [("d", row, None), ("c", None, table[i])]
    return events, list(table.values())


class Connector:
    """`converter` is "schemas", "bare", or a Schema Registry for Avro."""

    def __init__(self, converter="schemas", flatten=None, full=False, tombstones=True):
        self._converter, self._flatten, self._full = converter, flatten, full
        self._tombstones = tombstones and flatten != "rewrite"
        self._key = _struct("Key", {name: _COLUMNS[name] for name in KEY})
        mark = {"__deleted": {"type": "string"}} if flatten == "rewrite" else {}
        self._value = _struct("Value", _COLUMNS | mark)
        if not flatten:
            parts = dict.fromkeys(["before", "after"], self._value)
            parts["source"] = _struct("Source", _typed(_SOURCE))
            parts["transaction"] = _struct("block", _typed({"id": "", "total_order": 0}))
            self._value = _struct("Envelope", parts | _typed({"op": ""} | _TIMES))

    def messages(self, events):
        """Each is a key and a value."""
        return [pair for event in events for pair in self._of(*event)]

    def _of(self, op, before, after, snapshot=None):
        row = after or before
        key = row and self._written({name: row[name] for name in KEY}, self._key)
        if before and not self._full:
            before = None if after else {n: v if n in KEY else None for n, v in before.items()}
        before, after = (one and self._row(one) for one in (before, after))
        if self._flatten == "rewrite":
            value = (after or before) | {"__deleted": "false" if after else "true"}
        elif self._flatten:
            value = after
        else:
            source = _SOURCE | {"snapshot": snapshot or str(op == "r").lower()}
            value = {"before": before, "after": after, "source": source, "transaction": None}
            value |= {"op": op} | _TIMES
        if value:
            yield key, self._written(value, self._value)
        if op == "d" and self._tombstones:
            yield key, None

    def _row(self, row):
        def raw(value):
            if isinstance(value, datetime):
                return (value - _EPOCH) // timedelta(microseconds=1)
            if isinstance(value, date):
                return (value - _EPOCH.date()).days
            if isinstance(value, float) and self._converter != "bare":
                return (tenths := round(value * 10)).to_bytes(tenths.bit_length() // 8 + 1)
            return value

        return {name: raw(value) for name, value in row.items()}

    def _written(self, value, schema):
        if not isinstance(self._converter, str):
            schema = _as_avro(schema, set())
            entry = self._converter.register(schema["name"], {"schema": json.dumps(schema)})
            return b"\0" + entry["id"].to_bytes(4) + avro(value, schema)
        whole = {"schema": schema, "payload": value} if self._converter == "schemas" else value
        text = json.dumps(whole, separators=(",", ":"), default=lambda b: b64encode(b).decode())
        return text.encode()


def _typed(sample):
    return {
        name: {"type": "string" if isinstance(v, str) else "int64"} for name, v in sample.items()
    }


def _struct(name, fields):
    listed = [kind | {"optional": True, "field": field} for field, kind in fields.items()]
    return {"type": "struct", "fields": listed, "name": f"registry.public.tumour.{name}"}


def _as_avro(schema, seen):
    name, kind = schema.get("name"), _AVRO.get(schema["type"], schema["type"])
    if kind != "struct":
        decimal = {"logicalType": "decimal", "precision": 5, "scale": 1} if kind == "bytes" else {}
        return {"type": kind, "connect.name": name} | decimal if name else kind
    if name in seen:
        return name
    seen.add(name)
    fields = [{"name": f["field"], "type": ["null", _as_avro(f, seen)]} for f in schema["fields"]]
    return {"type": "record", "name": name, "fields": fields, "connect.name": name}

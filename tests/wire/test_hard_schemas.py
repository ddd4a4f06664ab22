"""No message or schema ends the process or blocks the stream."""

import json
from contextlib import suppress
from datetime import UTC, date, datetime
from decimal import Decimal
from uuid import UUID

import pytest

from survstream.errors import Unavailable
from survstream.records.reading.dates import read_date
from survstream.wire import schema_registry
from survstream.wire.schema_registry import SchemaRegistry
from tests.support.cases import avro
from tests.support.schema_registry import RegistryStub

LARGEST_LONG = 2**63 - 1
CASE_ID = "ABCDEF00-0000-0000-0000-000000000001"


def record(name="Tumour", **fields):
    listed = [{"name": field, "type": kind} for field, kind in fields.items()]
    return {"type": "record", "name": name, "fields": listed}


def logical(kind, name, **options):
    return {"type": kind, "logicalType": name} | options


def refers_to(*subjects):
    return [{"name": subject, "subject": subject, "version": 1} for subject in subjects]


@pytest.fixture(scope="module")
def running_stub():
    with RegistryStub() as stub:
        yield stub


@pytest.fixture
def stub(running_stub):
    vars(running_stub).update(entries=[], requests=0, allowance=float("inf"), has_guids=True)
    return running_stub


@pytest.fixture
def registry(stub):
    return SchemaRegistry({"url": stub.url}, "cases")


@pytest.fixture
def register(stub):
    def frame_of(schema, subject="cases-value", **body):
        text = schema if isinstance(schema, str) else json.dumps(schema)
        return b"\0" + stub.register(subject, {"schema": text} | body)["id"].to_bytes(4)

    return frame_of


def read(registry, frame, payload=b""):
    reader = registry.readers([frame])[frame]
    return reader.read(payload) if hasattr(reader, "read") else reader


@pytest.mark.parametrize(
    ("kind", "raw", "value"),
    [
        (logical("bytes", "decimal", precision=4, scale=2), b"\1\0", Decimal("2.56")),
        (logical("bytes", "decimal"), b"\1", b"\1"),
        (logical("bytes", "decimal", precision=2, scale=3), b"\1", b"\1"),
        (logical("bytes", "decimal", precision="4"), b"\1", b"\1"),
        (logical("bytes", "decimal", precision=10**30), b"\1", b"\1"),
        (logical("bytes", "decimal", precision=9), b"\1" * 200_000, "<decimal out of range>"),
        (logical("int", "decimal", precision=4), 7, 7),
        (logical("int", ["date"]), 7, 7),
        (logical("int", "date"), 1, date(1970, 1, 2)),
        (logical("int", "date"), -719_528, "<date out of range: -719528>"),
        (logical("int", "time-millis"), 10**9, "<time-millis out of range: 1000000000>"),
        (logical("long", "timestamp-millis"), 1000, datetime(1970, 1, 1, 0, 0, 1, tzinfo=UTC)),
        (
            logical("long", "timestamp-micros"),
            LARGEST_LONG,
            f"<timestamp-micros out of range: {LARGEST_LONG}>",
        ),
        (logical("string", "uuid"), CASE_ID, UUID(CASE_ID)),
        (logical("string", "uuid"), "", ""),
    ],
    ids=lambda value: str(value)[:40],
)
def test_a_logical_type_never_spoils_its_record(registry, register, kind, raw, value):
    frame = register(record(extra=["null", kind], time="double"))
    payload = avro({"extra": raw, "time": 2.0}, record(extra=["null", kind["type"]], time="double"))
    assert read(registry, frame, payload) == {"extra": value, "time": 2.0}


def test_an_impossible_date_cannot_pass_for_one_in_digits(registry, register):
    frame = register(record(died=logical("int", "date")))
    assert read_date(read(registry, frame, avro(20150301, "int"))["died"], []) is None


def test_a_default_of_the_wrong_type_does_not_matter_to_a_reader(registry, register):
    schema = record(time="double")
    schema["fields"][0]["default"] = None
    assert read(registry, register(schema), avro(2.0, "double")) == {"time": 2.0}


def test_a_union_of_references_holds_several_event_types(registry, register):
    kinds = [record("a.Diagnosis", time="double"), record("a.Death", day=logical("int", "date"))]
    for kind in kinds:
        register(kind, kind["name"])
    frame = register(["a.Diagnosis", "a.Death"], references=refers_to("a.Diagnosis", "a.Death"))
    for event in ({"time": 2.0}, {"day": date(2020, 1, 1)}):
        assert read(registry, frame, avro(event, kinds)) == event


def test_of_two_versions_of_a_type_the_first_is_kept(registry, register):
    for version, (outer, field) in enumerate([("A", "first"), ("B", "second")], start=1):
        register(record("Inner", **{field: "long"}), "Inner")
        reference = {"name": "Inner", "subject": "Inner", "version": version}
        register(record(outer, inner="Inner"), outer, references=[reference])
    frame = register(record(a="A", b="B"), references=refers_to("A", "B"))
    found = read(registry, frame, avro(5, "long") + avro(6, "long"))
    assert found == {"a": {"inner": {"first": 5}}, "b": {"inner": {"first": 6}}}


def test_a_schema_and_its_references_are_found_in_another_context(registry, register):
    register(record("Inner", other="string"), "Inner")
    register(record("Inner", x="long"), ":.site:Inner")
    frame = register(record(inner="Inner"), ":.site:cases-value", references=refers_to("Inner"))
    assert read(registry, frame, avro(5, "long")) == {"inner": {"x": 5}}


def test_json_schema_framing_is_read_whatever_it_refers_to(registry, register):
    frame = register({"type": "object"}, schemaType="JSON", references=refers_to("gone"))
    assert read(registry, frame, b'{"time": 2}') == {"time": 2}


@pytest.mark.parametrize(
    ("schema", "body", "words"),
    [
        ("message Tumour {}", {"schemaType": "PROTOBUF"}, "is Protobuf"),
        (record(x="Gone"), {"references": refers_to("Gone")}, "refers to 'Gone'"),
        (record(x="Gone"), {"references": refers_to("cases-value")}, "not a valid Avro"),
        (record(x={"type": "fixed", "name": "F", "size": 10**30}), {}, "not a valid Avro"),
        (record(x={"type": "fixed", "name": "F", "size": 1.5}), {}, "not a valid Avro"),
        (record(7, x="int"), {}, "not a valid Avro"),
        ('{"type":"array","items":' * 5000 + '"int"' + "}" * 5000, {}, "not a valid Avro"),
        ("null", {}, "not a valid Avro"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_an_unusable_schema_is_refused_by_name(registry, register, schema, body, words):
    rejected = read(registry, register(schema, **body))
    assert rejected.reason == "unknown_schema"
    assert words in rejected.detail


def test_a_guid_does_not_block_a_registry_that_has_none(registry, stub):
    stub.has_guids = False
    assert read(registry, b"\1" + bytes(16)).reason == "unknown_schema"


def test_an_unknown_id_is_not_asked_for_again_until_later(registry, register, stub, monkeypatch):
    frame = b"\0\0\0\0\1"
    assert {read(registry, frame).reason for _ in range(100)} == {"unknown_schema"}
    assert stub.requests == 2  # with the subject, and without

    assert register(record(time="double")) == frame
    later = schema_registry.time.monotonic() + 60
    monkeypatch.setattr(schema_registry.time, "monotonic", lambda: later)
    assert read(registry, frame, avro(2.0, "double")) == {"time": 2.0}


def test_a_registry_that_answers_one_request_at_a_time_is_enough(
    registry, register, stub, monkeypatch
):
    monkeypatch.setattr(schema_registry, "_REFUSAL_SECONDS", 0)
    register(record("Inner", x="long"), "Inner")
    known = register(record(inner="Inner"), "another", references=refers_to("Inner"))
    frames, readers = [*(b"\0" + n.to_bytes(4) for n in range(100, 110)), known], {}
    for _ in range(30):
        stub.allowance = 1
        with suppress(Unavailable):
            readers = readers or registry.readers(frames)
    assert [readers[frame].reason for frame in frames[:-1]] == ["unknown_schema"] * 10
    assert readers[known].read(avro(5, "long")) == {"inner": {"x": 5}}

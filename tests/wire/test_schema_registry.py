"""Confluent framing, against confluent-kafka's own serializer and deserializer."""

import json

import pytest
from confluent_kafka.schema_registry import (
    Schema,
    SchemaReference,
    SchemaRegistryClient,
    header_schema_id_serializer,
)
from confluent_kafka.schema_registry.avro import AvroDeserializer, AvroSerializer
from confluent_kafka.serialization import MessageField, SerializationContext

from survstream.errors import Unavailable
from survstream.wire.decoding import Decoder
from survstream.wire.schema_registry import SchemaRegistry
from tests.support.cases import assert_same_curves, avro, library_fit, simulated
from tests.support.rig import eventually
from tests.support.schema_registry import RegistryStub

CASES = simulated(1500)
FIELDS = {"case_id": "string", "time": "double", "event": "boolean", "x1": "double", "x2": "double"}


def own_schema(fields):
    listed = [{"name": name, "type": kind} for name, kind in fields.items()]
    return json.dumps({"type": "record", "name": "registry.Tumour", "fields": listed})


def flat(case):
    return {name: (case | case["covariates"])[name] for name in FIELDS}


def context(topic, headers=None):
    return SerializationContext(topic, MessageField.VALUE, headers)


@pytest.fixture
def registry(stack):
    return stack.enter_context(RegistryStub())


@pytest.fixture
def client(registry):
    return SchemaRegistryClient({"url": registry.url})


def test_an_evolving_producer_schema_and_a_registry_outage(durable_rig, registry, client):
    rig, headers = durable_rig, []
    rig.configure(registry={"url": registry.url}, kafka={"output_format": "confluent"})
    first = AvroSerializer(client, own_schema(FIELDS))
    evolved = own_schema({"notes": ["null", "string"]} | dict(reversed(FIELDS.items())))
    second = AvroSerializer(
        client, evolved, conf={"schema.id.serializer": header_schema_id_serializer}
    )
    rig.produce([first(flat(case), context(rig.input)) for case in CASES[:500]])
    later = [
        second(flat(case) | {"notes": "x"}, context(rig.input, headers)) for case in CASES[500:1000]
    ]
    service = rig.start()
    service.until(lambda: rig.read(rig.output))

    registry.is_down = True
    rig.produce(later, headers=headers[:1])
    rig.produce([b"\0\0\0\0\x63abc", *CASES[1000:]])
    service.waiting_for("registry")
    assert rig.dead_letters() == []
    registry.is_down = False

    last = eventually(lambda: rig.read(rig.output)[2:])[0]
    estimate = AvroDeserializer(client)(last.value(), context(rig.output))
    assert_same_curves(estimate, library_fit(CASES, 500, warmup=1000))
    assert [letter["reason"] for letter in rig.dead_letters()] == ["unknown_schema"]
    assert json.loads(rig.command("show", "--format", "json").stdout) == estimate


@pytest.mark.parametrize("wire_format", ["confluent", "json"])
def test_publish_writes_the_chosen_format(durable_rig, registry, client, wire_format):
    rig = durable_rig
    rig.configure(registry={"url": registry.url}, kafka={"input_format": wire_format})
    (file := rig.folder / "cases.jsonl").write_text("\n".join(map(json.dumps, CASES[:3])))

    rig.command("publish", file, "--no-shuffle")

    read = AvroDeserializer(client) if wire_format == "confluent" else lambda v, _: json.loads(v)
    for case, message in zip(CASES[:3], rig.read(rig.input), strict=True):
        assert case.items() <= read(message.value(), context(rig.input)).items()
        assert message.key().decode() == case["case_id"]


def test_a_schema_may_refer_to_another(registry, client):
    inner = {"type": "record", "name": "registry.Inner", "fields": [{"name": "x", "type": "long"}]}
    client.register_schema("inner", Schema(json.dumps(inner)))
    references = [SchemaReference("registry.Inner", "inner", 1)]
    outer = Schema(own_schema({"covariates": "registry.Inner"}), references=references)
    framed = b"\0" + client.register_schema("outer", outer).to_bytes(4) + avro({"x": 5}, inner)
    decoder = Decoder("case", 1000, SchemaRegistry({"url": registry.url}))

    record, trailing = decoder.decode_all([framed, framed + b"\0"], [None, None])

    assert record == {"covariates": {"x": 5}}
    assert "bytes follow" in trailing.detail


def test_a_registry_that_does_not_listen_is_unavailable():
    with RegistryStub() as gone:
        decoder = Decoder("case", 1000, SchemaRegistry({"url": gone.url}))
    with pytest.raises(Unavailable, match="registry"):
        decoder.decode_all([b"\0\0\0\0\1abc"], [None])

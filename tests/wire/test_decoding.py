import io
import json
import tracemalloc

import fastavro
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from survstream.records import guard
from survstream.records.mapping import Mapper
from survstream.records.outcomes import Rejected
from survstream.records.spec import ModelSpec
from survstream.wire.decoding import AvroReader, Decoder, read_json
from tests.support.cases import ROOT, avro

DECODER = Decoder("case", max_bytes=262_144)
MAPPER = Mapper(
    ModelSpec(
        name="m",
        time={"resolution": 1},
        covariates={"x": {"unit": "years", "log": True}, "y": {"levels": ["a", "b"]}},
    )
)
CASE = {"case_id": "a", "time": 2.0, "event": True, "covariates": {"x": 3, "y": "b"}}
SCALARS = st.none() | st.booleans() | st.integers(-(2**63), 2**63 - 1) | st.floats() | st.text()
JSON = st.recursive(
    SCALARS, lambda inner: st.lists(inner) | st.dictionaries(st.text(), inner), max_leaves=4
)
TREE = {
    "type": "record",
    "name": "a.Tree",
    "fields": [
        {"name": "kind", "type": {"type": "enum", "name": "Kind", "symbols": ["leaf", "branch"]}},
        {"name": "tag", "type": {"type": "fixed", "name": "Tag", "size": 2}},
        {"name": "blanks", "type": {"type": "array", "items": "null"}},
        {"name": "day", "type": ["null", {"type": "int", "logicalType": "date"}, "float", "Kind"]},
        {"name": "next", "type": ["null", "Tree", {"type": "map", "values": "Tree"}]},
    ],
}
LEAF = {"kind": "leaf", "tag": b"ab", "blanks": [None] * 3, "day": 1.5, "next": None}


def decode(value):
    return DECODER.decode_all([value], [None])[0]


def long(number):
    return avro(number, "long")


@st.composite
def damaged(draw, value):
    start = draw(st.integers(0, len(value)))
    return value[:start] + draw(st.binary(max_size=12)) + value[start + draw(st.integers(0, 6)) :]


def survives(value):
    first, record, last = DECODER.decode_all([avro(CASE), value, avro(CASE)], [None] * 3)
    assert first == last
    assert CASE.items() <= last.items()
    try:
        row = None if isinstance(record, Rejected) else MAPPER.read(record).row
    except Rejected as rejected:
        row = None
        rejected.detail.encode()
    assert row is None or (row[0] > 0 and all(abs(value) < 2e9 for value in row))


@settings(max_examples=700)
@given(
    st.binary(max_size=200)
    | damaged(avro(CASE | {"previous": CASE}))
    | damaged(json.dumps(CASE | {"previous": CASE}).encode())
)
def test_no_byte_string_crashes_the_decoder_or_spoils_its_neighbours(value):
    survives(value)


@settings(max_examples=300)
@given(st.sampled_from([*CASE, "previous", "source_row"]), st.sampled_from("xy"), JSON)
def test_no_json_value_crashes_the_mapping(field, covariate, value):
    survives(json.dumps(CASE | {field: value}).encode())
    survives(json.dumps(CASE | {"covariates": CASE["covariates"] | {covariate: value}}).encode())


@settings(max_examples=500)
@given(damaged(avro(LEAF | {"next": {"child": LEAF | {"next": LEAF}}}, TREE)))
def test_what_passes_the_guard_is_exactly_one_record_of_a_producers_schema(value):
    record, buffer = _TREES.read(value), io.BytesIO(value)
    if not isinstance(record, Rejected):
        assert repr(record) == repr(fastavro.schemaless_reader(buffer, TREE))
        assert buffer.read() == b""


_TREES = AvroReader(TREE)


def test_a_block_may_state_its_size():
    value = b"\0ab" + long(-2) + long(0) + long(0) + b"\0\0"
    assert _TREES.read(value)["blanks"] == [None, None]


@pytest.mark.parametrize(
    ("read", "value", "words"),
    [
        (decode, b"\0\0\0" + long(2**40), "more than 100000 values"),
        (decode, b"\2" + long(2**60) + b"abc", "ends before"),
        (decode, b"\2" + long(-5) + b"abc", "ends before"),
        (decode, long(-1) + avro(CASE)[1:], "union"),
        (decode, b"\xff" * 200_000, "neither JSON"),
        (decode, b'{"a":' * 50_000, "nested more than 32"),
        (decode, bytes(20_000_000), "max_record_bytes"),
        (decode, b"[1, 2]", "one record"),
        (decode, avro(CASE).replace(b"\2a", b"\2\xff", 1), "malformed"),
        (decode, b"\0\0\0\0\7" + avro(CASE), "set registry.url"),
        (_TREES.read, b"\0ab" + long(2**50) + b"\0\0\0", "more than 100000 values"),
        (_TREES.read, b"\0ab" + long(90_000) * 50_000, "more than 100000 values"),
        (_TREES.read, b"\0ab\0\0\2" * 10_000, "nested more than 32"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_message_past_the_limits_is_refused_in_bounded_memory(read, value, words):
    read(value)  # loads the kernels
    tracemalloc.start()
    rejected = read(value)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert words in rejected.detail
    assert peak < 1_000_000


def test_brackets_in_strings_are_not_nesting():
    record = {"a": '\\"' + "[" * 100, "b": [[1]] * 100}
    assert read_json(b"\xef\xbb\xbf " + json.dumps(record).encode()) == record
    assert not guard.json_is_too_deep(b"[" * 32)
    assert guard.json_is_too_deep(b"[" * 33)


@pytest.mark.parametrize("name", ["case", "estimate"])
def test_the_schemas_document_every_field(name):
    fields = []

    def collect(node):
        fields.extend(node.get("fields", []))
        return node

    json.loads((ROOT / "schemas" / f"{name}.avsc").read_text(), object_hook=collect)
    assert len(fields) > 5
    assert [field["name"] for field in fields if not field.get("doc")] == []

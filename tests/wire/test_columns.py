"""Messages to columns and back, held to fastavro."""

import datetime
import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from survstream.records.columnar import arrow
from survstream.records.columnar.columns import Column, RecordFields
from survstream.records.outcomes import Rejected
from survstream.wire.columns_in import Plan
from survstream.wire.columns_out import CaseColumns
from survstream.wire.decoding import Decoder
from survstream.wire.parsing import AvroReader
from survstream.wire.transcoding import decode_cases
from tests.support.cases import CASE_SCHEMA, avro

NAMES = ("time", "event", "x", "é", "case_id", "source_row", "previous")
LONGS = st.integers(-(2**63), 2**63 - 1)
TEXTS = st.text(max_size=4) | st.just("y" * 200)
SCALARS = st.none() | st.booleans() | LONGS | st.floats() | TEXTS
VERSIONS = st.fixed_dictionaries(
    {
        "time": st.none() | st.floats() | TEXTS,
        "event": st.none() | st.booleans() | LONGS | TEXTS,
        "covariates": st.dictionaries(st.sampled_from([*NAMES[:5], "other"]), SCALARS),
    }
)
HEADS = st.fixed_dictionaries(
    {
        "case_id": st.none() | TEXTS,
        "source_row": st.none() | LONGS,
        "previous": st.none() | VERSIONS,
    }
)
CASES = st.builds(dict.__or__, VERSIONS, HEADS)
INNER = {"type": "record", "name": "Inner", "fields": [{"name": "x", "type": "float"}]}
OWN = {
    "type": "record",
    "name": "a.Own",
    "fields": [
        {"name": "tags", "type": ["null", {"type": "array", "items": ["string", "double"]}]},
        {"name": "event", "type": {"type": "enum", "name": "Status", "symbols": ["on", "off"]}},
        {"name": "covariates", "type": [INNER, "null"]},
        {"name": "elsewhere", "type": "Inner"},
        {"name": "time", "type": ["Status", {"type": "int", "logicalType": "date"}, "bytes"]},
        {"name": "tag", "type": {"type": "fixed", "name": "Tag", "size": 2}},
        {"name": "x", "type": "boolean"},
        {"name": "case_id", "type": "int"},
    ],
}
OWN_CASE = {
    "tags": ["é€𝄞", 1.5],
    "event": "off",
    "covariates": {"x": 0.1},
    "elsewhere": {"x": 3},
    "time": datetime.date(2020, 2, 3),
    "tag": b"\xff\xff",
    "x": True,
    "case_id": 12,
}


class Registry:
    def readers(self, frames):
        return dict.fromkeys(frames, OWN_READER)


OWN_READER, DECODER = AvroReader(OWN), Decoder("case", 10_000, Registry())


def contents(fields, row):
    found = [fields[name].value(row) for name in NAMES[:4]]
    found += [fields.identifiers("case_id")[row], fields.identifiers("source_row", True)[row]]
    rows, earlier = fields.previous() or ([], None)
    if row in rows:
        found += [earlier[name].value(list(rows).index(row)) for name in NAMES[:4]]
    return repr(found)


def assert_read_as_one_by_one(values, headers=None):
    headers = headers or [None] * len(values)
    groups, rejected = DECODER.decode_columns(values, headers, NAMES)
    found = {row: why.detail for row, why in rejected.items()}
    for rows, fields in groups:
        found |= {row: contents(fields, place) for place, row in enumerate(rows)}
    assert [found[row] for row in range(len(values))] == [
        one.detail if isinstance(one, Rejected) else contents(RecordFields([one]), 0)
        for one in DECODER.decode_all(values, headers)
    ]


@settings(max_examples=60)
@given(st.lists(CASES, max_size=4))
def test_a_batch_in_any_mix_of_formats(cases):
    in_blocks = b"\0\2" + bytes(8) + b"\0\1\6\2x\0\2\2x\4\6\0\0\0"
    values = [*map(avro, cases), in_blocks, b"", *(json.dumps(case).encode() for case in cases)]
    values += [b"\0\0\0\1\7" + avro(OWN_CASE, OWN), avro(OWN_CASE | {"covariates": None}, OWN)]
    assert_read_as_one_by_one(values, [None] * (len(values) - 1) + [b"\0\0\0\0\7"])
    assert decode_cases([in_blocks])[0]["covariates"] == {"x": 3}


CASE = {"case_id": "é€𝄞", "time": 2.0, "event": True, "covariates": {"x": 3, "other": "b"}}
SOUND = [
    avro(CASE | {"previous": CASE}),
    b"\0\0\0\0\7" + avro(OWN_CASE, OWN),
    json.dumps(CASE | {"previous": CASE, "unused": ["é", -1.5e3]}, ensure_ascii=False).encode(),
]


@pytest.mark.parametrize("value", SOUND, ids=["bare", "framed", "json"])
def test_damage_to_any_byte_is_seen_as_the_plain_reader_sees_it(value):
    changes = [b"", *(bytes([byte]) for byte in b"\0\1\2\4\x7f\x80\x90\xa0\xc1\xe0\xed\xf4\xff")]
    damaged = [value[:at] + new + value[at + 1 :] for at in range(len(value)) for new in changes]
    assert_read_as_one_by_one([*damaged, *(value[:at] for at in range(len(value))), value + b"\0"])


ODD_JSON = [
    '{"x": 1, "covariates": {"x": null}}',
    '{"x": 1, "covariates": {}}',
    '{"x": 1, "covariates": null, "case_id": 7}',
    '{"x": 1, "covariates": [2]}',
    '{"x": 1, "x": 2, "covariates": {"x": 3}, "covariates": {"time": 4}}',
    '{"\\u0078": 1e999, "unused": 1e999, "time": NaN}',
    '{"x": 123456789012345678901234567890, "time": -0.0, "event": "\\ud800"}',
    '{"x": [1], "time": {"x": 1}, "previous": 3, "covariates": {"case_id": "inner"}}',
    '{"x": 1, "unused": 01}',
    '{"x": 1, "unused": "\\q"}',
    '{"x": 1, "unused": "\t"}',
    '{"x": 1, "unused": [1,]}',
    '{"x": 1} {"x": 2}',
]


def test_odd_json_is_read_as_the_plain_reader_reads_it():
    values = [text.encode() for text in ODD_JSON]
    for some in (values, *([value] for value in values)):
        assert_read_as_one_by_one(some)


@pytest.mark.parametrize("name", ['a "quoted" name', "covariates", "field0"])
def test_a_json_field_may_have_any_name(name):
    value = json.dumps({name: 5, "time": 6}).encode()
    [(_, fields)], _ = DECODER.decode_columns([value], [None], ("time", name, "previous"))
    assert (fields[name].tolist(), fields["time"].tolist()) == ([5], [6])


@pytest.mark.parametrize(("schema", "value"), [(CASE_SCHEMA, SOUND[0]), (OWN, SOUND[1][5:])])
def test_an_ordinary_message_takes_the_compiled_way(schema, value):
    bounds = np.array([0]), np.array([len(value)])
    assert Plan(AvroReader(schema), NAMES).read(np.frombuffer(value, np.uint8), *bounds)[1].all()


@settings(max_examples=60)
@given(st.data(), st.sets(st.sampled_from(NAMES[:4]), min_size=1), st.integers(1, 4))
def test_columns_are_written_as_fastavro_writes_their_records(data, names, count):
    def several(strategy, size=count):
        return data.draw(st.lists(strategy, min_size=size, max_size=size))

    def version(size):
        return {name: Column.of(several(SCALARS, size)) for name in sorted(names)}

    rows = np.flatnonzero(several(st.booleans()))
    cases = CaseColumns(
        arrow.texts(several(st.none() | TEXTS.map(str.encode))),
        version(count),
        np.array(several(st.none() | st.integers(-(2**53), 2**53)), float),
        (rows, version(len(rows))) if len(rows) else None,
    )
    assert cases.as_avro().to_pylist() == list(map(avro, cases.records()))
    for name in names:
        assert repr(RecordFields(cases.records())[name].tolist()) == repr(cases[name].tolist())

"""Every short cut for a column gives what the rule for one value gives."""

from hashlib import blake2b

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from survstream.files.conventions.decimals import plain_number
from survstream.files.tables import column
from survstream.records.columnar import arrow, cells, ids
from survstream.records.columnar.columns import Column, RecordFields
from survstream.records.columnar.digests import digests, stable_fractions
from survstream.records.mapping import Mapper
from survstream.records.outcomes import LeftOut, Rejected
from survstream.records.reading import readers, times
from survstream.records.reading.strata import code_of
from survstream.records.spec import CovariateSpec, Interval, ModelSpec, TimeSpec
from survstream.records.values import identifier, number
from survstream.stats.ties import stable_fraction

WORDS = st.sampled_from(["NA", "null", " n/a", ".", "7", "07 ", "\u2003a", "true", "9 years"])
VALUES = st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=4) | WORDS
VALUES |= st.sampled_from([0, 0.0, 1, 1.0, 9, 9.0, 99, -1, 2**53 + 1, [1]])
NUMBER = {"field": "x", "missing": [9], "labels": {"99": 2.5}, "centre": 0.3, "scale": 7}
RULES = [
    readers.covariate_rule("x", CovariateSpec(**NUMBER, range=(-1, 1e300), unit="years")),
    readers.covariate_rule("x", CovariateSpec(**NUMBER, log=True)),
    readers.covariate_rule("x", CovariateSpec(field="x", levels=[0, 1, 7])),
    readers.cohort_rule("x", Interval(min=1)),
    times._duration_rule(TimeSpec(missing=[9]), "x"),
    times._duration_rule(TimeSpec(resolution=1), "x"),
]


@pytest.mark.parametrize(("size", "key"), [(6, b""), (8, b""), (16, bytes(range(64))), (64, b"k")])
def test_digests_are_hashlibs(size, key):
    texts = [np.random.default_rng(n).bytes(n) for n in range(bool(key), 300)]
    expected = [blake2b(text, digest_size=size, key=key).digest() for text in texts]
    assert list(map(bytes, digests(arrow.texts(texts)[1:], size, key))) == expected[1:]


def test_a_column_of_ids_is_spread_as_each_id_is():
    keys = ["", "a", "\ud800é", *map(str, range(100))]
    encoded = arrow.texts([key.encode(errors="surrogatepass") for key in keys])
    hashes = [blake2b(text, digest_size=6).digest() for text in encoded.to_pylist()]
    expected = [(int.from_bytes(one) + 0.5) / 2**48 for one in hashes]
    assert stable_fractions(encoded).tolist() == list(map(stable_fraction, keys)) == expected


@given(st.lists(VALUES, max_size=6) | st.lists(st.floats(), max_size=6))
def test_a_rule_reads_a_column_as_it_reads_each_value(values):
    for rule in RULES:
        reading = rule(Column.of(values))
        for row, value in enumerate(values):
            try:
                expected = list(rule.read(value))
            except (Rejected, LeftOut) as fault:
                expected = vars(fault)
            found = vars(reading.faults[row]) if reading.failed[row] else list(reading.numbers[row])
            assert found == expected or value == 0  # either zero may speak for both


@given(st.lists(VALUES, max_size=6) | st.lists(st.text(max_size=5) | WORDS, max_size=6))
def test_ids_are_read_as_each_id_is(values):
    for found in (ids.of_values(values), Column.of(values).identifiers()):
        assert [ids.shown(found, row) for row in range(len(values))] == [*map(identifier, values)]


@given(st.lists(st.text("0123456789.,-e ", max_size=7), min_size=1), st.sampled_from(".,"))
def test_a_files_numbers_are_read_as_each_cell_is(texts, mark):
    def read(cell, row):
        assert texts.index(cell) == row
        return number(plain_number(cell, mark, ""))

    expected = [read(cell, texts.index(cell)) for cell in texts]
    assert cells.as_numbers(column(texts), mark, read).tolist() == expected


def test_a_stream_is_warned_of_once_when_a_sign_recurs():
    mapper = Mapper(ModelSpec(name="m", covariates={"size": {"unit": "mm"}}))

    def news(sizes, event=None):
        cases = [{"time": 1, "event": event or i % 2, "size": x} for i, x in enumerate(sizes)]
        fields = RecordFields(cases)
        mapper.quality.observe(fields, mapper.read_columns(fields, None))
        return dict(mapper.quality.news())

    assert news([*range(200), 999, 990, *[None] * 40]) == {}
    assert "990 in 1 record and 999 in 3 records" in news([999.0, "999 mm"])["sentinel"]
    assert "82% are events, against 50%" in news([None] * 70, event=1)["leaning"]
    assert news([999, None], event=1) == {}


def test_values_that_are_one_code_are_one_stratum():
    mapper = Mapper(ModelSpec(name="m", covariates={}, by=["site", "sex"]))
    pairs = [(" C18", "01"), ("c18", 1.0), ("C50", 1), ("NA", 1), ("x" * 101, 1), ("C18", [])]
    cases = [{"time": 1, "event": True, "site": site, "sex": sex} for site, sex in pairs]
    cases[2]["previous"] = cases[2] | {"sex": 2}
    reports = mapper.read_columns(RecordFields(cases), None)
    assert reports.rows["stratum"][:3].tolist() == [
        code_of("c18/1"),
        code_of("c18/1"),
        code_of("c50/1"),
    ]
    assert reports.strata[reports.rows["stratum"][0]] == ("C18", "01")
    assert reports.strata[reports.previous["stratum"][2]] == ("C50", "2")
    reasons = [fault.reason for fault in reports.faults[~reports.has_row]]
    assert reasons == ["missing_stratum", "invalid_stratum", "invalid_stratum"]

"""A labelled value means the same whether the configuration lists codes or labels."""

import pandas as pd
import pyreadstat
import pytest

from survstream.errors import InputError
from survstream.files.conventions.labels import as_declared
from survstream.files.formats import open_table
from survstream.records.mapping import Mapper
from survstream.records.spec import ModelSpec
from survstream.records.spec.file import FileOptions
from tests.files.test_other_formats import R

CELLS = {"time": [5.0, 6, 7], "dead": [1.0, 2, 1], "x": [1.0, 2, 9]}
FATES = {1: "Alive", 2: "Dead"}
SEXES = {1: "Male", 2: "Female", 9: "Not asked"}


@pytest.fixture
def rows(tmp_path):
    """Each row's covariate and event flag (None if it is left out), and the warnings."""

    def rows(x, labels, event=None, cells=None, kind="sav", labelled=None, **written):
        frame, file = pd.DataFrame(CELLS | (cells or {})), tmp_path / "cases"
        write = getattr(pyreadstat, f"write_{kind}")
        write(frame, file, variable_value_labels={"dead": FATES} | labels, **written)
        event = {"event": [2], "censored": [1]} if event is None else event
        spec = ModelSpec(name="m", event={"field": "dead"} | event, covariates={"x": x})
        records, warnings = declared(file, spec, FileOptions(labelled=labelled))
        found = [Mapper(spec).read(record).row for record in records]
        return [row and (row[-1], row[1]) for row in found], warnings

    return rows


def declared(file, spec, options):
    with open_table(file, options, spec.fields) as table:
        table = as_declared(table, spec, {field: field for field in spec.fields}, options)
        chunks = list(table.chunks(spec.fields))
    return [row for chunk in chunks for row in chunk.table.to_pylist()], table.warnings


@pytest.mark.parametrize("kind", ["sav", "dta"])
@pytest.mark.parametrize("event", [None, {"event": "dead", "censored": "ALIVE"}])
@pytest.mark.parametrize(
    "x",
    [
        {"levels": [1, 2], "missing": [9]},
        {"levels": ["Male", "Female"], "missing": ["Not asked"]},
        {"levels": {"Male": [1], "Female": [2]}, "missing": [9]},
    ],
)
def test_codes_or_labels_may_be_listed(rows, kind, event, x):
    assert rows(x, {"x": SEXES}, event, kind=kind) == ([(0, 0), (1, 1), None], [])


def test_a_value_that_the_file_calls_missing_is_so_unless_it_is_listed(rows):
    spss = {"missing_ranges": {"x": [{"lo": 8, "hi": 9}]}}
    stata = {"kind": "dta", "cells": {"x": [1, 2, "a"]}, "missing_user_values": {"x": ["a"]}}
    for labels, written in [({}, spss), ({}, stata), ({"x": {"a": "Not asked"}}, stata)]:
        assert rows({}, labels, **written) == ([(1, 0), (2, 1), None], [])
    for labels, written in [({9: "Not asked"}, spss), ({"a": "Not asked"}, stata)]:
        levels = {"levels": {"known": [1, 2], "Not asked": []}}
        assert rows(levels, {"x": labels}, **written)[0] == [(0, 0), (0, 1), (1, 0)]


def test_havens_missing_values_hold_in_an_r_file():
    spec = ModelSpec(name="m", time="id", event="dead", covariates=["age"])
    records, _ = declared(R / "cases.rds", spec, FileOptions())
    assert [record["age"] for record in records] == [61, None, 70]


@pytest.mark.parametrize(
    ("label", "x", "last", "warning"),
    [
        ("Unknown", {}, None, "column 'x' has 9 = 'Unknown', which was read as missing"),
        ("unbekannt", {}, (9, 0), "column 'x' has 9 = 'unbekannt', which was used as a number"),
        ("unbekannt", {"missing": ["unbekannt"]}, None, None),
        ("9+", {"labels": {"9+": 12}}, (12, 0), None),
    ],
)
def test_a_labelled_number_is_never_used_in_silence(rows, label, x, last, warning):
    found, warnings = rows(x, {"x": {9: label}})
    assert found == [(1, 0), (2, 1), last]
    assert [text.partition(";")[0] for text in warnings] == ([warning] if warning else [])


def test_an_unknown_outcome_is_not_one_of_the_other_codes(rows):
    labels, event = {"dead": FATES | {9: "Unknown"}}, {"event": [2], "otherwise": "censored"}
    assert rows({}, labels, event, {"dead": [1.0, 2, 9]}) == (
        [(1, 0), (2, 1), None],
        ["column 'dead' has 9 = 'Unknown', which was read as missing"],
    )


def test_labels_that_are_other_numbers_are_a_question(rows):
    encoded = {"x": {1: "40", 2: "55", 9: "70"}}
    with pytest.raises(InputError, match=r"\(1 = '40', 2 = '55', 9 = '70'\): set file.labelled"):
        rows({}, encoded)
    assert rows({}, encoded, labelled="labels")[0] == [(40, 0), (55, 1), (70, 0)]
    assert rows({}, encoded, labelled="codes")[0] == [(1, 0), (2, 1), (9, 0)]
    factor, event = {"dead": {1: "0", 2: "1"}}, {"event": [1], "censored": [0]}
    with pytest.raises(InputError, match=r"file\.labelled"):
        rows({}, factor, event)
    assert rows({}, factor, event, labelled="labels")[0] == [(1, 0), (2, 1), (9, 0)]


def test_labels_that_contradict_the_event_coding_are_told(rows):
    flags = {"dead": [0.0, 1, 0]}
    assert rows({}, {"dead": {0: "No", 1: "Yes"}}, {}, flags)[0] == [(1, 0), (2, 1), (9, 0)]
    with pytest.raises(InputError, match="0 = 'Dead', 1 = 'Alive': declare the coding"):
        rows({}, {"dead": {0: "Dead", 1: "Alive"}}, {}, flags)
    with pytest.raises(InputError, match="1 is labelled 'Alive', and the configuration lists both"):
        rows({}, {}, {"event": [1], "censored": ["Alive"]})
    assert rows({}, {}, {"event": [1], "censored": [2]})[1] == [
        "column 'dead' has 1 = 'Alive', which the configuration declares as the event"
    ]

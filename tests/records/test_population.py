"""A record's age, date and group in the life table."""

import pytest

from survstream import InputError
from survstream.records.mapping import Mapper
from survstream.records.outcomes import Rejected
from survstream.settings import load_settings
from tests.support.commands import write_config
from tests.support.life_tables import tidy_rows, write_life_table, write_rows

CASE = {"time": 3, "event": True, "age": 60, "sex": "F", "year": 2002}
POPULATION = {"table": "life.csv", "age": "age", "sex": "sex", "date": "year"}


@pytest.fixture
def configure(tmp_path):
    write_life_table(tmp_path / "life.csv")

    def load(model=None, **keys):
        population = {key: one for key, one in (POPULATION | keys).items() if one}
        model = {"name": "test", "time": {"unit": "years"}} | (model or {})
        path = write_config(tmp_path / "model.toml", model=model, population=population)
        return load_settings(path).model

    return load


def placed(spec, **fields):
    """Its age, date and sex with any further values, or why it is not used."""
    try:
        report = Mapper(spec).read(CASE | fields)
    except Rejected as fault:
        return fault.reason
    if report.row is None:
        return report.left_out.reason
    age, date, group = (report.row[spec.layout.places[n]] for n in ("age", "date", "population"))
    return round(age, 2), round(date, 2), *spec.life_table.groups[int(group)]


DATED = {"time": {"start": "seen", "end": "last"}}
CODED = {"covariates": {"sex": {"levels": {"Female": [1], "Male": [0]}, "missing": [9]}}}
USUAL = 60.5, 2002.5, "female"


@pytest.mark.parametrize(
    ("keys", "fields", "expected"),
    [
        ({}, {}, USUAL),
        ({}, {"age": "60 years", "year": "2002"}, USUAL),
        ({}, {"age": 60.25, "year": "2002-04-02", "sex": "male"}, (60.25, 2002.25, "male")),
        ({"age": {"field": "age", "exact": True}}, {}, (60, 2002.5, "female")),
        ({"age": {"field": "age", "unit": "days"}}, {"age": 21915}, (60, 2002.5, "female")),
        ({"age": None, "birth": "born"}, {"born": "1942-01-01"}, USUAL),
        ({"age": None, "birth": "born"}, {"born": "2042-01-01"}, "invalid_age"),
        ({"date": None, "model": DATED}, {"seen": "2002-07-02", "last": "2004-01-01"}, USUAL),
        ({"sex": {"field": "sex", "male": [2], "female": [1]}}, {"sex": 1}, USUAL),
        ({"sex": {"always": "female"}}, {"sex": "anything"}, USUAL),
        ({"model": CODED}, {"sex": 1}, USUAL),
        ({}, {"sex": 1}, "undeclared_sex"),
        ({}, {"sex": None}, "missing_sex"),
        ({}, {"age": 21915}, "invalid_age"),
        ({"age": {"field": "age", "missing": [99]}}, {"age": 99}, "missing_age"),
        ({}, {"year": 12656}, "invalid_date"),
    ],
)
def test_a_case_finds_its_place(configure, keys, fields, expected):
    assert placed(configure(**keys), **fields) == expected


def test_a_further_column_is_read_from_its_field(configure, tmp_path):
    rows = [[*row, 1] for row in tidy_rows()] + [[*r, 2] for r in tidy_rows() if r[0] == "male"]
    write_rows(tmp_path / "life.csv", [["sex", "year", "age", "rate", "dep"], *rows])
    spec = configure(columns={"dep": "fifth"})
    assert placed(spec, sex="M", fifth="02") == (60.5, 2002.5, "male", "2")
    assert placed(spec, fifth=1.0) == (*USUAL, "1")
    assert placed(spec, fifth=2) == placed(spec, fifth=3) == "outside_life_table"


def test_a_model_is_told_by_its_life_table_s_figures_and_not_its_file(configure, tmp_path):
    write_life_table(tmp_path / "copy.csv")
    write_life_table(tmp_path / "next.csv", range(2000, 2006))
    first, copy, later = (
        configure(table=f"{n}.csv").definition() for n in ("life", "copy", "next")
    )
    assert first == copy != later


def test_the_time_needs_a_unit(configure):
    with pytest.raises(InputError, match=r"needs time\.unit"):
        configure({"time": "time"})

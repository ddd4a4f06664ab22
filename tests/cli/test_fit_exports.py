"""Habits of real exports, each against the same cases in a plain form."""

import csv
import datetime
import json
import subprocess
import sys

import numpy as np
import pyarrow as pa
import pyarrow.parquet
import pytest

from survstream import spread_ties
from tests.support.cases import assert_same_curves
from tests.support.commands import survstream, write_config
from tests.support.scenarios import NORMAL, single_fit

X, TIME, EVENT = NORMAL.sample(300, np.random.default_rng(0))
DAYS, DEAD = (100 * TIME).astype(int).tolist(), EVENT.astype(bool).tolist()
STARTS = [datetime.date(2010, 1, 1) + datetime.timedelta(7 * i) for i in range(300)]
ENDS = [start + datetime.timedelta(days) for start, days in zip(STARTS, DAYS, strict=True)]
PLAIN = {"id": list(range(300)), "time": DAYS, "event": DEAD, "x": X[:, 0].tolist()}
MODEL = {"name": "m", "id": "id", "time": {"resolution": 1}, "covariates": ["x"]}
DATED = {"start": "first_seen", "end": "last_contact"}


@pytest.fixture
def fit(tmp_path):
    def run(columns, *more, succeeds=True, **model):
        with (file := tmp_path / "cases.csv").open("w", newline="") as text:
            csv.writer(text).writerow(PLAIN | columns)
            for part in (columns, *(columns | other for other in more)):
                csv.writer(text).writerows(zip(*(PLAIN | part).values(), strict=False))
        config = write_config(tmp_path / "c.toml", model=MODEL | model)
        return survstream("fit", "-c", config, file, "--format", "json", succeeds=succeeds)

    return run


def assert_right(result, ids=range(300)):
    expected = single_fit((X[:, :1], spread_ties(DAYS, 1, ids), EVENT))
    assert_same_curves(json.loads(result.stdout), expected)
    assert "Warning" not in result.stderr


def only(values, dead):
    return [value if flag == dead else "" for value, flag in zip(values, DEAD, strict=True)]


def test_a_time_in_two_columns(fit):
    columns = {"died": only(DAYS, True), "seen": [*only(DAYS, False)[:150], *DAYS[150:]]}
    assert_right(fit(columns, time={"field": ["died", "seen"], "resolution": 1}))
    for field, share in [("seen", "100%"), ("died", "0%")]:
        warning = fit(columns, time={"field": field, "resolution": 1}).stderr
        assert f"for field {field!r} lean to one outcome: {share} are events" in warning
        assert "list both in time.field" in warning


@pytest.mark.parametrize(
    "spell",
    [
        lambda day: f"{day:%d.%m.%Y}",
        lambda day: f"{day.month}/{day.day}/{day.year} 0:00",
        lambda day: (day - datetime.date(1899, 12, 30)).days,
    ],
)
def test_dates_as_a_spreadsheet_saves_them(fit, spell):
    columns = {"First Seen": list(map(spell, STARTS)), "lastContact": list(map(spell, ENDS))}
    assert_right(fit(columns, time=DATED))


def test_dates_and_headers_that_could_be_either_are_not_guessed(fit):
    unsettled = {"first_seen": ["01/02/2010"] * 300, "last_contact": ["03/04/2011"] * 300}
    assert "set time.format" in fit(unsettled, time=DATED, succeeds=False).stderr
    both = unsettled | {"last_contact": ["13/04/2011", "04/13/2011"] * 150}
    assert "both '13/04/2011' and '04/13/2011'" in fit(both, time=DATED, succeeds=False).stderr
    twice = {"first_seen": STARTS, "Last Contact": ENDS, "Last-Contact": ENDS}
    assert "could each be 'last_contact'" in fit(twice, time=DATED, succeeds=False).stderr


def test_a_late_date_settles_the_order_for_the_rows_before_it(tmp_path, monkeypatch):
    monkeypatch.setattr("survstream.files.tables.CHUNK_ROWS", 10)
    rows = [
        {"id": i, "event": DEAD[i], "x": X[i, 0], "first_seen": "2009-01-01"} for i in range(99)
    ]
    config = write_config(tmp_path / "c.toml", model=MODEL | {"time": DATED})

    def fitted(pattern):
        ends = [datetime.date(2010 + i % 7, 1 + i % 11, 2 + 20 * (i == 98)) for i in range(99)]
        dated = [
            row | {"last_contact": f"{e:{pattern}}"} for row, e in zip(rows, ends, strict=True)
        ]
        (file := tmp_path / "cases.json").write_text(json.dumps(dated))
        return survstream("fit", "-c", config, file, "--format", "json").output

    assert fitted("%m/%d/%Y") == fitted("%d/%m/%Y") == fitted("%Y-%m-%d")


def test_a_duration_is_counted_in_the_times_unit(tmp_path):
    weeks = [datetime.timedelta(weeks=days) for days in DAYS]
    pyarrow.parquet.write_table(pa.table(PLAIN | {"time": weeks}), file := tmp_path / "cases")
    model = MODEL | {"time": {"unit": "weeks", "resolution": 1}}
    config = write_config(tmp_path / "c.toml", model=model)
    assert_right(survstream("fit", "-c", config, file, "--format", "json"))


def test_midpoints(fit):
    columns = {"time": [days + 0.5 for days in DAYS]}
    assert 'set time.rounding = "midpoint"' in fit(columns).stderr
    assert_right(fit(columns, time={"resolution": 1, "rounding": "midpoint"}))


def test_a_status_that_is_not_plainly_the_event(fit):
    assert "true in field 'flag' was read as the event" in fit({"flag": DEAD}, event="flag").stderr
    causes = {"cause": ["C18" if dead else f"I{i % 9}" for i, dead in enumerate(DEAD)]}
    event = {"field": "cause", "otherwise": "censored"}
    assert_right(fit(causes, event=event | {"event": "C18"}))
    assert "every case is censored" in fit(causes, event=event | {"event": "C18.9"}).stderr


def test_several_endpoints_for_each_patient(fit):
    survival, other = {"endpoint": ["OS"] * 300}, {"endpoint": ["PFS"] * 300}
    where = {"where": {"endpoint": "OS"}}
    assert_right(fit(survival, other, **where))
    tracked = where | {"track_cases": True}
    apart = fit(survival, other, id=["id", "endpoint"], **tracked)
    assert_right(apart, [f"{i}|OS" for i in range(300)])
    assert "100 cases were removed" in fit(survival, {"endpoint": ["PFS"] * 100}, **tracked).stderr
    refusal = fit(survival, other, succeeds=False, **tracked).stderr
    assert "no row that the model can use" in refusal
    assert '["id", "endpoint"]' in refusal
    assert "no row that" in fit(other, succeeds=False, **tracked).stderr


def test_codes_among_a_numbers_values(fit):
    sizes = [999] * 30 + [990] * 5 + list(range(265))
    assert "declare missing = [990, 999]" in fit({"x": sizes}).stderr
    assert "declare missing" not in fit({"x": [4 * i + 3 for i in range(300)]}).stderr
    stray = fit({"x": [*PLAIN["x"][:-1], 9999]})
    assert "1 rejected: stray value (x); first at line 301: field 'x' has 9999" in stray.stderr
    assert "Warning" not in stray.stderr
    assert json.loads(stray.stdout)["n_records"] == 299


def test_a_text_file_is_fitted_without_loading_pandas(fit, tmp_path):
    fit({"first_seen": STARTS, "last_contact": ENDS}, time=DATED)
    script = (
        "import sys; from survstream.cli.main import main\n"
        "main(['fit', '-c', 'c.toml', 'cases.csv'], standalone_mode=False)\n"
        "assert 'pandas' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True, capture_output=True)

import datetime
import math
import re
from decimal import Decimal

import pytest

from survstream import InputError
from survstream.records.columnar.columns import RecordFields
from survstream.records.mapping import Mapper
from survstream.records.outcomes import Rejected
from survstream.records.spec import ModelSpec
from survstream.stats.ties import stable_fraction

PLAIN = {"case_id": "a", "time": 5.0, "event": True, "x": 2}
LEFT_OUT = "left out"


def read(changes, **model):
    """The row; or that it was left out; or the rejection's reason and detail."""
    spec = ModelSpec(**{"name": "m", "covariates": {"x": {}}} | model)
    try:
        return Mapper(spec).read(PLAIN | changes).row or LEFT_OUT
    except Rejected as rejected:
        return f"{rejected.reason}: {rejected.detail}"


def check(result, column, expected):
    if isinstance(expected, str):
        assert expected in result
    else:
        assert result[column] == pytest.approx(expected)


OTHERWISE = {"event": "C18", "otherwise": "censored", "missing": 7777}
NAACCR = {"event": [0], "censored": [1]}
CODES = {"event": ["Dead", "Dead of other cause", 4], "censored": "Alive", "missing": [9]}


@pytest.mark.parametrize(
    ("field", "coding", "value", "expected"),
    [
        ("event", {}, False, 0),
        ("event", {}, " TRUE ", 1),
        ("event", {}, "1", 1),
        ("Death flag", {}, 0.0, 0),
        ("isDead", {}, 1, 1),
        ("status", {}, True, 1),
        ("status", {}, "t", 1),
        ("alive", NAACCR, "f", 1),
        ("status", {"event": "f", "censored": "t"}, "f", 1),
        ("status", NAACCR | {"missing": "f"}, "f", LEFT_OUT),
        ("status", {"event": True, "otherwise": "censored"}, "t", 1),
        ("status", {"event": 1, "otherwise": "censored"}, "t", 0),
        ("status", {}, 1, "field 'status' has 1: declare the coding"),
        ("death_cause", {}, 1, "declare the coding"),
        ("event", {}, 2, "field 'event' has 2: declare the coding"),
        ("event", {}, "Dead", "declare the coding"),
        ("event", {}, None, LEFT_OUT),
        ("Vital status", NAACCR, "0", 1),
        ("Vital status", NAACCR, 1.0, 0),
        ("event", NAACCR, True, 0),
        ("status", {"event": ["2"], "censored": ["1"]}, 2.0, 1),
        ("status", CODES, "  dead  of other\u00a0CAUSE", 1),
        ("status", CODES, "04", 1),
        ("status", CODES, "ALIVE", 0),
        ("status", CODES, "9", LEFT_OUT),
        ("cause", OTHERWISE, "c18", 1),
        ("cause", OTHERWISE, "I21", 0),
        ("cause", OTHERWISE, "C18.7", "add it to the event"),
        ("cause", OTHERWISE | {"event": "Dead"}, "Dead.", "add it to the event"),
        ("cause", OTHERWISE | {"event": "Dead"}, "Dead of other cause", 0),
        ("cause", OTHERWISE | {"event": 1}, -1, 0),
        ("cause", OTHERWISE, 7777, LEFT_OUT),
        ("cause", OTHERWISE, math.nan, "undeclared_event_code"),
        ("cause", {"censored": "Alive", "otherwise": "event"}, "I21", 1),
        ("status", CODES, "Lost", "field 'status' has 'Lost': add it to the event"),
    ],
)
def test_status(field, coding, value, expected):
    check(read({field: value}, event={"field": field} | coding), 1, expected)


@pytest.mark.parametrize(
    ("value", "expected"),
    [
        ("0012", 12),
        (" 1.5e1 ", 15),
        (Decimal("2.50"), 2.5),
        *[
            (value, LEFT_OUT)
            for value in (9999, 9999.0, "9999", "unknown", "Blank(s)", "NA", "", None)
        ],
        (0, "field 'time' has 0: set time.resolution"),
        (-1, "field 'time' has -1"),
        (1e300, "invalid_time"),
        (10**400, "invalid_time"),
        *[(value, "finite number") for value in (math.nan, math.inf, "1_0", True, [1], "٣")],
        ("n.k.", "add it to time.missing"),
    ],
)
def test_times(value, expected):
    check(read({"time": value}, time={"missing": [9999, "Unknown", "Blank(s)"]}), 0, expected)


def test_a_resolution_spreads_ties_by_id_in_any_of_its_forms():
    def spread(case_id, time=0):
        return read({"time": time, "case_id": case_id}, time={"resolution": 2})[0]

    assert spread(12) == spread("12") == spread(12.0) == spread(" 12") != spread(13)
    assert spread(12, time=6) == 6 + spread(12)
    fractions = [spread(number) / 2 for number in range(400)]
    assert 0 < min(fractions) < 0.02 < 0.98 < max(fractions) < 1
    assert sum(fractions) / 400 == pytest.approx(0.5, abs=0.05)


@pytest.mark.parametrize(
    ("start", "end", "formats", "expected"),
    [
        ("2019-12-31", "2020-03-01T10:00:00Z", [], 61),
        (20191231, "20200301", [], 61),
        (datetime.date(2019, 12, 31), datetime.datetime(2020, 3, 1, 9), [], 61),
        ("31/12/2019", "01MAR2020", ["%d/%m/%Y", "%d%b%Y"], 61),
        ("31DEC2019", "March 1, 2020", [], 61),
        (43830, "43891.75", [], 61),
        ("2019-12-31", 43891.0, [], 61),
        ("2019-12-31", 21975, [], "field 'to' has 21975: it is not a date"),  # as SAS counts
        ("2020-01-01", "2020-01-01", [], 0),
        ("2020-01-01", "", [], LEFT_OUT),
        ("2020-02", "2020-01-31", [], "field 'to' has '2020-01-31': it is before 'from'"),
        ("01/02/2020", "2020-03-01", [], "field 'from' has '01/02/2020': it is not a date"),
        ("2020-02-30", "2020-03-01", [], "invalid_date"),
        ("2020-01-01", "99999999", [], "add it to time.missing"),
    ],
)
def test_dates(start, end, formats, expected):
    result = read(
        {"from": start, "to": end}, time={"start": "from", "end": "to", "format": formats}
    )
    check(result if isinstance(result, str) else [math.floor(result[0])], 0, expected)


@pytest.mark.parametrize(
    ("start", "end", "formats", "middle", "least", "mean", "most"),
    [
        ("202001", "2020-01-20", [], 5, 0, 10, 20),
        ("01/2020", "2020-03-01", ["%m/%Y"], 46, 30, 45.5, 61),
        ("2020", "20200799", [], 14, 0, 99.2, 213),
        ("2019", "2019", [], 0, 0, 365 / 3, 365),
        ("2018", "2020", [], 731, 366, 731, 1096),
    ],
)
def test_a_partial_date_is_spread_over_what_is_unknown(
    start, end, formats, middle, least, mean, most
):
    time = {"start": "from", "end": "to", "format": formats}
    mapper = Mapper(ModelSpec(name="m", covariates={}, time=time))
    cases = RecordFields([PLAIN | {"case_id": i, "from": start, "to": end} for i in range(4000)])
    times, width = mapper.read_columns(cases, None).rows.time, most - least
    assert least < times.min() < least + 0.05 * width < most - 0.05 * width < times.max() < most
    assert times.mean() == pytest.approx(mean, abs=0.02 * width)
    mapper.spreads_dates = False
    assert set(mapper.read_columns(cases, None).rows.time // 1) == {middle}


@pytest.mark.parametrize(
    ("rounding", "value", "low", "high"),
    [("down", 4, 4, 6), ("nearest", 4, 3, 5), ("nearest", 0, 0, 1), ("midpoint", 1, 0, 2)],
)
def test_a_time_is_spread_over_all_that_is_rounded_to_it(rounding, value, low, high):
    time = read({"time": value}, time={"resolution": 2, "rounding": rounding})[0]
    assert time == pytest.approx(low + (high - low) * stable_fraction("a"))


@pytest.mark.parametrize(
    ("value", "unit", "expected"),
    [
        ("14 days", "weeks", 2),
        ("3 days 12:00:00", "days", 3.5),
        (datetime.timedelta(days=7, hours=84), "weeks", 1.5),
        ("P730DT12H", "years", 2),
        ("14 days", None, "a duration needs time.unit"),
    ],
)
def test_durations(value, unit, expected):
    check(read({"time": value}, time={"unit": unit}), 0, expected)


@pytest.mark.parametrize(
    ("record", "expected"),
    [
        ({"died": 3, "seen": 2}, 3),
        ({"died": 3, "seen": "not looked at"}, 3),
        ({"died": 3}, 3),
        ({"died": "--", "seen": 2}, 2),
        ({"seen": 2, "event": False}, 2),
        ({"seen": 2, "event": True}, "no field 'died'"),
        ({"event": False}, "no field 'died'"),
        ({"died": -3, "seen": 2}, "field 'died' has -3"),
        ({"died": None, "seen": "--"}, LEFT_OUT),
    ],
)
def test_the_time_is_the_first_that_is_not_missing(record, expected):
    check(read(record, time={"field": ["died", "seen"], "missing": "--"}), 0, expected)


def test_the_end_is_the_first_date_that_is_not_missing():
    time, dates = {"start": "from", "end": ["died", "seen"]}, {"from": "2020-01-01", "died": ""}
    assert read(dates | {"seen": "2020-01-11"}, time=time)[0] // 1 == 10
    assert read(dates | {"seen": "2020-01-11", "died": "2020-01-21"}, time=time)[0] // 1 == 20
    assert "field 'seen' has '2019': it is before" in read(dates | {"seen": "2019"}, time=time)


@pytest.mark.parametrize(
    ("model", "words"),
    [
        *[
            ({"event": name}, "may mean")
            for name in ("CNSR", "cens", "lost_to_followup", "noEvent")
        ],
        ({"event": {"event": "C18"}}, 'otherwise = "censored"'),
        ({"event": {"otherwise": "censored"}}, "needs the event codes"),
        ({"time": {"rounding": "nearest"}}, "needs resolution"),
        ({"id": []}, "at least one field"),
    ],
)
def test_a_doubtful_model_is_refused(model, words):
    with pytest.raises(ValueError, match=re.escape(words)):
        ModelSpec(name="m", covariates={}, **model)


def test_an_id_of_several_fields_tells_their_values_apart():
    mapper = Mapper(ModelSpec(name="m", covariates={}, id=["p", "t"], track_cases=True))
    pairs = [(7, " 02"), ("a|b", "c"), ("a", "b|c"), ("a", None)]
    found = [mapper.read(PLAIN | {"p": p, "t": t, "case_id": "own"}).case_id for p, t in pairs]
    assert found == ["7|02", r"a\|b|c", r"a|b\|c", "own"]


AGE = {"unit": "years", "labels": {"85+ years": 87.5}, "missing": [999], "range": [0, 120]}
STAGE = {"levels": {"early": [1, "II"], "late": ["III", "IV"], "NA": []}, "missing": "Unstaged"}


@pytest.mark.parametrize(
    ("spec", "value", "expected"),
    [
        ({}, " 067 ", [67]),
        ({}, True, [1]),
        ({}, "\u22123.5", [-3.5]),
        ({}, ".", LEFT_OUT),
        ({}, "85+ years", "field 'x' has '85+ years': it is not a finite number; give 'x' a unit"),
        ({}, -1e300, "out_of_range"),
        ({}, math.nan, "invalid_number"),
        ({"missing": ["NaN"]}, math.nan, LEFT_OUT),
        (AGE, "85+ Years", [87.5]),
        (AGE, "01 year", [1]),
        (AGE, 999, LEFT_OUT),
        (AGE, "999 years", LEFT_OUT),
        (AGE, 130, "field 'x' has 130: it is outside 0 to 120"),
        ({"centre": 60, "scale": 10}, 75, [1.5]),
        ({"log": True, "center": 1}, math.e**3, [2]),
        ({"log": True}, 0, "must be positive"),
        ({"levels": [False, True]}, "TRUE", [1]),
        ({"levels": [1, 2, 3]}, "3.0", [0, 1]),
        (STAGE, "ii", [0, 0]),
        (STAGE, "IV ", [1, 0]),
        (STAGE, "NA", [0, 1]),
        (STAGE, "unstaged", LEFT_OUT),
        (STAGE, "V", "field 'x' has 'V': it is none of ['early', 'late', 'NA']; add it"),
    ],
)
def test_covariates(spec, value, expected):
    check(read({"x": value}, covariates={"x": spec}), slice(2, None), expected)


def test_a_field_is_found_under_covariates_first():
    assert read({"covariates": {"x": 9, "time": 3}}) == (3, 1, 9)


@pytest.mark.parametrize(
    ("record", "expected"),
    [
        ({"site": "c18 ", "year": "2010"}, 5),
        ({"site": "C50", "year": 2010, "time": "not looked at"}, LEFT_OUT),
        ({"site": "C19", "year": 2005}, LEFT_OUT),
        ({"site": "C19", "year": None}, LEFT_OUT),
        ({"year": 2010}, "no field 'site'"),
    ],
)
def test_where_selects_the_cohort(record, expected):
    check(read(record, where={"site": ["C18", "C19"], "year": {"min": 2006}}), 0, expected)


@pytest.mark.parametrize(
    ("record", "model", "words"),
    [
        ({"previous": {"time": 1, "event": False}}, {}, "previous has no field 'x'"),
        ({"previous": PLAIN | {"time": -1}}, {}, "in previous, field 'time' has -1"),
        ({"previous": PLAIN, "case_id": None}, {"time": {"resolution": 1}}, "missing_id"),
        ({"previous": PLAIN}, {"method": "mm"}, "amendment_refused"),
    ],
)
def test_an_unclear_amendment_is_refused(record, model, words):
    assert words in read(record, **model)


def test_a_profile_is_given_in_the_users_labels():
    covariates = {"age": AGE | {"centre": 60}, "stage": STAGE | {"field": "Stage"}}
    mapper = Mapper(ModelSpec(name="m", covariates=covariates))
    assert mapper.read_profile({"Stage": "iv", "age": "85+ years"}) == [27.5, 1, 0]
    for profile, words in [
        ({"age": 1}, "each of"),
        ({"age": 999, "stage": 1}, "means 'missing'"),
        ({"age": 1, "stage": "V"}, "none of"),
    ]:
        with pytest.raises(InputError, match=words):
            mapper.read_profile(profile)


def test_postgres_flags_are_read_only_where_a_flag_is_declared():
    assert read({"x": "t"}) == read({"x": 1})
    levels = {"x": {"levels": [False, True]}}
    assert read({"x": "t"}, covariates=levels) == read({"x": 1}, covariates=levels)
    sexes = {"x": {"levels": {"male": [0], "female": ["F"], "other": [1]}}}
    assert read({"x": "f"}, covariates=sexes) == read({"x": "female"}, covariates=sexes)
    assert read({"first": "t"}, where={"first": [True]}) == read({})
    assert read({"first": "f"}, where={"first": [True]}) == LEFT_OUT
    assert read({"first": "t"}, where={"first": [0, 1]}) == LEFT_OUT


@pytest.mark.parametrize(
    ("start", "formats", "advice"),
    [
        ("12/31/2019", [], "set time.format to '%m/%d/%Y', or if"),
        ("31.12.2019 08:30", [], "set time.format to '%d.%m.%Y %H:%M', or if"),
        ("2019.12.31", [], "set time.format to '%Y.%m.%d', or if"),
        ("01/02/2019", [], "to '%d/%m/%Y' or '%m/%d/%Y', whichever is meant"),
        ("31-Dec-98", [], "to '%d-%b-%y'; two-digit years are read as 1950 to 2049"),
        ("31/12/98", ["%d/%m/%Y"], "add to time.format '%d/%m/%y'; two-digit years"),
        ("12/31/2019", ["%d/%m/%Y"], "unless the day and the month change places"),
        ("31/02/2019", [], "correct it, or give its form in time.format, or if"),
        ("pending", [], "correct it, or give its form in time.format, or if"),
    ],
)
def test_the_advice_on_a_date_suits_that_date(start, formats, advice):
    time = {"start": "from", "end": "to", "format": formats}
    assert advice in read({"from": start, "to": "2020-03-01"}, time=time)

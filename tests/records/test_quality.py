"""Each sign, on a clean cohort that is spoiled in one way, for a file and for a stream."""

import json
from datetime import date, timedelta
from functools import reduce

import numpy as np
import pytest

from survstream.demo import sites
from survstream.records.columnar import arrow
from survstream.records.columnar.columns import RecordFields
from survstream.records.mapping import Mapper
from survstream.records.quality.monitor import signs
from survstream.records.quality.placeholders import placeholders
from survstream.records.quality.sample import Sample
from survstream.records.spec import ModelSpec
from survstream.settings import load_settings

DATES = {"start": "found", "end": ["died", "seen"]}
STATUS = {"field": "status", "event": ["dead"], "censored": ["alive"]}
CAUSE = {"field": "cause", "event": ["C18"], "otherwise": "censored"}
MODEL = {"name": "m", "time": DATES, "event": STATUS, "covariates": {"age": {}}}


def cohort():
    random = np.random.default_rng(0)
    for i in range(600):
        found = date(2000, 1, 1) + timedelta(int(random.integers(1500)))
        life, followed = random.lognormal(6.5, 1), random.uniform(300, 4000)
        days, dead = int(min(life, followed)), bool(life < followed)
        yield {
            "case_id": i,
            "found": str(found),
            "died": str(found + timedelta(days)) if dead else None,
            "seen": str(found + timedelta(days // 2 if dead else days)),
            "days": days,
            "status": "dead" if dead else "alive",
            "cause": ("C18" if i % 4 else f"I{i % 3}") if dead else "none",
            "age": int(random.integers(40, 90)),
        }


CASES = list(cohort())


def warnings_of(change, **model):
    """By kind. A stream must give the same kinds."""
    mapper = Mapper(ModelSpec(**MODEL | model))
    fields = RecordFields([case | change(case) for case in CASES])
    reports = mapper.read_columns(fields, None)
    mapper.quality.observe(fields, reports)
    sample = Sample(mapper.spec, reports, mapper.stated.read(fields), is_whole=True)
    found = {sign.kind: sign.words for sign in signs(sample)}
    assert dict(mapper.quality.news()).keys() == found.keys()
    return found


def when(status=None, every=1, /, **changes):
    def change(case):
        return changes if status in (None, case["status"]) and not case["case_id"] % every else {}

    return change


def derived(value):
    return lambda case: {"x": value(case)}


X = {"covariates": ["age", "x"]}
DAYS = {"time": {"field": "days", "resolution": 1}}
OUTCOME = "outcome_as_covariate"


@pytest.mark.parametrize(
    ("change", "model", "kind", "words"),
    [
        (when("alive", cause=""), {"event": CAUSE}, "blank_status", 'add [""] to the censored'),
        (when("alive", status="NA"), DAYS, "blank_status", "every other case is an event"),
        (when("alive", 2, cause="NA"), DAYS | {"event": CAUSE}, "blank_status", "are longer"),
        (when("dead", 20, status=None), {}, "blank_status", "have a value in 'died'"),
        (when("dead", 9, status="alive"), {}, "censored_with_event_time", "'died' has a value"),
        (when("dead", 9, died=None), {}, "event_without_time", "was put at 'seen'"),
        (
            when(),
            {"time": DATES | {"end": ["seen", "died"]}},
            "contact_listed_first",
            "'died' first",
        ),
        (when("alive", died="2099-12-31"), {}, "future_date", "have 2099-12-31"),
        (when(None, 20, found="1900-01-01"), {}, "sentinel", "1900-01-01 in 30 records"),
        (when(None, 10, age=-99), {}, "sentinel", "missing = [-99]"),
        (when("alive", days=99999), DAYS, "sentinel", "missing = [99999]"),
        (when("alive", 3, seen=None), {}, "leaning", "fit; if every death up to some date"),
        (when("dead", 5, died="9999-99-99"), {}, "leaning", "fit; correct those values"),
        (derived(lambda case: case["days"] // 365), X, OUTCOME, "'x' all but tells the time"),
        (derived(lambda case: int(case["days"] < 500)), X, OUTCOME, "tells the time"),
        (derived(lambda case: len(case["status"])), X | {"event": CAUSE}, OUTCOME, "tells who had"),
        (when(), DAYS | {"covariates": ["days"]}, OUTCOME, "own field 'days'"),
    ],
)
def test_a_fault_draws_its_warning_and_no_other(change, model, kind, words):
    found = warnings_of(change, **model)
    assert list(found) == [kind]
    assert words in found[kind]


@pytest.mark.parametrize(
    ("change", "model"),
    [
        (when(), {}),
        (when(), {"event": CAUSE}),  # the other deaths are censored, and have their dates
        (
            lambda c: {"cancer": c["cause"] == "C18"},
            {"event": STATUS | {"field": "cancer", "event": 1, "censored": 0}},
        ),
        (when(None, 20, status=""), DAYS),  # unknown at random
        (when("alive", cause=""), {"event": CAUSE | {"censored": [""]}}),
        (when("dead", 20, status=""), {"event": STATUS | {"missing": [""]}}),
        (when("alive", died="2099-12-31"), {"time": DATES | {"missing": ["2099-12-31"]}}),
        (when("alive", days=9000), DAYS),  # a study that ends on one day
        (lambda case: {"age": min(case["age"], 80)}, {}),
        (derived(lambda case: case["days"] * (1 + case["age"] % 7 / 7)), X),  # strong, not exact
    ],
)
def test_what_is_sound_or_declared_draws_none(change, model):
    assert warnings_of(change, **model) == {}


@pytest.mark.parametrize(
    ("others", "heap", "is_placeholder"),
    [
        (range(18, 95), 200, True),
        (range(18, 104), 99, True),
        (range(30), -1, True),
        (range(1990, 2020), 0, True),
        ([1, 2, 3, 4], 9, True),
        (range(18, 99), 99, False),  # 99 and over
        (range(45, 70), 0, False),  # a dose
        (range(1, 120), 50, False),  # a round size
        ([-1, 0], 1, False),
        ([0, 1, 10], 100, False),
        (2 ** np.arange(12), 4096, False),
    ],
)
def test_a_placeholder_is_told_by_its_heap(others, heap, is_placeholder):
    found = placeholders(np.array([*others] * 3 + [heap] * 40, float))
    assert list(found) == [heap] * is_placeholder


def test_a_service_warns_of_each_kind_on_its_topic(rig):
    spoils = [
        when("dead", 20, status=None),
        when("dead", 9, status="alive"),
        when(None, 10, age=-99),
        derived(lambda case: case["days"] // 365),
        lambda case: {"stage": "II" if case["case_id"] % 2 else "III"},
    ]
    cases = [reduce(lambda case, spoil: case | spoil(case), spoils, one) for one in CASES]
    covariates = {"age": {}, "x": {}, "stage": {"levels": ["I", "II", "III"]}}
    model = {"time": DATES, "event": STATUS, "covariates": covariates}
    used = [case for case in cases if case["status"]]
    rig.configure(model=model, batch={"size": len(used)})
    rig.produce([json.dumps(case).encode() for case in cases])
    service = rig.start()

    kinds = ["blank_status", "censored_with_event_time", "sentinel", OUTCOME]
    service.until(lambda: all(kind in service.log for kind in kinds))
    assert "'III' stands in" in rig.estimate_with(len(used))["warnings"][-1]
    service.until(lambda: service.status()["n_records"] == len(used))
    cohort = json.loads(service.get("/api/cohort")[1])
    assert cohort["means"][0]["mean"] == pytest.approx(np.mean([case["age"] for case in used]))
    levels = [level["n_cases"] for level in cohort["categories"][0]["levels"]]
    assert levels == [0, 300, len(used) - 300]


def test_the_demo_draws_none_and_a_late_fault_is_still_seen(tmp_path):
    (path := tmp_path / "c.toml").write_text(sites.MODEL)
    (tmp_path / "made_up_life_table.csv").write_text(sites.life_table())
    mapper = Mapper(load_settings(path).model)

    def news(cases):
        fields = RecordFields(cases)
        mapper.quality.observe(fields, mapper.read_columns(fields, lambda: arrow.texts([b""])))
        return [kind for kind, _ in mapper.quality.news()]

    years = [list(sites.reports(year)) for year in sites.YEARS[:4]]
    assert [kind for cases in years for kind in news(cases)] == []
    spoiled = [case | {"Survival months": 9999} for case in years[0][:50]] + years[3] * 3
    assert news(spoiled) == ["sentinel"]

"""The curves and tables of the estimate message, from records."""

import json
from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import null_space

from survstream import SurvivalTable
from survstream.model.model import Model
from survstream.records.columnar.columns import RecordFields
from survstream.records.mapping import Mapper
from survstream.records.spec import ModelSpec
from survstream.records.spec.release import ReleaseRules
from survstream.settings import load_settings
from survstream.state.codec import Codec
from survstream.state.snapshot import Progress, State
from survstream.stats.rows import Change
from survstream.stats.tables._withholding import withheld_groups
from survstream.wire.encoding import encoder
from survstream.wire.size import estimate_bytes
from tests.support.cases import ESTIMATE_SCHEMA, avro
from tests.support.cohorts import assert_same_rows, life_table, records, registry_model
from tests.support.commands import write_config

CASES = records(3000, np.random.default_rng(0))
FRAME = pd.DataFrame(CASES)


@pytest.fixture
def keys(tmp_path):
    sections = registry_model(tmp_path)
    return sections.pop("model") | {"tau_step": 0.1} | sections


def read(spec, cases):
    return Mapper(spec).read_columns(RecordFields(cases), None)


def filled(keys, cases=CASES, rules=None):
    model = Model.new(ModelSpec(**keys), rules)
    reports = read(model.spec, cases)
    return model.apply(model.prepare(model.settle(reports).change, reports.strata))


def message(model):
    return model.release({}, dict.fromkeys(model.strata)).find(None).message


def kaplan_meier(frame, times):
    frame = frame.sort_values("time")
    survival = np.append(1, (1 - frame.event / np.arange(len(frame), 0, -1)).cumprod())
    return survival[frame.time.searchsorted(times, "right")]


@pytest.mark.parametrize("landmark", [0, 6])
def test_the_message_has_the_library_s_table(keys, landmark):
    frame = FRAME[FRAME.time > landmark]
    table = SurvivalTable(None, "months", life_table(), standard="ICSS1", groups=["sex", "stage"])
    table.update(
        frame.time - landmark,
        frame.event,
        group=frame[["sex", "stage"]],
        age=frame.age + 0.5 + landmark / 12,
        exact_age=True,
        sex=frame.sex,
        date=frame.year + 0.5 + landmark / 12 + 1e-12,
        cause=frame.cause.map({"C18.7": "cancer", "I21": "other"}),
    )

    def compared(rows):  # a landmark leaves each case in its age group at diagnosis
        kept = [row for row in rows if not landmark or row["measure"] != "net_standardised"]
        return sorted(kept, key=lambda row: str(row["group"]))

    found = message(filled(keys | {"landmark": landmark}))["tables"]
    assert_same_rows(compared(found), compared(table.estimate().rows))


@pytest.mark.parametrize("scale", [1e-6, 1, 2.6e6])
def test_a_model_without_settings_has_curves_in_any_unit(keys, scale):
    plain = {name: keys[name] for name in ("name", "covariates", "tau_step")}
    frame = FRAME.assign(time=FRAME.time * scale)
    found = message(filled(plain, frame.to_dict("records")))
    assert found["tables"] == []
    assert len(found["curves"]) == 7
    for curve in found["curves"]:
        own = frame[(frame[list(curve["group"])] == pd.Series(curve["group"])).all(axis=1)]
        assert curve["estimate"] == pytest.approx(kaplan_meier(own, curve["times"]), abs=0.01)
        assert curve["n_at_risk"] == [(own.time >= time).sum() for time in curve["times"]]
        assert curve["times"][-1] > 120 * scale


def test_straight_lines_follow_a_curve_with_a_long_tail(keys):
    frame = FRAME.assign(time=np.random.default_rng(0).lognormal(0, 2, len(FRAME)), event=1)
    curve = message(filled({"name": "plain", "covariates": {}}, frame.to_dict("records")))[
        "curves"
    ][0]
    between = np.geomspace(0.001, curve["times"][-1], 200)
    drawn = np.interp(between, curve["times"], curve["estimate"])
    assert drawn == pytest.approx(kaplan_meier(frame, between), abs=0.02)


def test_a_state_of_other_tables_says_so_until_its_refit(keys):
    before = filled(keys)
    changed = keys | {"tables": keys["tables"] | {"at": [18], "groups": [["sex", "stage"]]}}
    stored = Codec(before).encode(State(before, Progress("cases"), {}))
    model = Codec(Model.new(ModelSpec(**changed))).decode(stored).model
    rows = read(model.spec, CASES).rows
    model = model.follow(Change.adding(rows.take(slice(100))))

    assert message(model)["tables"] == []
    assert any("until the next refit" in warning for warning in message(model)["warnings"])

    after = message(model.take_over(model.refit(rows + rows.take(slice(100)), model.names)))
    assert_same_rows(after["tables"], message(filled(changed, CASES + CASES[:100]))["tables"])
    assert not any("until the next refit" in warning for warning in after["warnings"])


@pytest.mark.parametrize(
    ("censored", "warns"),
    [(["Alive", "Not dead"], False), (["Alive or dead of other cause"], True)],
)
def test_net_survival_of_a_cause_specific_event_is_warned_of(keys, censored, warns):
    cases = [case | {"event": "Dead" if case["event"] else censored[0]} for case in CASES[:500]]
    found = message(filled(keys | {"event": {"event": ["Dead"], "censored": censored}}, cases))
    assert any("every death" in warning for warning in found["warnings"]) == warns


def test_a_small_level_and_the_next_leave_no_trace_in_tables_or_curves(keys):
    cases = [case for i, case in enumerate(CASES) if case["stage"] != "II" or i < 40]
    cases = [case for i, case in enumerate(cases) if case["stage"] != "IV" or i < 1500]
    found = message(filled(keys, cases, ReleaseRules()))
    for one in found["tables"] + found["curves"]:
        is_hidden = one["group"].get("stage") in ("II", "IV")
        assert ("[release]" in one["blank"]) == is_hidden
        numbers = [one.get(name) for name in ("estimate", "n_cases", "n_at_risk", "n_events")]
        assert any(numbers) != is_hidden


@pytest.mark.parametrize("seed", range(30))
def test_no_small_cell_follows_from_those_that_are_shown(seed):
    """Each group is a sum of the finest cells. None that is small may be a mix of shown ones."""
    random = np.random.default_rng(seed)
    sizes = random.choice([4, 35, 200, 900], (2, 3, 4), p=[0.15, 0.25, 0.3, 0.3])
    groupings = [
        (),
        (0,),
        (1,),
        (2,),
        *random.permutation([(0, 1), (0, 2), (1, 2)])[: seed % 3 + 1],
    ]
    members = {}
    for axes in [*groupings, *[(0, 1, 2)] * (seed % 2)]:
        for levels in product(*(range(sizes.shape[axis]) for axis in axes)):
            marks = np.ones(sizes.shape)
            for axis, level in zip(axes, levels, strict=True):
                marks *= np.indices(sizes.shape)[axis] == level
            members[tuple(zip(map(str, axes), map(str, levels), strict=True))] = marks.ravel()
    counts = {group: (int(marks @ sizes.ravel()),) * 2 for group, marks in members.items()}
    least = 30 if seed % 2 else 300

    hidden = withheld_groups(counts, lambda cases, _: cases >= least)

    free = null_space([marks for group, marks in members.items() if group not in hidden])
    small = [group for group, count in counts.items() if count[0] < least]
    assert all(abs(members[group] @ free).max(initial=0) > 1e-6 for group in small)
    assert len(hidden) <= 8 * len(small)


def test_a_rare_cause_takes_another_with_it(keys):
    causes = {"field": "cause", "groups": {"cancer": ["C18"], "accident": ["V01"]}}
    keys["tables"] = {"causes": causes}
    cases = [case | {"cause": "V01"} for case in CASES[:6]] + CASES[6:]
    rows = message(filled(keys, cases, ReleaseRules()))["tables"]
    assert {row["cause"] for row in rows if row["n_events"] is None} == {"accident", "other"}


def test_too_many_cells_are_refused(keys):
    many = {"levels": [f"level {i}" for i in range(16)]}
    keys |= {"covariates": {"a": many, "b": many}}
    with pytest.raises(ValueError, match="1,536 cells"):
        ModelSpec(**keys | {"tables": {"groups": [["a", "b"]], "standard": "ICSS1"}})


def test_the_message_is_fastavro_s_and_of_the_expected_size(keys, tmp_path):
    sections = registry_model(tmp_path)
    sections["tables"]["groups"].append(["sex", "stage"])
    settings = load_settings(write_config(tmp_path / "model.toml", **sections))
    keys = sections.pop("model") | sections
    found, sparse = message(filled(keys)), message(filled(keys, CASES[:200], ReleaseRules()))
    write = encoder("estimate", "avro", "", None)
    assert [write(one) for one in (found, sparse)] == [
        avro(m, ESTIMATE_SCHEMA) for m in (found, sparse)
    ]
    for form, real in {"avro": write(found), "json": json.dumps(found, separators=",:")}.items():
        assert 0.9 < estimate_bytes(settings, form) / len(real) < 1.25

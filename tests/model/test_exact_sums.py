"""The contract of every kind of exact sums, and their way through the model and its stored form."""

from dataclasses import replace

import pytest

from survstream.model.model import Model
from survstream.records.columnar.columns import RecordFields
from survstream.records.mapping import Mapper
from survstream.records.spec import ModelSpec
from survstream.state.codec import Codec
from survstream.state.snapshot import Progress, State
from survstream.stats.rows import Change
from tests.support.cases import MODEL, simulated
from tests.support.extending import example

PersonTime = example("PersonTime")
PLAIN = Model.new(ModelSpec(**MODEL | {"by": "site", "warmup": 200}))
MODEL_WITH_SUMS = replace(
    PLAIN, empty=replace(PLAIN.empty, sums={**PLAIN.empty.sums, "total": PersonTime()})
)
CASES = [case | {"site": "ab"[i % 2]} for i, case in enumerate(simulated(900))]
REPORTS = Mapper(PLAIN.spec).read_columns(RecordFields(CASES), None)
ROWS = REPORTS.rows.select(PLAIN.spec.layout.without("stratum"))


def assert_same(one, other):
    if isinstance(one, dict):
        assert one.keys() == other.keys()
        one, other = list(one.values()), [other[key] for key in one]
    if isinstance(one, list):
        for pair in zip(one, other, strict=True):
            assert_same(*pair)
    else:
        assert one == (pytest.approx(other, rel=1e-9) if isinstance(one, float) else other)


@pytest.mark.parametrize("name", MODEL_WITH_SUMS.empty.sums)
def test_sums_do_not_depend_on_order_or_on_what_was_taken_back_or_stored(name):
    empty, gate = MODEL_WITH_SUMS.empty.sums[name], PLAIN.gate
    first, second, gone = (ROWS.take(slice(start, start + 300)) for start in (0, 300, 600))
    expected = empty.add(first + second).answer(gate, ())
    assert expected != empty.add(first).answer(gate, ())

    winding = empty.add(second).add(gone).add(first.take(slice(0)))
    before = winding.answer(gate, ())
    assert_same(
        empty.restore(winding.arrays()).add(first).subtract(gone).answer(gate, ()), expected
    )
    winding.add(first)
    assert_same(winding.answer(gate, ()), before)


def stored(model, empty=MODEL_WITH_SUMS):
    return Codec(empty).decode(Codec(empty).encode(State(model, Progress("cases"), {}))).model


def test_each_stratum_keeps_and_releases_its_own_and_an_older_state_gains_them_at_a_refit():
    def totals(model):
        released = model.release({}, dict.fromkeys(model.strata))
        return [released.find(site).message.get("person_time") for site in "ab"]

    def filled(model):
        model = model.apply(model.prepare(Change.adding(REPORTS.rows), REPORTS.strata))
        return stored(model.follow(Change(kept.take(slice(0)), REPORTS.rows.take(slice(100)), 0)))

    kept = REPORTS.rows.take(slice(100, None))
    expected = pytest.approx([kept.time[::2].sum(), kept.time[1::2].sum()])
    assert totals(filled(MODEL_WITH_SUMS)) == expected
    assert totals(older := filled(PLAIN)) == [None, None]
    assert totals(older.take_over(older.refit(kept, older.names))) == expected

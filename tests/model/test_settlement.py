from collections import Counter
from dataclasses import replace

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from survstream.model.model import Model
from survstream.model.register import Register
from survstream.model.versions import Stamps, no_stamps, stamps_of
from survstream.records.columnar import arrow
from survstream.records.columnar.columns import RecordFields
from survstream.records.mapping import Mapper
from survstream.records.reports import Reports
from survstream.records.spec import ModelSpec
from survstream.stats.rows import Rows
from tests.support.cases import MODEL, simulated

EMPTY = Model.new(ModelSpec(name="m", covariates={}))
ROWS = st.none() | st.tuples(st.sampled_from([1.0, 2.0]), st.sampled_from([0.0, 1.0]))
CASES = st.sampled_from([b"a", b"b", b"c", b"d"])


def table(rows):
    return Rows(np.array([row or (np.nan, np.nan) for row in rows]).reshape(-1, 2))


def after(model, settlement):
    return model.apply(model.prepare(settlement.change, {}))


@given(st.lists(st.lists(st.tuples(CASES, ROWS), max_size=8)), st.booleans())
def test_the_model_holds_each_cases_last_version(batches, tracking):
    state, truth, tracked = EMPTY, {}, {}
    for batch in batches:
        ids, previous, outcomes = [case_id for case_id, _ in batch], [], Counter()
        for case_id, row in batch:
            previous.append(before := truth.get(case_id))
            change = "used" if not before else "amended" if row else "removed"
            outcomes[change if before != row else "unchanged" if row else "unmatched"] += 1
            truth[case_id] = row
        reports = replace(
            Reports.blank(len(batch), EMPTY.spec.layout),
            ids=arrow.texts(ids),
            rows=table([row for _, row in batch]),
            previous=None if tracking else table(previous),
        )
        settlement = state.settle(reports, table(map(tracked.get, ids)) if tracking else None)
        state, cases = after(state, settlement), reports.take(settlement.decisive)
        tracked |= zip(cases.ids.to_pylist(), map(tuple, cases.rows.table.tolist()), strict=True)
        tracked = {case_id: row for case_id, row in tracked.items() if row[0] > 0}

        assert not settlement.refused
        assert settlement.outcomes == outcomes
        assert Counter(map(tuple, state.estimator(0).held.table.tolist())) == Counter(
            filter(None, truth.values())
        )
        assert tracked == {case_id: row for case_id, row in truth.items() if row and tracking}


@given(
    st.dictionaries(CASES, ROWS),
    st.lists(st.lists(st.tuples(CASES, ROWS), max_size=5), min_size=1),
)
def test_each_of_several_batches_finds_the_cases_as_the_earlier_ones_left_them(stored, batches):
    def read(batch):
        ids, rows = arrow.texts([case for case, _ in batch]), table([row for _, row in batch])
        return replace(Reports.blank(len(batch), EMPTY.spec.layout), ids=ids, rows=rows)

    truth, reports = dict(stored), list(map(read, batches))
    state = after(EMPTY, EMPTY.settle(read(list(stored.items()))))
    register = Register(
        reports,
        lambda ids: np.array(ids.to_pylist()),
        lambda keys: (table(map(stored.get, keys)), no_stamps(len(keys))),
    )
    for number, batch in enumerate(batches):
        found = register.rows_of(number)
        np.testing.assert_array_equal(
            found.table, table([truth.get(case) for case, _ in batch]).table
        )
        settlement = state.settle(reports[number], found)
        register.enter(number, settlement)
        state, truth = after(state, settlement), truth | dict(batch)

    changed = register.changed()
    written = stored | dict(zip(changed.keys, map(tuple, changed.rows.table), strict=True))
    np.testing.assert_array_equal(table(map(written.get, truth)).table, table(truth.values()).table)


@given(
    st.lists(st.tuples(CASES, ROWS, st.integers(0, 4), st.integers(0, 2)), min_size=1, max_size=12),
    st.randoms(),
)
def test_the_newest_version_wins_in_whatever_order_the_partitions_are_read(messages, random):
    truth = {}
    for case in {message[0] for message in messages}:
        own = [message for message in messages if message[0] == case]
        _, latest = max(message[2:] for message in own)
        truth[case] = [row for _, row, _, partition in own if partition == latest][-1]

    queues = [iter([one for one in messages if one[3] == partition]) for partition in range(3)]
    turns = [message[3] for message in random.sample(messages, len(messages))]
    read, cut = [next(queues[turn]) for turn in turns], random.randint(0, len(messages))
    batches = [list(zip(*part, strict=True)) for part in (read[:cut], read[cut:]) if part]
    reports = [
        replace(Reports.blank(len(ids), EMPTY.spec.layout), ids=arrow.texts(ids), rows=table(rows))
        for ids, rows, *_ in batches
    ]
    state, register = (
        EMPTY,
        Register(
            reports,
            lambda ids: np.array(ids.to_pylist()),
            lambda keys: (table([None] * len(keys)), no_stamps(len(keys))),
        ),
    )
    for number, (batch, (*_, timestamps, partitions)) in enumerate(
        zip(reports, batches, strict=True)
    ):
        stamps = Stamps(stamps_of(batch, timestamps, partitions), register.stamps_of(number))
        settlement = state.settle(batch, register.rows_of(number), stamps)
        register.enter(number, settlement)
        state = after(state, settlement)
        assert settlement.outcomes.total() == len(batch)

    changed = register.changed()
    np.testing.assert_array_equal(changed.rows.table, table(map(truth.get, changed.keys)).table)
    held = Counter(map(tuple, state.estimator(0).held.table.tolist()))
    assert held == Counter(filter(None, truth.values()))


def test_a_stray_value_neither_enters_nor_is_taken_out():
    covariates = {"x1": {"centre": 5, "scale": 2}, "x2": {"range": [0, 1e6]}}
    mapper = Mapper(ModelSpec(**MODEL | {"covariates": covariates, "warmup": 300}))
    cases, state = simulated(500), Model.new(mapper.spec)

    def read(records):
        return mapper.read_columns(RecordFields(records), None)

    state = after(state, state.settle(read(cases)))
    stray, declared = cases[0] | {"covariates": {"x1": 9999, "x2": 0}}, {"x1": 0, "x2": 9999}
    batch = read(
        [cases[1], stray, stray | {"covariates": declared}, cases[0] | {"previous": stray}]
    )

    settlement = state.settle(batch)

    assert settlement.outcomes == {"used": 2, "rejected": 2}
    assert settlement.refused[1].detail.startswith("field 'x1' has 9999, so far from")
    assert settlement.refused[3].detail.startswith("in previous, field 'x1' has 9999")
    assert (len(settlement.change.added), len(settlement.change.removed)) == (2, 0)

    named = replace(read([stray]), ids=arrow.texts([b"a"]))
    amending = state.settle(named, read([cases[0]]).rows)
    assert (amending.reasons, len(amending.decisive)) == ({"stray_value": 1}, 0)
    assert state.settle(named, named.rows).outcomes == {"unchanged": 1}

"""A change feed leaves the model with the table's rows, in every form."""

import json
from datetime import date, datetime

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from survstream.model.model import Model
from survstream.records.changes import unmatched_warning
from survstream.records.columnar.columns import UNAVAILABLE, RecordFields
from survstream.records.mapping import Mapper
from survstream.records.spec import ModelSpec
from survstream.settings import Settings
from survstream.stats.rows import Rows
from survstream.streaming.batching.messages import MessageReader
from tests.support.brokers import durable_broker
from tests.support.cases import grid
from tests.support.change_feed import EPOCHS, MODEL, Connector, history, tumours
from tests.support.raw_producer import produce_raw
from tests.support.rig import eventually
from tests.support.schema_registry import RegistryStub

ROWS = tumours(60)
EVENTS, TABLE = history(ROWS)
UNTRACKED = {"track_cases": False}


class Message:
    def __init__(self, offset, key, value, headers=None):
        self.offset, self.key, self.value = lambda: offset, lambda: key, lambda: value
        self.headers, self.partition = lambda: headers, lambda: 0


@pytest.fixture(scope="module")
def registry():
    with RegistryStub() as stub:
        yield stub


def reader_of(registry=None, **model):
    sections = {"registry": {"url": registry.url}} if registry else {}
    return MessageReader(Settings(model=MODEL | {"name": "m"} | model, **sections))


def read(pairs, registry=None, **model):
    return reader_of(registry, **model).read([Message(i, *pair) for i, pair in enumerate(pairs)])


def reasons(reports):
    return [fault and fault.reason for fault in reports.faults]


def settled(reports, **model):
    empty = Model.new(ModelSpec(name="m", **MODEL | model))
    tracked = Rows.blank(empty.spec.layout, len(reports)) if empty.spec.track_cases else None
    return empty.settle(reports, tracked)


def assert_leaves_table(pairs, registry=None, **model):
    settlement = settled(read(pairs, registry, **model), **model)
    expected = Mapper(ModelSpec(name="m", **MODEL)).read_columns(RecordFields(TABLE), None)
    assert expected.has_row.all()
    assert sorted(settlement.change.added.table.tolist()) == sorted(expected.rows.table.tolist())
    return settlement


@pytest.mark.parametrize("flatten", [None, "tombstone", "rewrite"])
@pytest.mark.parametrize("converter", ["schemas", "bare", "avro"])
def test_every_form_leaves_the_table(converter, flatten, registry):
    pairs = Connector(registry if converter == "avro" else converter, flatten).messages(EVENTS)
    options = EPOCHS if converter == "bare" else {}
    outcomes = assert_leaves_table(pairs, registry, **options).outcomes
    assert (outcomes["amended"], outcomes["removed"], outcomes["rejected"]) == (15, 12, 0)


@pytest.mark.parametrize("converter", ["schemas", "bare", "avro"])
def test_without_tracking_a_whole_before_is_taken_back(converter, registry):
    connector = Connector(registry if converter == "avro" else converter, full=True)
    again = [("r", None, row) for row in TABLE]
    settlement = assert_leaves_table(
        connector.messages(EVENTS + again), registry, **EPOCHS | UNTRACKED
    )
    assert settlement.reasons == {"tombstone": 12, "repeated_snapshot": len(TABLE)}


@pytest.mark.parametrize("flatten", [None, "tombstone", "rewrite"])
def test_without_tracking_a_partial_before_is_refused(flatten):
    events = [("u", ROWS[0], ROWS[0] | {"dead": True}), ("d", ROWS[1], None)]
    found = reasons(read(Connector(flatten=flatten).messages(events), **UNTRACKED))
    assert found[:2] == ["partial_before", "tombstone" if flatten == "tombstone" else found[0]]


def test_the_zeros_of_columns_that_cannot_be_null_are_no_earlier_row():
    zeros = {"diagnosed": date(1970, 1, 1), "last_contact": 0, "age": 0, "size": 0.0}
    pairs = Connector(full=True).messages([("d", ROWS[0] | zeros, None)])
    assert reasons(read(pairs, **UNTRACKED))[0] == "partial_before"


@pytest.mark.parametrize(
    ("markers", "accepted"),
    [("first true last first last", 3), ("first true first true last", 2), ("true true true", 3)],
)
def test_without_tracking_only_the_first_snapshot_counts(markers, accepted):
    events = [("r", None, row, one) for row, one in zip(ROWS, markers.split(), strict=False)]
    messages = [Message(i, *pair) for i, pair in enumerate(Connector().messages(events))]
    reader = reader_of(**UNTRACKED)
    for _ in range(2):  # as after a wait for the registry
        assert reader.read(messages).has_row.tolist() == [i < accepted for i in range(len(events))]


@pytest.mark.parametrize("model", [{}, UNTRACKED])
def test_what_cannot_be_followed_is_refused_by_name(model):
    events = [
        ("t", None, None),
        ("u", ROWS[0], ROWS[0] | {"patient": 99}),
        ("u", ROWS[0], ROWS[0] | {"dead": UNAVAILABLE}),
    ]
    event = {"field": "dead", "event": [True], "otherwise": "censored"}
    found = reasons(read(Connector(full=True).messages(events), event=event, **model))
    assert found == ["truncate", "changed_id", "unavailable_value"]


@pytest.mark.parametrize("flatten", [None, "tombstone", "rewrite"])
def test_a_count_of_days_is_never_a_year(flatten):
    row = ROWS[0] | {"last_contact": date(1975, 7, 14)}  # 2010 and 2020
    pairs = Connector("bare", flatten).messages([("c", None, row)])
    for formats in ([], ["%d/%m/%Y"], ["epoch_micros"]):
        [fault] = read(pairs, time=MODEL["time"] | {"format": formats}).faults
        assert (fault.reason, "time.format" in fault.detail) == ("invalid_date", True)
    assert read(pairs, **EPOCHS).rows.time // 1 == 10
    row["last_contact"] = datetime(1975, 7, 14, 9)
    assert read(Connector(flatten=flatten).messages([("c", None, row)])).rows.time // 1 == 10


def test_a_plain_record_still_has_years():
    record = ROWS[0] | {"diagnosed": 2010, "last_contact": 2020}
    assert 9 * 365 < read([(b"1|1", json.dumps(record).encode())]).rows.time < 11 * 366


@pytest.mark.parametrize("converter", ["schemas", "bare", "avro"])
def test_a_field_may_be_a_path(converter, registry):
    pairs = Connector(registry if converter == "avro" else converter).messages(EVENTS[:1])
    for table, reason in [("tumour", None), ("other", "outside_cohort")]:
        assert reasons(read(pairs, registry, where={"source.table": [table]}, **EPOCHS)) == [reason]


def test_a_path_leads_into_any_record():
    plain = json.loads(json.dumps(ROWS[0], default=str))
    parts = [{"size": {"mm": 7}}, {"size.mm": 8}, {"size": None}, {"size": {"cm": 1}}]
    pairs = [(None, json.dumps(plain | part).encode()) for part in parts]
    reports = read(pairs, covariates={"size": {"field": "size.mm"}})
    assert reports.rows.table[:2, -1].tolist() == [7, 8]
    assert reasons(reports)[2:] == ["missing_covariate"] * 2


def test_without_tracking_a_flattened_row_needs_its_op():
    row = json.loads(Connector("bare", "rewrite").messages(EVENTS[:1])[0][1])
    pairs = [(None, json.dumps(row | {"__op": op}).encode()) for op in "rcur"]
    found = reasons(read(pairs, **EPOCHS | UNTRACKED))
    assert found == [None, None, "partial_before", "repeated_snapshot"]


@pytest.mark.parametrize(
    ("key", "case_id"),
    [
        (b'{"tumour": 2, "patient": "a|b"}', rb"a\|b|2"),
        (b'{"payload": {"patient": 1, "tumour": 2}, "schema": null}', b"1|2"),
        (b"Struct{patient=Smith, J,tumour=2}", b"Smith, J|2"),
        (b'{"schema": {"type": "string"}, "payload": "1|2"}', b"1|2"),
        (b'"1|2"', b"1|2"),
        (b"{0F-3A}", b"{0F-3A}"),
        (b'{"id": 1}', None),
        (b"\0\0\0\0\1\2", None),
        (None, None),
    ],
)
@pytest.mark.parametrize("value", [None, b"null", b'{"schema":null,"payload":null}'])
def test_a_tombstone_names_its_case_in_its_key(key, case_id, value):
    reports = read([(key, value)])
    assert reports.ids.to_pylist() == [case_id]
    assert reasons(reports) == [None if case_id else "missing_id"]


def test_a_row_without_its_id_takes_it_from_the_key():
    [(key, value)] = Connector("bare", "tombstone").messages([("c", None, ROWS[0])])
    bare = json.dumps(json.loads(value) | {"patient": None}).encode()
    reports = read([(key, value), (key, bare), (b"1|1", bare)], **EPOCHS)
    assert reports.rows.table[0].tolist() == reports.rows.table[1].tolist()
    assert reasons(reports) == [None, None, "missing_id"]


def test_a_schema_may_change_and_be_written_in_any_order():
    first, second = (value for _, value in Connector().messages(EVENTS[:2]))
    scaled = second.replace(b'"scale":"1"', b'"scale":"2"')
    reordered = json.dumps(dict(reversed(json.loads(second).items()))).encode()
    reports = read([(None, value) for value in (first, scaled, second, reordered, second + b"}")])
    sizes = [ROWS[0]["size"], ROWS[1]["size"] / 10, ROWS[1]["size"], ROWS[1]["size"]]
    np.testing.assert_allclose(reports.rows.table[:4, -1], sizes)
    assert reasons(reports)[4] == "undecodable"


SCALARS = st.none() | st.booleans() | st.integers() | st.floats() | st.sampled_from(["d", "u", ""])
NAMES = st.sampled_from(["op", "before", "after", "source", "snapshot", "__deleted", *ROWS[0]])
RECORDS = SCALARS | st.lists(SCALARS, max_size=1) | st.dictionaries(NAMES, SCALARS, max_size=3)
PARTS = st.dictionaries(NAMES, RECORDS, max_size=3)
SCHEMA = json.loads(Connector().messages(EVENTS[:1])[0][1])
READERS = [reader_of(), reader_of(**UNTRACKED)]


@settings(max_examples=40)
@given(RECORDS, PARTS, PARTS)
def test_no_event_or_key_is_unforeseen(key, envelope, row):
    payload = SCHEMA["payload"] | {"after": SCHEMA["payload"]["after"] | row} | envelope
    values = [payload, SCHEMA | {"payload": payload}, {"schema": key, "payload": row}, None]
    key = json.dumps(key).encode()
    messages = [Message(i, key, json.dumps(value).encode()) for i, value in enumerate(values)]
    for reader in READERS:
        assert not any(
            f and "failed" in vars(f).get("detail", "") for f in reader.read(messages).faults
        )


def test_a_message_that_no_check_foresaw_is_rejected_alone(monkeypatch):
    reader, pairs = reader_of(), Connector().messages(EVENTS[:9])
    read_columns = reader.mapper.read_columns

    def failing(fields, *others):
        if ROWS[4]["diagnosed"] in fields["diagnosed"].tolist():
            raise OverflowError
        return read_columns(fields, *others)

    monkeypatch.setattr(reader.mapper, "read_columns", failing)
    reports = reader.read([Message(i, *pair) for i, pair in enumerate(pairs)])
    assert reasons(reports) == [*[None] * 4, "undecodable", *[None] * 4]


def test_many_deletes_that_match_no_case_raise_a_warning():
    assert "10 deletes" in unmatched_warning({"unmatched": 9}, {"unmatched": 10, "removed": 40})
    assert not unmatched_warning({}, {"unmatched": 9})
    assert not unmatched_warning({}, {"unmatched": 10, "removed": 41})
    assert not unmatched_warning({"unmatched": 10}, {"unmatched": 19})
    assert unmatched_warning({"unmatched": 19}, {"unmatched": 20})


def test_the_newest_change_wins_across_partitions(rig_on, tmp_path):
    """The later changes lie in another partition, and are read first."""
    rig, connector = rig_on(durable_broker(tmp_path)), Connector()
    rig.configure(model=MODEL | {"version": "source.lsn"}, batch={"max_wait_seconds": 0.1})
    rig.create_topics(2)
    rows = tumours(200)
    events, table = history(rows)
    first, later = connector.messages(events[: len(rows)]), connector.messages(events[len(rows) :])
    later = [(key, value and value.replace(b":22000100,", b":22000200,")) for key, value in later]
    strangers = [(b"Struct{patient=0%d,tumour=1}" % i, None) for i in range(1, 21)]
    rig.produce(later, partition=1)
    (service := rig.start()).accounted(len(later))
    rig.produce(first + strangers, partition=0)
    counts = service.accounted(len(first + later + strangers))
    assert (counts["used"], counts["stale"], counts["unmatched"]) == (len(table), 90, 60)
    assert rig.estimate_with(len(table))["n_events"] == sum(row["dead"] for row in table)
    assert "deletes matched no case" in service.log


def test_odd_messages_a_restart_and_a_replay(durable_rig):
    """A header's name may be any bytes, and the service remembers that the snapshot is over."""
    rig, rows = durable_rig, tumours(600)
    events, table = history(rows)
    rig.configure(
        model=MODEL | UNTRACKED | {"warmup": 200}, batch={"size": 200, "max_wait_seconds": 0.1}
    )
    connector = Connector(full=True, tombstones=False)
    odd = [(b"caf\xe9", b"1"), (b"kept", b"2"), (b"\xff", None), (b"__value_schema_id", b"")]
    pairs = [*connector.messages(events), (b"\xff", b"\xff"), (b"", None)]
    times = [1, 2**62]
    produce_raw(
        rig.client["bootstrap.servers"],
        rig.input,
        [(*pair, times[i % 2], odd) for i, pair in enumerate(pairs)],
    )
    (service := rig.start()).accounted(len(pairs))
    service.stop()
    rig.produce(connector.messages([("r", None, table[0])]))
    assert rig.start().accounted(len(pairs) + 1)["rejected"] == 3

    letters = rig.dead_letters()
    assert [one["reason"] for one in letters] == ["undecodable", "tombstone", "repeated_snapshot"]
    assert letters[0]["kept"] == "2"
    rig.command("state", "refit")
    (file := rig.folder / "table.jsonl").write_text(
        "\n".join(json.dumps(row, default=str) for row in table)
    )
    fit = json.loads(rig.command("fit", file, "--format", "json").stdout)
    refitted = eventually(lambda: [one for one in rig.estimates()[-1:] if one["exact"]])[0]
    assert refitted["n_records"] == len(table)
    np.testing.assert_allclose(grid(refitted, "beta"), grid(fit, "beta"), atol=1e-6)

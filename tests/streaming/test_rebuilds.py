"""The output topic remembers what a reset, a lost Redis or an older backup forgets."""

import json

import numpy as np
import pytest

from survstream.errors import InputError
from survstream.model.model import Model
from survstream.model.published import Published
from survstream.model.strata import code_named
from survstream.records.columnar.columns import RecordFields
from survstream.records.mapping import Mapper
from survstream.records.spec import ModelSpec
from survstream.settings import load_settings
from survstream.wire.encoding import encoder
from tests.support.cases import MODEL, grid, read_estimate, simulated
from tests.support.rig import eventually
from tests.support.writer import Writer

CASES = simulated(100)


def wait_until_read(rig, offset):
    eventually(lambda: rig.stored().get(b"offset:0") == b"%d" % offset)
    eventually(lambda: not rig.redis.xlen(rig.key.replace("state", "outbox")))


def test_no_rebuild_releases_fewer_than_min_new_cases(durable_rig):
    rig, backup = durable_rig, durable_rig.folder / "backup"
    rig.configure(release={}, batch={"size": 45, "max_wait_seconds": 0.2})
    rig.produce(CASES[:45])
    service = rig.start()
    wait_until_read(rig, 45)
    rig.command("state", "export", backup)
    for start, end in [(45, 60), (60, 61)]:
        rig.produce(CASES[start:end])
        wait_until_read(rig, end)
    assert service.counted("survstream_batches_total", 2) == 2
    assert service.metric("survstream_commit_seconds_count") == 2

    rig.command("state", "import", backup, "--yes")
    wait_until_read(rig, 61)
    rig.command("state", "reset", "--yes")
    wait_until_read(rig, 61)
    rig.redis.flushall()
    wait_until_read(rig, 61)
    assert service.get("/api/estimate")[0] != 200
    assert "60 cases" in rig.command("show").stdout

    rig.produce(CASES[61:70])
    rig.estimate_with(70)
    rig.command("state", "reset", "--yes")  # the same cases may be released again
    wait_until_read(rig, 70)
    assert [estimate["n_records"] for estimate in rig.estimates()] == [45, 60, 70, 70]


def test_equal_counts_hide_neither_an_amendment_nor_another_case():
    def model_of(cases):
        model, mapper = Model.new(spec := ModelSpec(**MODEL)), Mapper(spec)
        change = model.settle(mapper.read_columns(RecordFields(cases), None)).change
        return model.apply(model.prepare(change, {})).release({}, {0.0: None})

    def may_follow(cases, is_replaying=False, was_amended=True, least=10):
        model = model_of(cases)
        return published.may_be_followed_by(
            model.estimator(0), lambda: model.find(None).message, least, is_replaying, was_amended
        )

    published = Published.of(model_of(CASES).find(None).message, [])
    amended = [CASES[0] | {"time": CASES[0]["time"] / 100}, *CASES[1:]]
    assert may_follow(CASES[::-1])
    assert may_follow(CASES[::-1], is_replaying=True)
    assert not may_follow(amended)
    assert may_follow(amended, least=0)
    assert not may_follow(amended, is_replaying=True, was_amended=False)
    assert may_follow(CASES[:90])
    assert not may_follow(CASES[:90], is_replaying=True)
    assert not may_follow(CASES[:91])


def test_a_stratum_that_is_emptied_and_filled_again_keeps_the_rules(durable_rig):
    rig = durable_rig
    rig.configure(model={"by": "site", "track_cases": True}, release={})
    writer, cases = Writer(load_settings(rig.config)), [c | {"site": "a"} for c in CASES]
    for sent in (cases[:60], [c | {"site": "b"} for c in cases[:60]], cases[:61], cases[:70]):
        writer.send(sent)
    outbox = rig.redis.xrange(rig.key.replace("state", "outbox"))
    sent = [json.loads(fields[b"estimate"]) for _, fields in outbox]
    own = [(one["sequence"], one["n_records"]) for one in sent if one["stratum"] == {"site": "a"}]
    assert own == [(1, 60), (2, 0), (3, 70)]


@pytest.mark.parametrize("method", ["joint", "mm"])
def test_a_retraction_fits_the_schema(method):
    message = Model.new(ModelSpec(**MODEL, method=method)).retraction({"site": "a"}, 2, {})
    read = read_estimate(encoder("estimate", "avro", "", None)(message))
    assert (read["stratum"], read["n_records"]) == ({"site": "a"}, 0)
    assert np.isnan(grid(read, "beta")).all()


def test_the_topic_holds_one_key_for_each_stratum_and_no_other(durable_rig):
    rig = durable_rig

    def send(case, site, grade="1"):
        rig.produce([case | {"covariates": case["covariates"] | {"site": site, "grade": grade}}])

    def standing():
        last = {one.key().decode(): read_estimate(one.value()) for one in rig.read(rig.output)}
        return {key.partition("/")[2]: one["n_records"] for key, one in last.items()}

    model = {"by": ["site", "grade"], "track_cases": True, "max_strata": 4}
    rig.configure(model=model, batch={"max_wait_seconds": 0.2}, refit={"automatic": False})
    for case, values in zip(CASES, [["colon"], ["8140", "3/1"], ["8140/3"], ["Eye"]], strict=False):
        send(case, *values)
    service = rig.start()
    wait_until_read(rig, 4)
    assert standing() == {"colon/1": 1, "8140/3%2F1": 1, "8140%2F3/1": 1, "Eye/1": 1}

    rig.produce([(CASES[3]["case_id"], None)])
    wait_until_read(rig, 5)
    send(CASES[4], "Lung")  # into the slot that has come free
    wait_until_read(rig, 6)
    assert (standing()["Eye/1"], standing()["Lung/1"]) == (0, 1)
    service.stop()

    rig.delete_topic(rig.input)
    rig.create_topic(rig.input)
    rig.command("state", "reset", "--yes")
    for case, values in zip(CASES, [["Colon"], ["Colon"], ["8140", "3/1"]], strict=False):
        send(case, *values)
    rig.start()
    wait_until_read(rig, 3)
    assert standing() == {"colon/1": 2, "8140/3%2F1": 1, "8140%2F3/1": 0, "Eye/1": 0, "Lung/1": 0}
    shown = map(json.loads, rig.command("show", "--format", "json").stdout.splitlines())
    assert [list(one["stratum"].values()) for one in shown] == [["8140", "3/1"], ["colon", "1"]]
    assert "1 case" in rig.command("show", "--stratum", "8140/3%2F1").stdout


def test_a_name_that_fits_two_strata_is_refused():
    known = {1.0: ("8140", "3/1"), 2.0: ("8140/3", "1"), 3.0: ("8500", "2/1")}
    names = ["8140/3%2F1", "8140%2F3/1", "8500/2/1"]
    assert [code_named(["a", "b"], known, name) for name in names] == [1, 2, 3]
    with pytest.raises(InputError, match="8140/3%2F1, 8140%2F3/1"):
        code_named(["a", "b"], known, "8140/3/1")

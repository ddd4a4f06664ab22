import json
import signal

import numpy as np
from confluent_kafka import TopicPartition
from confluent_kafka.admin import AdminClient

from survstream import OnlineCQR
from survstream.stats.simulation import Sample
from tests.support.cases import as_cases, as_sample, assert_same_curves, distance_from, simulated
from tests.support.scenarios import NORMAL, TAUS, single_fit
from tests.support.waits import at_rest

CASES = sorted(simulated(6000), key=lambda case: not case["event"])  # the dead first
LONGER = [case | {"time": case["time"] * 1.2} for case in CASES[-500:]]
REFERENCE = single_fit(as_sample(CASES[:-500] + LONGER))


def test_tracked_cases_come_to_the_single_fit_across_kills_in_mid_refit(group_rig):
    rig = group_rig
    rig.configure(
        model={"track_cases": True}, batch={"max_wait_seconds": 0.3}, refit={"idle_seconds": 0.5}
    )
    rig.create_topics(2)
    for part, point in enumerate(["after,scan,1", "after,catch_up,2", "before,landing,1"]):
        rig.produce(CASES[2000 * part : 2000 * (part + 1)])
        assert rig.start(f"kill,{point}").exit_code() == -signal.SIGKILL
    rig.produce(LONGER)
    service = rig.start()
    assert service.accounted(6500) == {"used": 6000, "amended": 500}
    service.until(lambda: service.metric("survstream_estimate_exact"))
    assert_same_curves(at_rest(rig, 6000), REFERENCE)


def test_sums_are_refitted_from_the_topic_while_it_holds_every_record(durable_rig):
    rig = durable_rig
    stray = CASES[0] | {"case_id": "s", "covariates": {"x1": 9999, "x2": 0}}
    amendments = [now | {"previous": then} for now, then in zip(LONGER, CASES[-500:], strict=True)]
    rig.configure(batch={"max_wait_seconds": 0.3})
    rig.produce([stray, *CASES[:3000], b"junk", stray, *CASES[3000:], *amendments])
    service = rig.start()
    assert service.accounted(6503) == {"used": 6000, "amended": 500, "rejected": 3}
    letters = [one for one in rig.dead_letters() if one["reason"] == "stray_value"]
    assert [one["offset"] for one in letters] == ["0", "3002"]  # in the warm-up, and after it
    assert "'x1' has 9999" in letters[0]["detail"]

    streamed = json.loads(service.get("/api/estimate")[1])
    assert (streamed["exact"], streamed["refit_due"]) == (False, True)
    (warning,) = streamed["warnings"]
    assert "provisional" in warning
    assert distance_from(streamed, REFERENCE) > 1
    assert service.metric("survstream_refit_due") == 1
    assert np.isfinite(streamed["moved"])

    rig.command("state", "refit")
    assert_same_curves(at_rest(rig, 6000), REFERENCE)
    rig.produce([case | {"case_id": None} for case in simulated(100, seed=1)])
    assert not rig.estimate_with(6100)["refit_due"]

    admin, before = AdminClient(rig.client), rig.stored()
    for deleted in admin.delete_records([TopicPartition(rig.input, 0, 10)]).values():
        deleted.result()
    assert "no longer holds all" in rig.command("state", "refit", succeeds=False).stderr
    assert rig.stored() == before


def test_weights_entry_and_terms_pass_through_amendments_replicas_and_a_refit(group_rig):
    rig, random = group_rig, np.random.default_rng(1)
    X, time, event = NORMAL.sample(4000, random)
    weight, entry = (
        random.integers(1, 4, 4000),
        time * random.random(4000) * (random.random(4000) < 0.4),
    )

    def cases(times, events):
        columns = zip(
            as_cases(Sample(X, times, events), range(4000)),
            weight.tolist(),
            entry.tolist(),
            strict=True,
        )
        return [
            case | {"covariates": case["covariates"] | {"w": w, "e": e}} for case, w, e in columns
        ]

    model = {"track_cases": True, "weight": "w", "entry": "e", "interactions": [["x1", "x2"]]}
    rig.configure(model=model, batch={"max_wait_seconds": 0.3}, refit={"idle_seconds": 0.5})
    rig.create_topics(2)
    service, _ = rig.start(), rig.start()
    rig.produce(cases((time + entry) / 2, 0 * event) + cases(time, event))
    assert service.accounted(8000) == {"used": 4000, "amended": 4000}
    service.until(lambda: service.metric("survstream_estimate_exact"))

    product = np.column_stack([X, X.prod(axis=1)])
    reference = OnlineCQR(TAUS, warmup=1000).update(
        product, time, event, weights=weight, entry=entry
    )
    assert_same_curves(at_rest(rig, 4000), reference.estimate())

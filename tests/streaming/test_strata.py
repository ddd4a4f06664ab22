import signal

import numpy as np

from tests.support.cases import as_sample, assert_same_curves, simulated
from tests.support.rig import eventually
from tests.support.scenarios import single_fit
from tests.support.waits import newest


def test_two_replicas_keep_each_strata_exact_count_under_kills(group_rig):
    rig, random = group_rig, np.random.default_rng(0)
    sites = random.choice(["a", "b", "c", "d"], 6000, p=[0.6, 0.3, 0.09, 0.01])
    cases = [
        case | {"covariates": case["covariates"] | {"site": site}}
        for case, site in zip(simulated(6000), sites.tolist(), strict=True)
    ]
    moved = [case | {"covariates": case["covariates"] | {"site": "c"}} for case in cases[:600]]
    rig.configure(
        model={"by": "site", "track_cases": True},
        batch={"size": 100, "max_wait_seconds": 0.3},
        refit={"idle_seconds": 0.5},
    )
    rig.create_topics(4)
    steady, faults = rig.start(), ["after,write,armed", "before,write,armed"]
    for part, fault in enumerate(faults):
        doomed = rig.start(f"kill,{fault}")
        doomed.until(lambda one=doomed: one.status()["partitions"])
        doomed.arm()
        for start in range(3000 * part, 3000 * (part + 1), 750):
            rig.produce(cases[start : start + 750])
        assert doomed.exit_code() == -signal.SIGKILL
    rig.produce(moved)
    counts = steady.accounted(6600)
    assert (counts["used"], sum(counts.values())) == (6000, 6600)

    final = moved + cases[600:]
    for site in "abcd":
        own = [case for case in final if case["covariates"]["site"] == site]

        def settled(site=site, own=own):
            last = newest(rig).get(site)
            return last and last["exact"] and last["n_records"] == len(own) and last

        estimate, sample = eventually(settled), as_sample(own)
        reference = single_fit(sample._replace(X=sample.X[:, :2].astype(float)))
        assert estimate["n_events"] == reference.n_events
        if site != "d":
            assert_same_curves(estimate, reference)
    keys = {message.key().decode() for message in rig.read(rig.output)}
    assert keys == {f"{rig.name}/{site}" for site in "abcd"}

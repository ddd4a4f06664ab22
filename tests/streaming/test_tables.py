import csv
import json
import signal
import tomllib
from datetime import date, timedelta

import numpy as np
import pytest

from survstream.settings import load_settings
from tests.support.cases import ROOT, simulated
from tests.support.cohorts import assert_same_rows, records, registry_model
from tests.support.commands import write_config
from tests.support.waits import newest
from tests.support.writer import Writer


def versions(case, random):
    """Its report at the end of each year, with a stage that is only right in the last."""
    diagnosed = date(case["year"], 1, 1) + timedelta(int(random.integers(365)))
    last = diagnosed + timedelta(1 + int(case["time"] * 30.4))
    known = {name: case[name] for name in ("case_id", "age", "sex", "stage", "cause", "event")}
    known |= {"diagnosed": str(diagnosed), "seen": str(last), "weight": random.uniform(1, 3)}
    earlier = {"event": 0, "stage": "I", "cause": None}
    ends = [date(year + 1, 1, 1) for year in range(diagnosed.year, last.year)]
    return [known | earlier | {"seen": str(end)} for end in ends if end < last] + [known]


def test_a_shuffled_stream_with_amendments_replicas_and_kills_gives_the_file_s_table(group_rig):
    rig, random = group_rig, np.random.default_rng(0)
    histories = [versions(case, random) for case in records(1500, random)]
    assert max(map(len, histories)) == 16
    with (file := rig.folder / "cases.csv").open("w", newline="") as text:
        writer = csv.DictWriter(text, list(histories[0][0]))
        writer.writeheader()
        writer.writerows(history[-1] for history in histories)
    turns = random.permutation(np.repeat(np.arange(1500), list(map(len, histories))))
    stream = [histories[i].pop(0) for i in turns]
    sections = registry_model(rig.folder)
    time = {"start": "diagnosed", "end": "seen", "unit": "months", "closing_date": "2019-06-30"}
    sections["model"] |= {"name": rig.name, "time": time, "weight": "weight", "track_cases": True}
    sections["model"] |= {"tau_step": 0.1}
    del sections["population"]["date"]
    rig.configure(**sections, batch={"size": 200, "max_wait_seconds": 0.5})
    rig.configure(refit={"automatic": False})  # a refit would sum the last versions afresh
    rig.create_topics(partitions=2)
    messages = [(one["case_id"], json.dumps(one)) for one in stream]

    rig.produce(messages[:3000])
    assert rig.start("kill,after,write,2").exit_code() == -signal.SIGKILL
    survivor, doomed = rig.start(), rig.start("kill,before,write,armed")
    survivor.until(lambda: all(len(one.status()["partitions"]) == 1 for one in (survivor, doomed)))
    rig.produce(messages[3000:5000])
    doomed.accounted(5000)
    doomed.arm()
    rig.produce(messages[5000:])
    assert doomed.exit_code() == -signal.SIGKILL

    assert survivor.accounted(len(stream))["amended"] > 5000
    printed = rig.command("table", file, "--format", "json").stdout
    assert_same_rows(newest(rig)[""]["tables"], list(map(json.loads, printed.splitlines())))


@pytest.mark.parametrize("version", ["format1", "format2"])
def test_an_older_state_gains_its_curves_at_a_refit(durable_rig, version):
    rig, export = durable_rig, ROOT / "tests" / "fixtures" / version / "tracked.state"
    model = tomllib.loads(export.with_suffix(".toml").read_text())["model"]
    write_config(rig.config, **tomllib.loads(rig.config.read_text()) | {"model": model})
    rig.command("state", "import", export)
    writer = Writer(load_settings(rig.config))
    writer.send([case | {"case_id": f"n{i}"} for i, case in enumerate(simulated(20, seed=1))])

    before = writer.store.load().state.model.find(None).message
    rig.command("state", "refit")
    after = writer.store.load().state.model.find(None).message

    assert (before["curves"], after["curves"][0]["n_at_risk"][0]) == ([], 1020)
    said = ["until the next refit" in " ".join(one["warnings"]) for one in (before, after)]
    assert said == [True, False]

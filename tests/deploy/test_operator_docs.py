"""The operator's pages name what the service has, and their steps work."""

import csv
import json
import re
import shlex
import tomllib

import numpy as np
import yaml

from survstream.streaming.health.metrics import REJECTED_REASONS
from survstream.streaming.health.status import DEPENDENCIES, PAUSE_REASONS
from tests.support.cases import ROOT, grid
from tests.support.change_feed import Connector, history, tumours
from tests.support.commands import survstream


def page(name):
    return (ROOT / "docs" / f"{name}.md").read_text()


def sections(name, marks="##"):
    _, *parts = re.split(rf"^{marks} (.+)\n", page(name), flags=re.MULTILINE)
    return dict(zip(parts[::2], parts[1::2], strict=True))


def first_column(text):
    return set(re.findall(r"`(\w+)`", " ".join(re.findall(r"^\|(.*?)\|", text, re.MULTILINE))))


def test_the_runbook_has_an_entry_for_each_alert_and_no_other():
    groups = yaml.safe_load((ROOT / "deploy" / "prometheus" / "alerts.yml").read_text())["groups"]
    alerts = {rule["alert"]: rule for group in groups for rule in group["rules"] if "alert" in rule}
    entries = sections("runbook")
    assert entries.keys() == alerts.keys()
    for name, entry in entries.items():
        severity = alerts[name]["labels"]["severity"]
        assert re.search(rf"\*\*Means\*\* \({severity}\).*\*\*Look at.*\*\*Do", entry, re.S), name
    assert first_column(entries["SurvstreamPaused"]) == set(PAUSE_REASONS)
    assert first_column(entries["SurvstreamWaiting"]) == set(DEPENDENCIES)


def test_every_reason_of_a_dead_letter_is_explained():
    assert first_column(sections("messages", "###")["Reasons"]) == set(REJECTED_REASONS)


def test_the_steps_from_a_database_end_at_the_fit_of_its_export(durable_rig, monkeypatch):
    """tests/debezium takes the same page through Postgres and Debezium."""
    rig, (events, table) = durable_rig, history(tumours(600))
    (configuration,) = re.findall(r"```toml\n(.*?)```", page("production"), re.S)
    monkeypatch.chdir(rig.folder)
    (rig.folder / "model.toml").write_text(configuration)
    with (rig.folder / "tumour.csv").open("w", newline="") as file:
        writer = csv.DictWriter(file, table[0])
        writer.writeheader()
        writer.writerows(row | {"dead": "t" if row["dead"] else "f"} for row in table)
    commands = re.findall(r"^survstream ((?:describe|fit) .*)", page("production"), re.MULTILINE)
    describe, fit = map(shlex.split, commands)
    assert str(len(table)) in survstream(*describe).stdout
    expected = json.loads(survstream(*fit, "--format", "json").stdout)

    model = tomllib.loads(configuration)["model"] | {"name": rig.name}
    rig.configure(model=model, batch={"max_wait_seconds": 0.2})
    rig.produce(messages := Connector().messages(events))
    service = rig.start().ready()
    assert "rejected" not in service.accounted(len(messages))
    estimate = rig.estimate_with(len(table))
    assert np.isfinite(grid(expected, "beta")).any()
    np.testing.assert_allclose(grid(estimate, "beta"), grid(expected, "beta"), atol=1e-6)

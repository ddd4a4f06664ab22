"""The programs and commands that the docs print do run."""

import re
import subprocess
import sys
import tomllib

import pytest

from survstream.settings import Settings
from tests.support.cases import ROOT
from tests.support.cohorts import write_rates


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def test_the_producer_and_the_subscriber(durable_rig, stack):
    rig = durable_rig
    covariates = {"age": {}, "sex": {"levels": ["Female", "Male"]}}
    rig.configure(model={"covariates": covariates}, batch={"size": 1})
    rig.start()
    scripts = blocks("docs/messages.md", "python")
    assert all(len([line for line in script.splitlines() if line]) <= 10 for script in scripts)
    producer, subscriber = (
        [sys.executable, "-u", "-c", one, rig.broker.address] for one in scripts
    )

    subprocess.run([*producer, rig.input], check=True, cwd=ROOT)
    following = subprocess.Popen([*subscriber, rig.output], stdout=subprocess.PIPE, cwd=ROOT)
    stack.enter_context(following)
    stack.callback(following.kill)

    assert following.stdout.readline().decode().startswith(f"{rig.name} 1 1 ")


def test_the_library_page():
    names = {}
    for block in blocks("docs/library.md", "python"):
        exec(block, names)
    assert names["fit"].beta[1, 1:] == pytest.approx([0.5, -0.5], abs=0.1)


@pytest.mark.filterwarnings("ignore:.*of follow-up lies")
def test_the_tables_page(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    write_rates(tmp_path)
    assert Settings(**tomllib.loads(blocks("docs/tables.md", "toml")[0])).model.tables.causes
    exec(blocks("docs/tables.md", "python")[0], {})
    assert "standardised for age" in capsys.readouterr().out


def test_the_configuration_page_is_valid():
    assert Settings(**tomllib.loads(blocks("docs/configuration.md", "toml")[0])).model.name


def test_the_worked_example(monkeypatch, capsys):
    monkeypatch.chdir(ROOT)
    exec("".join(blocks("docs/example.md", "python")), {})
    printed = capsys.readouterr().out
    assert [shown for shown in blocks("docs/example.md", "text") if shown not in printed] == []

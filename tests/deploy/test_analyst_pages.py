"""The walk-through and the recipes give what they say, on a real cohort."""

import math
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.support.cases import ROOT
from tests.support.manual import FENCE, follow, page

EXPONENTIAL = re.compile(r"exp\((\S+)\) = (\d+\.(\d+))")
NUMBER = re.compile(r"\d+[.,]\d+")
R_RESULTS = """
write.csv(data.frame(observed = observed$surv, net = net$surv), "r_tables.csv")
write.csv(t(beta), "r_beta.csv")
"""


def test_the_tutorial(tmp_path, monkeypatch):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    monkeypatch.chdir(tmp_path)

    printed = follow("tutorial")

    prose = FENCE.sub("", page("tutorial"))
    for power, value, decimals in EXPONENTIAL.findall(prose):
        assert f"{math.exp(float(power)):.{len(decimals)}f}" == value
    assert set(NUMBER.findall(EXPONENTIAL.sub(r"\1", prose))) <= set(NUMBER.findall(printed))
    for written in ("curves.png", "calibration.png", "survival.xlsx", "survival.html"):
        assert Path(written).stat().st_size


@pytest.fixture
def recipes(tmp_path, monkeypatch):
    """Our side of each recipe has been run, and the Python one's names are returned."""
    shutil.copytree(ROOT / "examples" / "colrec", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    follow("recipes")
    exec(code("python"), names := {})
    return names


def code(language):
    return "".join(block for kind, block in FENCE.findall(page("recipes")) if kind == language)


def coefficients(column):
    table = pd.read_csv("beta.csv").pivot(index="tau", columns="term", values=column)
    return table.loc[[0.1, 0.3, 0.5], ["intercept", "sex=male", "age"]].to_numpy()


def test_the_command_and_the_library_agree(recipes):
    # Only the command spreads tied days, which shows at the earliest level.
    gaps = abs(recipes["fit"].beta - coefficients("beta")) / coefficients("se")
    assert gaps[0].max() < 1
    assert gaps[1:].max() < 0.1


def test_the_recipes_agree_with_r(recipes):
    # R is too large to ask of every machine that runs the checks, so this is skipped in CI too.
    packages = ["Rscript", "-e", "library(relsurv); library(quantreg)"]
    if not shutil.which("Rscript") or subprocess.run(packages, capture_output=True).returncode:
        pytest.skip("needs R with relsurv and quantreg")

    subprocess.run(["Rscript", "-"], input=code("r") + R_RESULTS, text=True, check=True)

    for measure in ("observed", "net"):
        ours = pd.read_csv(f"{measure}.csv").dropna(subset="sex").query(f"measure == '{measure}'")
        np.testing.assert_allclose(ours.estimate, pd.read_csv("r_tables.csv")[measure], atol=0.002)
    gaps = pd.read_csv("r_beta.csv", index_col=0).to_numpy() - coefficients("beta")
    assert abs(gaps / coefficients("se")).max() < 0.5

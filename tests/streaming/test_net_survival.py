"""A registry's regression on net survival, from a file and from the service."""

import json

import numpy as np
import pytest

from tests.support import cancer_registry as registry
from tests.support.browser import open_page
from tests.support.commands import survstream, write_config
from tests.support.life_tables import tidy_rows, write_rows
from tests.support.rig import eventually
from tests.support.waits import newest

MODEL = registry.MODEL | {"name": "net", "net": True, "horizon": 60, "survival_at": [12]}
MODEL |= {"profiles": {"late": {"stage": "late"}}, "warmup": 500}
SECTIONS = {"population": registry.SECTIONS["population"], "release": {"min_cases": 30}}


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    return registry.write_files(tmp_path_factory.mktemp("registry"))


def run(file, *words, model=None, sections=SECTIONS, **options):
    config = write_config(file.with_name("net.toml"), model=MODEL | (model or {}), **sections)
    return survstream(words[0], "-c", config, *words[1:], **options)


def fitted(file, **model):
    printed = run(file, "fit", file, "--stratum", "Colon", "--format", "json", model=model)
    return json.loads(printed.stdout)


@pytest.mark.parametrize("landmark", [0, 12])
def test_a_file_gives_the_true_net_survival(file, landmark):
    message = fitted(file, landmark=landmark, survival_at=[36])
    assert (message["net"], message["horizon"]) == (True, 60)
    assert message["follow_up_end"] == 60 - landmark
    (late,) = message["survival"]
    assert late["lower"][0] < registry.net_survival("Colon", "late", 36) < late["upper"][0]


def test_the_text_the_figures_and_the_calibration_speak_of_net_survival(file):
    colon, plot = ["--stratum", "Colon"], file.with_name("curves.png")
    text = run(file, "fit", file, *colon, "--plot", plot, "--kaplan-meier", "stage").stdout
    for words in ("(joint, net survival)", "net time ratio", "net survival (95% interval)"):
        assert words in text
    # Against the observed survival, the gap would be large.
    assert "Pohar Perme's is" in text
    assert "too small or too uncertain to change a conclusion" in text.partition("Calibration")[2]
    assert plot.stat().st_size
    predict = "predict", "stage=late", "--file", file, *colon
    assert "Quantiles of net survival" in run(file, *predict).stdout
    assert json.loads(run(file, *predict, "--format", "json").stdout)["net"]
    for words in (predict, (*predict, "--at", "12"), ("fit", file, *colon)):
        header, row, *_ = run(file, *words, "--format", "csv").stdout.splitlines()
        assert (header.endswith(",measure"), row.endswith(",net")) == (True, True)


def test_the_report_speaks_of_net_survival(file, tool):
    run(file, "fit", file, "--report", report := file.with_name("report.html"))
    with open_page(tool("chromium")) as page:
        page.goto(report.as_uri())
        page.get_by_role("columnheader", name="Median net survival").wait_for()
        page.goto(f"{report.as_uri()}#stratum=Colon")
        for words in (
            "Effects on net survival time",
            "died of the disease alone",
            "Net survival times are",
        ):
            page.get_by_text(words).first.wait_for()
        assert "It is of net survival" in page.locator("#footnote").inner_text()


@pytest.mark.parametrize(
    ("arguments", "model", "sections", "words"),
    [
        ([], {"method": "mm", "by": []}, SECTIONS, "'mm' does not cover net"),
        ([], {}, {}, "add the section [population]"),
        ([], {"net": False}, SECTIONS, "needs net = true"),
        ([], {"landmark": 60}, SECTIONS, "past the landmark"),
        (["--offline"], {}, SECTIONS, "--offline does not cover net survival"),
    ],
)
def test_what_cannot_be_right_is_refused_by_name(file, arguments, model, sections, words):
    result = run(file, "fit", file, *arguments, model=model, sections=sections, succeeds=False)
    assert words in result.output


def test_the_service_comes_to_the_files_fit_across_amendments_and_a_restart(durable_rig, file):
    rig, cases = durable_rig, list(registry.cases())
    registry.write_files(rig.folder)
    model = MODEL | {"name": rig.name, "track_cases": True}
    waits = {"batch": {"max_wait_seconds": 0.3}, "refit": {"idle_seconds": 0.5}}
    rig.configure(model=model, **waits, **SECTIONS)
    rig.produce([case | {"time": case["time"] / 2, "event": False} for case in cases[:200]])
    rig.produce(cases[200:])
    service = rig.start()
    service.until(lambda: newest(rig).get("Colon", {}).get("n_records") == 1500)
    service.stop()
    rig.produce(cases[:200])
    service, expected = rig.start(), fitted(file)

    def settled():
        last = newest(rig)["Colon"]
        return last["exact"] and last["n_events"] == expected["n_events"] and last

    message = eventually(settled, lambda: service.log[-2000:])
    np.testing.assert_allclose(*(np.array(m["beta"], float) for m in (message, expected)))
    assert (message["net"], message["horizon"]) == (True, 60)
    served = "/api/estimate?stratum=Colon"  # the routes learn of a refit after the topic may
    service.until(lambda: json.loads(service.get(served)[1])["sequence"] >= message["sequence"])
    for path in ("status", "strata", "predict?stratum=Colon&stage=late"):
        assert json.loads(service.get(f"/api/{path}")[1])["net"]
    calibration = json.loads(service.get("/api/calibration?stratum=Colon")[1])
    (everyone,) = calibration["covariates"][0]["groups"]
    truth = np.mean([registry.net_survival("Colon", stage, 48) for stage in ("early", "late")])
    assert everyone["times"][-1] <= 60
    assert np.interp(48, everyone["times"], everyone["observed"]) == pytest.approx(truth, abs=0.03)
    service.stop()

    rig.configure(model={"horizon": 48})
    assert "horizon" in rig.command("state", "adopt", "--yes", succeeds=False).output


def test_without_tracking_a_new_life_table_is_warned_of_until_the_refit(durable_rig):
    rig, file = durable_rig, registry.write_files(durable_rig.folder)
    cases = [case for case in registry.cases() if case["covariates"]["site"] == "Colon"]
    rig.configure(model=MODEL | {"name": rig.name, "by": []}, population=SECTIONS["population"])
    rig.produce(cases[:1000])
    service = rig.start()
    assert "earlier life table" not in str(rig.estimate_with(1000)["warnings"])
    service.stop()

    revised = [[*cell, 1.5 * rate] for *cell, rate in tidy_rows()]
    write_rows(rig.folder / "life.csv", [["sex", "year", "age", "rate"], *revised])
    rig.command("state", "adopt", "--yes")
    rig.produce(cases[1000:])
    service = rig.start()
    (warning,) = (one for one in rig.estimate_with(1500)["warnings"] if "earlier life" in one)
    assert "`survstream state refit`" in warning
    service.until(lambda: warning in service.log)

    rig.command("state", "refit")
    refitted = service.until(lambda: (last := rig.estimate_with(1500))["exact"] and last)
    assert "earlier life table" not in str(refitted["warnings"])
    rig.configure(model={"where": {"site": ["Colon"]}})
    expected = json.loads(rig.command("fit", file, "--format", "json").stdout)
    np.testing.assert_allclose(*(np.array(m["beta"], float) for m in (refitted, expected)))

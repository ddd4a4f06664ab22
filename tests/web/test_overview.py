"""The page of a model with strata, live and as a report, by keyboard and at a phone's width."""

import json
from math import exp
from pathlib import Path

import pytest
from playwright.sync_api import expect

from tests.support.browser import open_page
from tests.support.commands import survstream, write_config
from tests.support.rig import PATIENCE, eventually
from tests.web import sites

TOKEN = "t0ken"
expect.set_options(timeout=1000 * PATIENCE)


@pytest.fixture
def page(tool):
    errors, login = [], {"username": "anyone", "password": TOKEN}
    with open_page(tool("chromium"), http_credentials=login) as page:
        page.on("pageerror", lambda error: errors.append(error))
        yield page
    assert not errors


def row(page, site):
    return page.locator("#rows tr", has_text=site)


def tab_to(page, target):
    for _ in range(20):
        page.keyboard.press("Tab")
        if target.evaluate("node => node === document.activeElement"):
            return
    pytest.fail("the keyboard does not reach it")


def assert_fits_each_width(page):
    for width in (360, 1280):
        page.set_viewport_size({"width": width, "height": 800})
        eventually(lambda w=width: page.evaluate("document.documentElement.scrollWidth") <= w)


def medians(page):
    curves = page.locator("#survival-chart").evaluate("chart => chart.data.filter(t => t.line)")
    return [curve["x"][curve["y"].index(0.5)] for curve in curves]


def cohort_row(page, name):
    return page.locator("#cohort tr:visible", has_text=name).locator("td")


def operated(cases):
    events = [case["event"] for case in cases if case["covariates"]["surgery"] == "Yes"]
    return [f"{len(events):,}", f"{sum(events):,}"]


def tour(page):
    expect(page.locator("#rows th a")).to_have_text(sorted(sites.SIZES, key=str.casefold))
    expect(page.locator("#cases")).to_have_text("4,900")
    expect(row(page, "Eye")).to_have_text("EyeWithheld")
    expect(row(page, "Colon").locator("th small")).to_contain_text(
        "model differs from the observed"
    )
    expect(row(page, "Lung").locator("th small")).to_be_empty()
    expect(page.locator("#survival-title")).to_have_text("Five-year survival")
    expect(page.locator("#overview-notes")).to_contain_text("they are not net survival")

    tab_to(page, page.locator("#profile .suggested select"))
    page.keyboard.press("ArrowDown")  # with surgery
    tab_to(page, page.get_by_label("Effect to compare"))
    page.keyboard.press("ArrowDown")
    survival = row(page, "Lung").locator("td").nth(2)
    expect(survival).to_contain_text("%")
    eventually(lambda: float(survival.inner_text().split("%")[0]) == pytest.approx(38.4, abs=4))
    points = [row(page, s).locator(".point").bounding_box()["x"] for s in ("Lung", "Colon")]
    assert row(page, "Lung").locator(".none").bounding_box()["x"] < points[0] < points[1]
    assert_fits_each_width(page)

    tab_to(page, page.get_by_role("link", name="Colon"))
    page.keyboard.press("Enter")
    expect(page.locator("#stratum")).to_be_focused()
    expect(page.locator("#cases")).to_have_text("3,000")
    expect(page.locator("#checks")).to_contain_text("a spline in age")
    expect(page.locator("#checks .major code")).to_contain_text("knots = [")
    expect(page.locator("#calibration-finding")).to_contain_text("trust the observed curve")
    expect(page.locator("#calibration-table .large").first).to_contain_text(" at ")
    expect(page.locator("#calibration-notes")).to_contain_text("exact fit of 3,000 cases")
    page.locator("#calibration-by").select_option(label="surgery")
    expect(page.locator("#calibration-table th[scope=row]")).to_have_text(["No", "Yes"])
    expect(page.locator("#calibration-chart")).to_contain_text("At risk")
    expect(page.locator("#exactness")).to_contain_text("Yes")
    page.locator("#profile .suggested select").select_option(index=0)
    expect(page.locator("#predicted")).not_to_contain_text("Five-year")
    expect(page.locator("#other-predicted")).to_contain_text("Five-year survival")
    without, with_surgery = medians(page)
    assert with_surgery / without == pytest.approx(exp(0.8), rel=0.1)
    with page.expect_download() as download:
        page.get_by_text("Download JSON").click()
    assert json.loads(Path(download.value.path()).read_text())["stratum"] == {"site": "Colon"}
    assert_fits_each_width(page)

    page.locator("#back").press("Enter")
    expect(page.get_by_role("link", name="Colon")).to_be_focused()
    page.get_by_role("link", name="Skin").click()
    expect(page.locator("#stratum")).to_have_text("site: <b>Skin/other")
    expect(page.locator("#cases")).to_have_text("400")
    assert page.locator("img, b, i").count() == 0


def test_the_live_page_behind_a_token(durable_rig, page):
    rig, cases = durable_rig, sites.all_sites()
    rig.configure(model=sites.MODEL, release={"min_cases": 30}, batch={"size": len(cases)})
    rig.produce(cases)
    first = rig.start()
    first.accounted(4900)
    first.stop()
    rig.command("state", "refit")  # which calibrates
    service = rig.start(SURVSTREAM_HTTP__TOKEN=TOKEN, SURVSTREAM_BATCH__SIZE="50").ready()
    page.goto(service.url)

    tour(page)

    rig.produce(more := sites.site_cases("<b>Skin/other", 50, seed=1))
    expect(cohort_row(page, "surgery = Yes")).to_have_text(
        operated(sites.site_cases("<b>Skin/other", 400) + more)
    )
    expect(page.locator("#movement")).to_contain_text("Over 3 estimates, from 400 to 450 cases")
    page.goto(f"{service.url}/#stratum=Eye")
    expect(page.locator("#waiting")).to_contain_text("withheld")
    expect(page.locator("#results")).to_be_hidden()
    expect(page.locator("#cohort")).to_be_hidden()
    assert TOKEN not in service.log


def test_a_report_is_the_same_page_and_needs_no_server(tmp_path, page):
    model, report = sites.MODEL | {"name": "</script><b>"}, tmp_path / "report.html"
    config = write_config(tmp_path / "c.toml", model=model, release={"min_cases": 30})
    (tmp_path / "cases.jsonl").write_text("\n".join(map(json.dumps, sites.all_sites())))
    survstream("fit", "-c", config, tmp_path / "cases.jsonl", "--report", report)
    requests = []
    page.on("request", lambda request: requests.append(request.url))

    page.goto(report.as_uri())

    released = [case for case in sites.all_sites() if case["covariates"]["site"] != "Eye"]
    expect(cohort_row(page, "surgery = Yes")).to_have_text(operated(released))
    expect(cohort_row(page, "site = Eye")).to_have_text(["withheld"] * 2)
    expect(page.locator("#cohort-warnings")).to_contain_text("withholds Eye")
    tour(page)
    expect(page.locator("h1")).to_have_text("</script><b>")
    assert [url for url in requests if not url.startswith("data:")] == [report.as_uri()]

import json
from pathlib import Path

import pytest
from playwright.sync_api import expect

from survstream.demo.servers import free_port
from tests.support.browser import open_page
from tests.support.cases import simulated
from tests.support.rig import PATIENCE

MARKUP = '<img src=x onerror="window.ran=1">'
expect.set_options(timeout=1000 * PATIENCE)


def labelled(cases):
    levels = ["plain", f"<b>{MARKUP}"]
    return [
        c | {"covariates": c["covariates"] | {"x2": levels[int(c["covariates"]["x2"])]}}
        for c in cases
    ]


@pytest.fixture
def page(tool):
    with open_page(tool("chromium")) as page:
        yield page


def test_the_page_follows_the_service_from_waiting_to_disconnected(durable_rig, page):
    rig, cases, requests, errors = durable_rig, labelled(simulated(4000)), [], []
    covariates = {MARKUP: "x1", "group": {"field": "x2", "levels": ["plain", f"<b>{MARKUP}"]}}
    model = {"name": "<i>name</i>", "tau_max": 0.9, "covariates": covariates}
    rig.configure(model=model, http={"port": free_port()})
    service = rig.start().ready()
    page.on("request", lambda request: requests.append((request.method, request.url)))
    page.on("pageerror", lambda error: errors.append(error))
    page.goto(service.url)
    expect(page.locator("#connection")).to_have_text("Waiting")
    expect(page.get_by_text("Waiting for the first estimate")).to_be_visible()

    rig.produce([b"junk", *cases[:2000]])
    expect(page.locator("#cases")).to_have_text("2,000")
    rig.produce(cases[2000:])
    expect(page.locator("#cases")).to_have_text("4,000")

    estimate = rig.estimate_with(4000)
    for name, text in {"connection": "Live", "rejected": "1", "lag": "0", "drift": "None"}.items():
        expect(page.locator(f"#{name}")).to_have_text(text)
    expect(page.locator("h1")).to_have_text("<i>name</i>")
    expect(page.locator(".panel h3")).to_have_text(
        estimate["descriptions"][1:] + estimate["descriptions"][:1]
    )
    panel = page.locator(".panel").first
    expect(panel).to_contain_text(f"{estimate['effects'][1]['time_ratio']:.2f} times as long")
    expect(panel).to_contain_text("There is evidence of an effect")
    expect(panel).to_contain_text("to 90%: too few events were observed")
    page.get_by_label("Scale").select_option("log")
    drawn = panel.locator(".chart").evaluate("chart => chart.data.map(trace => trace.y)")
    assert len(drawn) == 3
    assert drawn[-1] == [row[1] for row in estimate["beta"]]

    page.locator("#profile input").fill("a lot")
    page.get_by_role("button", name="Draw").click()
    expect(page.locator("#predicted")).to_contain_text("not a finite number")
    page.locator("#profile input").fill("0.5")
    page.get_by_role("button", name="Draw").click()
    expect(page.locator("#predicted")).to_contain_text("of such cases have had the event")
    median = page.locator("#prediction-chart").evaluate("chart => chart.data.at(-1).y[49]")
    assert median == pytest.approx(1.284, rel=0.1)  # exp(0.25)

    for kind in ("CSV", "JSON"):
        with page.expect_download() as download:
            page.get_by_text(f"Download {kind}").click()
        text = Path(download.value.path()).read_text()
        assert json.loads(text) == estimate if kind == "JSON" else text.count("\n") == 1 + 3 * 90
    page.set_viewport_size({"width": 360, "height": 740})
    service.until(lambda: page.evaluate("document.documentElement.scrollWidth") <= 360)
    assert page.locator("img, b, i").count() == 0

    service.stop()
    expect(page.locator("#connection")).to_have_text("Disconnected")
    expect(page.locator("#cases")).to_have_text("4,000")
    rig.start()
    expect(page.locator("#connection")).to_have_text("Live")
    assert not errors
    assert {(method, url.startswith(service.url)) for method, url in requests} == {("GET", True)}

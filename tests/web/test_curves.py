"""The curves and tables on the page, live and as a report."""

import json
from pathlib import Path

import pytest
from playwright.sync_api import expect

from tests.support import cancer_registry as registry
from tests.support.browser import open_page
from tests.support.commands import survstream, write_config
from tests.support.rig import PATIENCE, eventually

CASES = list(registry.cases())
RIGHT_EDGE = """Math.max(document.documentElement.scrollWidth,
    document.querySelector("#observed-table").getBoundingClientRect().right)"""
expect.set_options(timeout=1000 * PATIENCE)


@pytest.fixture
def page(tool):
    errors = []
    with open_page(tool("chromium")) as page:
        page.on("pageerror", lambda error: errors.append(error))
        yield page
    assert not errors


def drawn(page):
    """Each curve's heights by time, the number of bands, and the texts under the axis."""
    traces, texts = page.locator("#observed-chart").evaluate(
        "chart => [chart.data, chart.layout.annotations.map(one => [one.text, one.x])]"
    )
    lines = [one for one in traces if one.get("name")]
    heights = {one["name"]: dict(zip(one["x"], one["y"], strict=True)) for one in lines}
    return heights, sum("fill" in one for one in traces), texts


def tour(page, config, file):
    def table(output_format, *arguments):
        return survstream("table", "-c", config, file, "--format", output_format, *arguments).stdout

    rows = [json.loads(line) for line in table("json", "--stratum", "Colon").splitlines()]
    five_years = {(r["measure"], *r["group"].values()): r for r in rows if r["time"] == 60}
    title, cells = page.locator("#observed-title"), page.locator("#observed-table tr")
    expect(title).to_have_text("Net survival by site")
    expect(cells.locator("th[scope=row]")).to_have_text(["=Lung", "Colon"])
    heights, bands, texts = drawn(page)
    assert (set(heights), bands) == ({"Colon", "=Lung"}, 2)
    assert heights["Colon"][60] == pytest.approx(five_years["net",]["estimate"], abs=1e-3)
    followed = sum(c["time"] >= 24 for c in CASES if c["covariates"]["site"] == "Colon")
    assert [f"{followed:,}", 24] in texts
    expect(page.locator("#observed-notes")).to_contain_text("[1] Not shown")
    for width in (360, 1280):
        page.set_viewport_size({"width": width, "height": 800})
        eventually(lambda w=width: page.evaluate(RIGHT_EDGE) <= w)

    page.locator("#observed-measure").select_option("Observed survival")
    page.get_by_role("link", name="Colon").click()
    expect(title).to_have_text("Observed survival by stage")  # the choice stays
    late = five_years["observed", "late"]["estimate"]
    shown = cells.filter(has_text="late").locator("b").nth(1).inner_text()
    assert float(shown.strip("%")) == pytest.approx(100 * late, abs=0.5)
    assert drawn(page)[0]["late"][60] == pytest.approx(late, abs=1e-3)

    page.locator("#observed-measure").select_option("Cumulative incidence of cancer")
    expect(cells.filter(has_text="late")).to_contain_text("%")
    with page.expect_download() as download:
        page.locator("#observed-csv").click()
    lines = Path(download.value.path()).read_text().splitlines()
    assert (len(lines), lines[0]) == (len(rows) + 1, table("csv").splitlines()[0])


def test_the_live_page(durable_rig, page):
    rig, file = durable_rig, registry.write_files(durable_rig.folder)
    rig.configure(model=registry.MODEL, batch={"size": len(CASES)}, **registry.SECTIONS)
    rig.produce(CASES)
    page.goto(rig.start().ready().url)
    tour(page, rig.config, file)


def test_the_report(tmp_path, page):
    model, file = registry.MODEL | {"name": "m"}, registry.write_files(tmp_path)
    config = write_config(tmp_path / "m.toml", model=model, **registry.SECTIONS)
    survstream("fit", "-c", config, file, "--report", tmp_path / "report.html")
    page.goto((tmp_path / "report.html").as_uri())
    tour(page, config, file)

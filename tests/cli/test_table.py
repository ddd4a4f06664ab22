"""`survstream table` on a file, in each of its formats."""

import io
import json

import openpyxl
import pandas as pd
import pytest

from survstream import DataWarning, LifeTable, SurvivalTable
from tests.support import cancer_registry as registry
from tests.support.commands import survstream, write_config

MODEL = registry.MODEL | {"name": "Registry"}


@pytest.fixture(scope="module")
def cases(tmp_path_factory):
    return registry.write_files(tmp_path_factory.mktemp("registry"))


@pytest.fixture(scope="module")
def table(cases):
    def run(*arguments, sections=registry.SECTIONS, model=MODEL, **options):
        config = write_config(cases.with_name("model.toml"), model=model, **sections)
        return survstream("table", "-c", config, cases, *arguments, **options)

    return run


@pytest.fixture(scope="module")
def rows(table):
    return [json.loads(line) for line in table("--format", "json").stdout.splitlines()]


def cell(rows, measure, time, **group):
    wanted = {"stratum": {"site": "=Lung"}, "group": group, "measure": measure, "time": time}
    return next(row for row in rows if wanted.items() <= row.items())


def test_net_survival_is_the_simulation_s_and_a_small_site_is_withheld(rows):
    net = [row for row in rows if row["measure"] == "net" and row["group"] and row["time"] < 120]
    assert len(net) == 8
    for row in net:
        truth = registry.net_survival(row["stratum"]["site"], row["group"]["stage"], row["time"])
        assert row["estimate"] == pytest.approx(truth, abs=3 * row["se"])
    assert {row["stratum"]["site"] for row in rows} == {"Colon", "=Lung"}
    assert all(row["blank"] and row["estimate"] is None for row in rows if row["time"] == 120)


def test_the_rows_are_the_library_s(rows, cases):
    lung = pd.read_csv(cases).query("site == '=Lung'")
    life_table = LifeTable.read(cases.with_name("life.csv"))
    own = SurvivalTable(at=[12, 60, 120], unit="months", life_table=life_table)
    own.update(lung.time, lung.event, age=lung.age, sex=lung.sex, date=lung.year)
    with pytest.warns(DataWarning, match="after 2004"):
        expected = [row for row in own.estimate().rows if row["time"] < 120]
    assert len(expected) == 4
    for row in expected:
        found = cell(rows, row["measure"], row["time"])
        for key in ("estimate", "se", "n_cases", "n_at_risk", "n_events"):
            assert found[key] == pytest.approx(row[key], rel=1e-6)


def test_the_text_has_percentages_and_the_read_back_goes_apart(table, rows):
    result, row = table("--stratum", "=lung"), cell(rows, "net", 60, stage="late")
    figures = "{:.1f} ({:.1f} to {:.1f})".format(
        *(100 * row[key] for key in ("estimate", "lower", "upper"))
    )
    block = result.stdout.split("Net survival, %")[1].split("\n\n")[0]
    assert figures in next(line for line in block.splitlines() if "stage late" in line)
    assert cell(rows, "net", 120)["blank"] in result.stdout
    assert "Colon" not in result.stdout
    assert "Life expectancy at birth" in result.stderr
    assert "of follow-up lies after 2004" in result.stderr


def test_a_warning_names_its_stratum_as_the_commands_do(cases):
    slashed = cases.with_name("slashed.csv")
    pd.read_csv(cases).assign(morphology="8140/3").to_csv(slashed, index=False)
    model = MODEL | {"by": ["morphology", "site"]}
    config = write_config(cases.with_name("slashed.toml"), model=model, **registry.SECTIONS)
    assert "Warning: in 8140%2F3/Colon, " in survstream("table", "-c", config, slashed).stderr


def test_the_csv_has_a_column_for_each_field(table, rows):
    frame = pd.read_csv(io.StringIO(table("--format", "csv").stdout))
    assert list(frame.columns[:3]) == ["site", "stage", "measure"]
    assert set(frame.site) == {"Colon", "'=Lung"}
    assert frame.stage.fillna("").tolist() == [row["group"].get("stage", "") for row in rows]
    estimates = [row["estimate"] for row in rows if not row["blank"]]
    assert frame.estimate.dropna().tolist() == pytest.approx(estimates, rel=1e-12)


def test_the_workbook_has_a_sheet_a_measure_with_its_notes(table, rows, tmp_path):
    table("-o", tmp_path / "tables.xlsx")
    book = openpyxl.load_workbook(tmp_path / "tables.xlsx")
    assert book.sheetnames == [
        "Observed survival", "Net survival", "Net survival, standardised",
        "Incidence of cancer", "Incidence of other", "Notes", "Data",
    ]  # fmt: skip
    lines = list(book["Net survival"].values)
    assert [title for title in lines[3] if title] == ["1 year", "5 years", "10 years"]
    line = next(line for line in lines if line[:2] == ("=Lung", "stage late"))
    row = cell(rows, "net", 60, stage="late")
    percents = [100 * row[key] for key in ("estimate", "lower", "upper")]
    assert (line[2], *line[7:11]) == pytest.approx([row["n_cases"], *percents, row["n_at_risk"]])
    assert any(str(note[0]).startswith(f"{line[11]} Not shown") for note in lines)
    notes = " ".join(filter(None, (line[0] for line in book["Notes"].values)))
    for words in ("Pohar Perme", "(ICSS1): 7%", "after 2004", "Life expectancy", "is withheld"):
        assert words in notes
    assert book["Data"].max_row == len(rows) + 1
    cells = [one for sheet in book for line in sheet for one in line]
    assert not [one for one in cells if one.data_type == "f" or "Eye" in str(one.value)]


def test_a_workbook_says_whose_follow_up_it_counts(tmp_path):
    lines = [f"2010-01-01,{2016 + i % 9}-06-01,{i % 2},{30 + i},2" for i in range(60)]
    (tmp_path / "cases.csv").write_text("\n".join(["from,to,event,age,w", *lines]))
    time = {"start": "from", "end": "to", "unit": "years", "period": ["2015-01-01", "2019-12-31"]}
    model = {"name": "m", "time": time, "weight": "w", "where": {"age": {"min": 35}}}
    config = write_config(tmp_path / "m.toml", model=model | {"covariates": {}})
    output = tmp_path / "t.xlsx"
    survstream("table", "-c", config, tmp_path / "cases.csv", "-o", output)
    book = openpyxl.load_workbook(output)
    assert "follow-up from 2015-01-01 to 2019-12-31" in book["Observed survival"]["A2"].value
    notes = {line[0] for line in book["Notes"].values}
    assert "Only cases whose age is at least 35 are included." in notes
    assert "The estimates are weighted by w." in notes


def test_with_no_section_it_is_observed_survival_at_the_usual_years(table, cases):
    lines = table("--format", "json", sections={}).stdout.splitlines()
    rows, lung = list(map(json.loads, lines)), pd.read_csv(cases).query("site == '=Lung'")
    assert {(row["measure"], row["time"]) for row in rows} == {
        ("observed", months) for months in (12, 60, 120)
    }
    assert cell(rows, "observed", 12)["estimate"] == pytest.approx((lung.time > 12).mean())


def test_what_cannot_be_given_is_refused_with_its_cause(table, cases):
    def refusal(*arguments, **options):
        return table(*arguments, **options, succeeds=False).stderr

    before = cases.read_bytes()
    assert "it is the file of cases" in refusal("-o", cases)
    assert "it is the life table" in refusal("-o", cases.with_name("life.csv"))
    assert cases.read_bytes() == before
    assert "--format" in refusal("-o", cases.with_name("tables.xls"))
    assert "withholds Eye" in refusal("--stratum", "Eye")
    assert "time.unit" in refusal(sections={}, model=MODEL | {"time": "time"})


def test_ages_in_another_unit_are_noticed(table):
    population = registry.SECTIONS["population"] | {"age": {"field": "age", "unit": "days"}}
    assert "'age' may not be in days" in table(sections={"population": population}).stderr

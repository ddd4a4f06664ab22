"""What `init` guesses for each family of export, and that `fit` then reads the same file."""

import io
import json
import tomllib

import pandas as pd
import pyreadstat
import pytest

from tests.support.commands import survstream

ROWS = 120
DEAD = [i % 3 > 0 for i in range(ROWS)]
DAYS = [20 + i * 37 % 701 for i in range(ROWS)]
IDS = [f"P{i:03}" for i in range(ROWS)]
AGES = [40 + i * 7 % 41 for i in range(ROWS)]
NA = "[Not Available]"


def fate(dead, alive):
    return [dead if one else alive for one in DEAD]


def either(*labels):
    return [labels[i // 3 % len(labels)] for i in range(ROWS)]


def days_if(dead, otherwise):
    return [days if one == dead else otherwise for days, one in zip(DAYS, DEAD, strict=True)]


def dates(days, form="%Y-%m-%d"):
    return list((pd.Timestamp("2012-01-20") + pd.to_timedelta(days, "D")).strftime(form))


def text(columns, above=(), below=(), copies=1):
    header, *rows = pd.DataFrame(columns).to_csv(sep="\t", index=False).splitlines()
    extra = [["\t".join([cell] * len(columns)) for cell in cells] for cells in (above, below)]
    return "\n".join([*extra[0], header, *extra[1], *rows * copies])


def naaccr():
    def items(**values):
        return "".join(f'<Item naaccrId="{name}">{v}</Item>' for name, v in values.items())

    patients = (
        f"<Patient>{items(patientIdNumber=i, sex=1 + i % 2, vitalStatus=int(not DEAD[i]))}<Tumor>"
        + items(dateOfDiagnosis=20120120, rxDateSurgery=20120301, dateOfLastContact=last)
        + "</Tumor></Patient>"
        for i, last in enumerate(dates(DAYS, "%Y%m%d"))
    )
    return f"<NaaccrData>{''.join(patients)}</NaaccrData>"


ADAM = {
    "STUDYID": "S1",
    "USUBJID": IDS,
    "TRTP": either("A", "B"),
    "TRTPN": either(1, 2),
    "TRTSDT": dates([0] * ROWS),
    "TRTEDT": dates(AGES),
    "AVAL": DAYS,
    "CNSR": fate(0, 1),
    "EVNTDESC": fate("Death", "Completed"),
}
FAMILIES = {  # the file, what is guessed, the covariates, and the event and censored codes
    "SEER*Stat": (
        text(
            {
                "Patient ID": IDS,
                "Marital status at diagnosis": either("Married", "Single"),
                "Months from diagnosis to treatment": AGES,
                "Survival months flag": either("Complete", "Incomplete"),
                "Survival months": DAYS,
                "SEER cause-specific death classification": fate("Dead", "Alive or other"),
                "Vital status recode (study cutoff used)": fate("Dead", "Alive"),
            }
        ),
        ("Patient ID", "Survival months", "Vital status recode (study cutoff used)"),
        ["Marital status at diagnosis", "Months from diagnosis to treatment"],
        ("Dead", "Alive"),
    ),
    "cBioPortal": (
        text(
            {
                "PATIENT_ID": IDS,
                "DAYS_LAST_FOLLOWUP": days_if(False, ""),
                "MENOPAUSE_STATUS": either("Pre", "Post"),
                "DFS_STATUS": either("0:DiseaseFree", "1:Recurred"),
                "DFS_MONTHS": AGES,
                "OS_STATUS": fate("1:DECEASED", "0:LIVING"),
                "OS_MONTHS": [round(days / 30.4, 2) for days in DAYS],
            },
            above=["#Name", "#Description", "#STRING", "#1"],
        ),
        ("PATIENT_ID", "OS_MONTHS", "OS_STATUS"),
        ["MENOPAUSE_STATUS"],
        ("1:DECEASED", "0:LIVING"),
    ),
    "biotab": (
        text(
            {
                "bcr_patient_barcode": IDS,
                "birth_days_to": [-365 * age for age in AGES],
                "gender": either("MALE", "FEMALE"),
                "race": either("WHITE", NA, "ASIAN", NA, NA),
                "tumor_status": either("TUMOR FREE", "WITH TUMOR"),
                "vital_status": fate("Dead", "Alive"),
                "last_contact_days_to": days_if(False, NA),
                "death_days_to": days_if(True, "[Not Applicable]"),
            },
            below=["other_name", "CDE_ID:123"],
        ),
        ("bcr_patient_barcode", ["death_days_to", "last_contact_days_to"], "vital_status"),
        ["gender"],
        ("Dead", "Alive"),
    ),
    "GDC": (
        text(
            {
                "cases.submitter_id": IDS,
                "demographic.age_at_index": AGES,
                "demographic.days_to_death": days_if(True, "'--"),
                "demographic.vital_status": fate("Dead", "Alive"),
                "diagnoses.days_to_last_follow_up": days_if(False, "'--"),
            },
            copies=2,
        ),
        (
            "cases.submitter_id",
            ["demographic.days_to_death", "diagnoses.days_to_last_follow_up"],
            "demographic.vital_status",
        ),
        ["demographic.age_at_index"],
        ("Dead", "Alive"),
    ),
    "ADaM": (
        text(pd.concat(pd.DataFrame(ADAM | {"PARAMCD": one}) for one in ("PFS", "OS"))),
        ("USUBJID", "AVAL", "CNSR"),
        ["TRTP"],
        (0, 1),
    ),
    "NAACCR": (
        naaccr(),
        ("patientIdNumber", ("dateOfDiagnosis", "dateOfLastContact"), "vitalStatus"),
        ["sex"],
        (0, 1),
    ),
    "marital status": (
        text({"Marital Status": either("Married", "Single"), "Time": DAYS, "Status": fate(2, 1)}),
        (None, "Time", "Status"),
        ["Marital Status"],
        (2, 1),
    ),
    "serial dates": (
        text(
            {
                "Diagnosed": 40_000,
                "Last seen": [40_000 + days for days in DAYS],
                "Dead": fate(1, 0),
                "Région": either("A", "B"),
            }
        ),
        (None, ("Diagnosed", "Last seen"), "Dead"),
        ["Région"],
        (1, 0),
    ),
    "dates of death and of contact": (
        text(
            {
                "Treatment start": dates([9] * ROWS),
                "Treatment end": dates(AGES),
                "Diagnosed": dates([0] * ROWS),
                "Last contact": dates(DAYS),
                "Date of death": dates(days_if(True, None)),
                "Age": AGES,
                "State": fate("died", "alive"),
            }
        ),
        (None, ("Diagnosed", ["Date of death", "Last contact"]), "State"),
        ["Age"],
        ("died", "alive"),
    ),
}


def counts(tmp_path, file, written, codes):
    """The cases and events of a fit, once the user has filled in the codes."""
    for one in codes:
        written = written.replace('"CONFIRM"', json.dumps(one), 1)
    (config := tmp_path / "model.toml").write_text(written, "utf-8")
    result = survstream("fit", "-c", config, file, "--format", "json")
    assert " 0 rejected" in result.stderr
    return [json.loads(result.stdout)[key] for key in ("n_records", "n_events")]


@pytest.mark.parametrize("family", FAMILIES)
def test_each_family_needs_only_its_event_codes(tmp_path, family):
    content, roles, covariates, codes = FAMILIES[family]
    (file := tmp_path / "export").write_text(content, "utf-8")
    written = survstream("init", file).stdout
    model = tomllib.loads(written)["model"]
    time = model["time"].get("field") or (model["time"]["start"], model["time"]["end"])
    assert (model.get("id"), time, model["event"]["field"]) == roles
    assert [one["field"] for one in model["covariates"].values()] == covariates
    guesses = [line for line in written.splitlines() if line.startswith(("time =", "event ="))]
    assert ["CONFIRM" in line for line in guesses] == [True, True]
    assert counts(tmp_path, file, written, codes) == [ROWS, sum(DEAD)]


def test_nothing_is_guessed_from_other_statuses_or_from_treatment(tmp_path):
    columns = {"Marital status": either("Married", "Single"), "ER status": either(0, 1)}
    columns |= {"TRTSDT": dates(AGES), "TRTEDT": dates(DAYS), "Treatment duration": DAYS}
    (file := tmp_path / "export").write_text(text(columns | {"race": either("A", "B", NA)}))
    model = tomllib.loads(survstream("init", file).stdout)["model"]
    assert model["time"]["field"] == model["event"]["field"] == ""
    assert f'levels = ["A", "B"], missing = ["{NA}"]' in survstream("init", file).stdout


def proposal(tmp_path, columns):
    (file := tmp_path / "export").write_text(text(columns), "utf-8")
    written = survstream("init", file).stdout
    return file, written, tomllib.loads(written)["model"]


def test_a_later_diagnosis_does_not_remove_a_gdc_case(tmp_path):
    frame = pd.read_csv(io.StringIO(FAMILIES["GDC"][0]), sep="\t")
    flag = "diagnoses.diagnosis_is_primary_disease"
    rows = [frame.assign(**{flag: "true"}), frame[DEAD * 2].assign(**{flag: "false"})]
    file, written, _ = proposal(tmp_path, pd.concat(rows))
    assert counts(tmp_path, file, written, ("Dead", "Alive")) == [ROWS, sum(DEAD)]


def test_a_column_is_judged_by_its_values(tmp_path):
    columns = {"time": DAYS, "dead": fate(1, 0), "stage": either(2, 1, 2, 3, 99)}
    columns |= {"age": [365 * age for age in AGES], "bmi": [-9] * 9 + AGES[9:], "old": either(0, 1)}
    columns |= {"esito": fate("a", "b"), "causa": fate("C18", ""), "mesi": [d // 30 for d in DAYS]}
    _, written, model = proposal(tmp_path, columns | {"n": range(ROWS)})
    assert model["covariates"] == {
        "stage": {"field": "stage", "levels": ["1", "2", "3", "99"]},
        "age": {"field": "age", "centre": 20_000, "scale": 10_000},
        "bmi": {"field": "bmi", "missing": ["-9"]},
        "old": {"field": "old"},
    }
    assert written.count("it may tell the outcome") == 2  # and causa does not vary


def test_a_score_in_tens_is_a_number_and_a_patient_is_no_covariate(tmp_path):
    columns = {"patient": [i * 7 % ROWS for i in range(ROWS)], "dead": fate(1, 0)}
    columns |= {"dx": [40_000 + age for age in AGES], "exit": dates(DAYS)}
    columns |= {
        "karno": either(*range(50, 101, 10)),
        "stage": either("IV", "II", "IV", "II", "IV", "I"),
    }
    *_, model = proposal(tmp_path, columns)
    assert (model["id"], model["time"]["start"], model["time"]["end"]) == ("patient", "dx", "exit")
    assert model["covariates"] == {
        "karno": {"field": "karno"},
        "stage": {"field": "stage", "levels": ["IV", "I", "II"]},
    }


@pytest.mark.parametrize("form", ["%d/%m/%y", "%m/%d/%y", "%y-%m-%d"])
def test_fit_is_told_the_form_of_two_digit_years(tmp_path, form):
    columns = {"dx": dates([0] * ROWS, form), "exit": dates(DAYS, form), "dead": fate(1, 0)}
    columns |= {"age": AGES, "meals": [""] * 30 + AGES[30:]}
    file, written, model = proposal(tmp_path, columns)
    assert model["time"]["format"] == [form]
    assert "missing in 25% of the rows" in written
    assert counts(tmp_path, file, written, (1, 0)) == [ROWS, sum(DEAD)]


def test_the_end_of_a_study_is_no_missing_code(tmp_path):
    columns = {"time": days_if(True, 9000), "dead": fate(1, 0), "age": AGES}
    file, written, _ = proposal(tmp_path, columns)
    assert counts(tmp_path, file, written, (1, 0)) == [ROWS, sum(DEAD)]


def test_names_that_tell_nothing_give_candidates_and_keep_their_script(tmp_path):
    columns = {"生存时间": DAYS, "状态": fate(1, 0), "Стадия": either(*"ABCDE")}
    file, written, model = proposal(tmp_path, columns)
    assert list(model["covariates"]) == ["стадия"]
    assert '#   "生存时间": 20 to ' in written
    assert '#   "状态": ["0", "1"]' in written
    for name in ("生存时间", "状态"):
        written = written.replace('field = ""', f'field = "{name}"', 1)
    assert counts(tmp_path, file, written, (1, 0)) == [ROWS, sum(DEAD)]


def test_a_surv_column_gives_the_event_and_the_entry(tmp_path):
    columns = {"y.start": either(0, 5), "y.stop": DAYS, "y.status": fate(1, 0), "status": AGES}
    model = proposal(tmp_path, columns)[2]
    found = model["entry"], model["time"]["field"], model["event"]["field"]
    assert found == ("y.start", "y.stop", "y.status")


@pytest.mark.parametrize(("spell", "mark"), [("{:_}", ","), ("{:,}", ".")])
def test_fit_is_told_the_decimal_mark(tmp_path, spell, mark):
    days = [spell.format(7 * one).replace("_", ".") for one in DAYS]
    file, written, _ = proposal(tmp_path, {"time": days, "dead": fate(1, 0), "age": AGES})
    assert f'decimal = "{mark}"  # CONFIRM' in written
    assert counts(tmp_path, file, written, (1, 0)) == [ROWS, sum(DEAD)]


def test_fit_is_told_the_sheet_and_may_show_a_small_one(tmp_path):
    frame = pd.DataFrame({"time": DAYS, "dead": fate(1, 0), "age": AGES})
    with pd.ExcelWriter(file := tmp_path / "export.xlsx") as book:
        frame[:9].to_excel(book, sheet_name="north")
        frame[:27].to_excel(book, sheet_name="south")
    assert counts(tmp_path, file, survstream("init", file).stdout, (1, 0)) == [27, 18]


def test_a_file_without_a_header_is_given_its_names(tmp_path):
    frame = pd.DataFrame({"id": IDS, "time": DAYS, "status": fate(1, 0), "age": AGES})
    frame.to_csv(file := tmp_path / "export", header=False, index=False)
    assert "--columns" in survstream("init", file, succeeds=False).stderr
    written = survstream("init", file, "--columns", "id,time,status,age").stdout
    assert counts(tmp_path, file, written, (1, 0)) == [ROWS, sum(DEAD)]


def test_value_labels_are_written_as_levels_and_missing_codes(tmp_path):
    cells = {"time": DAYS, "status": fate(2, 1), "sex": either(1, 2), "age": [99, *AGES[1:]]}
    labels = {"status": {1: "0", 2: "1"}, "sex": {1: "M", 2: "F"}, "age": {99: "Unknown"}}
    file = tmp_path / "export"
    pyreadstat.write_sav(pd.DataFrame(cells), file, variable_value_labels=labels)
    written = survstream("init", file).stdout
    assert tomllib.loads(written)["model"]["covariates"] == {
        "sex": {"field": "sex", "levels": ["F", "M"]},
        "age": {"field": "age", "missing": ["Unknown"]},
    }
    assert counts(tmp_path, file, written, (1, 0)) == [ROWS - 1, sum(DEAD)]

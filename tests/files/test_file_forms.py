"""One cohort in every ordinary form gives one answer."""

import csv
import datetime
import gzip
import io
import json
import lzma
import zipfile

import fastavro
import numpy as np
import openpyxl
import pyarrow
import pyarrow.feather
import pyarrow.parquet
import pytest

from survstream import spread_ties
from survstream.files.cases import CaseReader, declared_words
from survstream.files.formats import open_table
from survstream.records.spec import ModelSpec
from survstream.records.spec.file import FileOptions
from survstream.stats.simulation import Sample
from tests.support.cases import assert_same_curves
from tests.support.commands import survstream, write_config
from tests.support.scenarios import NORMAL, single_fit

X, TIME, EVENT = NORMAL.sample(400, np.random.default_rng(0))
DOSE, DAYS = (1000 + 500 * X[:, 0]).round(2), (100 * TIME).astype(int)
HEADER = ["Patient ID", "Diagnosed", "Last seen (date)", "Días", "Status", "Dose [mg]", "Región"]
START = datetime.date(2010, 3, 1)
ROWS = [
    [
        1000 + i,
        START,
        START + datetime.timedelta(int(DAYS[i])),
        int(DAYS[i]),
        "Dead" if EVENT[i] else "Alive",
        float(DOSE[i]),
        "Łódź" if X[i, 1] else "Köln, Süd",
    ]
    for i in range(400)
]
RECORDS = [dict(zip(HEADER, row, strict=True)) for row in ROWS]
MODEL = {
    "name": "m",
    "id": "Patient ID",
    "time": {"field": "Días", "resolution": 1},
    "event": {"field": "Status", "event": "Dead", "censored": "Alive"},
    "covariates": {
        "dose": "Dose [mg]",
        "region": {"field": "Región", "levels": ["Köln, Süd", "Łódź"]},
    },
}
DATED = MODEL | {"time": {"start": "Diagnosed", "end": "Last seen (date)"}}


def text(rows=None, number=str, **dialect):
    buffer = io.StringIO()
    cells = [[number(c) if isinstance(c, float) else c for c in row] for row in rows or ROWS]
    csv.writer(buffer, **dialect).writerows([HEADER, *cells])
    return buffer.getvalue()


def written(write):
    buffer = io.BytesIO()
    write(buffer)
    return buffer.getvalue()


def workbook():
    book = openpyxl.Workbook()
    book.active.append(["Notes on this export"])
    sheet = book.create_sheet("Cases")
    for row in [["Case listing"], [], HEADER, *ROWS[:9], [], *ROWS[9:]]:
        sheet.append(row)
    return written(book.save)


def sheet_of(rows, **attributes):
    book = openpyxl.Workbook()
    for name, value in attributes.items():
        setattr(book, name, value)
    for row in rows:
        book.active.append(row)
    return written(book.save)


def from_1904():
    serial = (START - datetime.date(1904, 1, 1)).days
    rows = [HEADER, *([row[0], serial, *row[2:]] for row in ROWS)]
    return sheet_of(rows, epoch=openpyxl.utils.datetime.CALENDAR_MAC_1904)


def with_other_times():
    content = bytearray(workbook())
    content[10] ^= 1  # of the first part, in its own record and not in the archive's list
    return bytes(content)


def under_two_rows(upper, lower):
    return text([lower, *ROWS]).replace(text([[]]).strip(), ",".join(upper)).encode()


def redcap(*more):
    rows = [[HEADER[0], "redcap_event_name", *HEADER[1:]]]
    for case, start, *outcome, dose, region in ROWS:
        rows.append([case, "baseline", start, start, 0, "Alive", dose, region])
        rows.append([case, "follow_up", "", *outcome, "", ""])
        rows.append([case, "close_out", *[""] * 6])
    return text([*rows, *more]).partition("\n")[2].encode()


def container():
    types = ["long", *[{"type": "int", "logicalType": "date"}] * 2, "int", "string", "double"]
    fields = [{"name": n, "type": t} for n, t in zip(HEADER, [*types, "string"], strict=True)]
    schema = {"type": "record", "name": "Row", "fields": fields}
    return written(lambda file: fastavro.writer(file, schema, RECORDS, codec="deflate"))


def zipped(file):
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("export/cases.csv", text())


def german(x):
    return f"{x:,.2f}".translate(str.maketrans(",.", ".,"))


def with_row_names(delimiter):
    header, *lines = text(delimiter=delimiter, quoting=csv.QUOTE_NONNUMERIC).splitlines()
    return "\n".join([header, *(f'"{i}"{delimiter}{line}' for i, line in enumerate(lines))])


FORMS = {
    "plain": lambda: text().encode(),
    "all quoted": lambda: text(quoting=csv.QUOTE_ALL).encode(),
    "tabs": lambda: text(delimiter="\t").encode(),
    "old line ends": lambda: text(lineterminator="\r").encode(),
    "trailing delimiter": lambda: text().replace("\r\n", ",\r\n").encode(),
    "byte-order mark": lambda: text(quoting=csv.QUOTE_ALL).encode("utf-8-sig"),
    "UTF-16": lambda: text(delimiter="\t").encode("utf-16"),
    "UTF-16 unmarked": lambda: text().encode("utf-16-be"),
    "code page": lambda: text().encode("cp1250"),
    "DOS code page": lambda: text().encode("cp852"),
    "a stray byte": lambda: b"Title \xff\0\n" + text().encode(),
    "decimal commas": lambda: text(delimiter=";", number=german).encode(),
    "grouped thousands": lambda: text(number="{:,.2f}".format).encode(),
    "title": lambda: ("sep=,\nCase listing, 2010\n\n" + text()).encode(),
    "empty rows": lambda: text([[], *ROWS[:5], [""] * 7, *ROWS[5:], []]).encode(),
    "repeated header": lambda: text([*ROWS[:5], HEADER, *ROWS[5:]]).encode(),
    "NUL padding": lambda: text().replace("Dead", "Dead\0").encode(),
    "header case": lambda: text().replace("Status", " STATUS ").encode(),
    "write.table": lambda: with_row_names(" ").encode(),
    "write.table with tabs": lambda: with_row_names("\t").encode(),
    "gzip": lambda: gzip.compress(text().encode("utf-16")),
    "xz": lambda: lzma.compress(text().encode()),
    "zstd": lambda: pyarrow.compress(text().encode(), "zstd", asbytes=True),
    "zip": lambda: written(zipped),
    "Feather": lambda: written(
        lambda file: pyarrow.feather.write_feather(pyarrow.Table.from_pylist(RECORDS), file)
    ),
    "xlsx": workbook,
    "xlsx from 1904": from_1904,
    "xlsx whose archive has two times": with_other_times,
    "merged header": lambda: sheet_of(
        [[*HEADER[:2], "Follow-up", "", "", *HEADER[5:]], ["", "", *HEADER[2:5]], *ROWS]
    ),
    "units under the header": lambda: under_two_rows(HEADER, ["", "", "", "d", "", "mg", ""]),
    "REDCap": redcap,
    "Parquet": lambda: written(
        lambda file: pyarrow.parquet.write_table(pyarrow.Table.from_pylist(RECORDS), file)
    ),
    "JSON Lines": lambda: "\n\n".join(json.dumps(one, default=str) for one in RECORDS).encode(),
    "JSON array": lambda: json.dumps(RECORDS, default=str, indent=1).encode(),
    "Avro": container,
}


def run(tmp_path, content, model=MODEL, succeeds=True, **sections):
    (file := tmp_path / "export").write_bytes(content)
    config = write_config(tmp_path / "c.toml", model=model, **sections)
    return survstream("fit", "-c", config, file, "--format", "json", succeeds=succeeds)


@pytest.fixture(scope="module")
def expected():
    times = spread_ties(DAYS, 1, ids=range(1000, 1400))
    return single_fit(Sample(np.column_stack([DOSE, X[:, 1]]), times, EVENT))


@pytest.mark.parametrize("model", [MODEL, DATED], ids=["days", "dates"])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_librarys_fit(tmp_path, expected, form, model):
    result = run(tmp_path, FORMS[form](), model)
    assert_same_curves(json.loads(result.stdout), expected)
    assert result.stderr == "400 rows used, 0 left out, 0 rejected\n"


def test_an_unclear_decimal_mark_is_a_question(tmp_path):
    content = text(delimiter=";", number=lambda x: f"{x:,.0f}").encode()
    message = run(tmp_path, content, succeeds=False).stderr
    assert "line 2, column 'Dose [mg]', has '1," in message
    assert "file.decimal" in message
    point, comma = (json.loads(run(tmp_path, content, file={"decimal": m}).stdout) for m in ".,")
    assert comma["beta"][20][1] == pytest.approx(1000 * point["beta"][20][1], rel=1e-4)


def test_points_in_only_the_larger_numbers_are_a_question(tmp_path):
    def days(spell):
        return text([[*row[:3], spell(10 * row[3] + 1), *row[4:]] for row in ROWS]).encode()

    grouped = days(lambda x: f"{x:,}".replace(",", "."))
    by_region = MODEL | {"covariates": {"region": MODEL["covariates"]["region"]}}
    message = run(tmp_path, grouped, by_region, succeeds=False).stderr
    assert "column 'Días' has '1.0" in message
    assert "file.decimal" in message
    plain = run(tmp_path, days(str), by_region).stdout
    stated = run(tmp_path, grouped, by_region, file={"decimal": ","}).stdout
    assert json.loads(stated)["beta"] == json.loads(plain)["beta"]
    run(tmp_path, days(lambda x: f"{1 + x / 700:.3f}"), by_region)


@pytest.mark.parametrize(("written", "stated"), [".,", ",."])
def test_a_stated_mark_that_a_column_contradicts_is_refused(tmp_path, written, stated):
    eighths = text(delimiter=";", number=lambda x: f"{x // 10 / 8:g}".replace(".", written))
    message = run(tmp_path, eighths.encode(), succeeds=False, file={"decimal": stated}).stderr
    assert "in column 'Dose [mg]' would count thousands" in message
    assert f'set file.decimal to "{written}"' in message


def test_dates_that_a_spreadsheet_half_swapped_are_refused(tmp_path):
    def seen(cell):
        return sheet_of([HEADER, *([*row[:2], cell(row[2]), *row[3:]] for row in ROWS)])

    swapped = seen(lambda d: f"{d:%d/%m/%Y}" if d.day > 12 else d.replace(d.year, d.day, d.month))
    assert "swapped the day and the month" in run(tmp_path, swapped, DATED, False).stderr
    assert (
        "400 rows used"
        in run(tmp_path, seen(lambda d: f"{d:%d/%m/%Y}" if d.day > 20 else d), DATED).stderr
    )


def test_redcap_rows_that_disagree_are_named(tmp_path):
    case = next(row[0] for row in ROWS if row[4] == "Dead")
    revived = redcap([case, "later", "", "", "", "Alive", "", ""])
    assert "line 1202, column 'Status' has 'Alive'" in run(tmp_path, revived, succeeds=False).stderr
    result = run(tmp_path, redcap([case, "later", "", "", "", "", 5, ""]))
    assert "1 records have several values in column 'Dose [mg]'" in result.stderr
    chosen = MODEL | {"where": {"redcap_event_name": ["follow_up"]}, "id": "none"}
    assert "400 left out: missing covariate" in run(tmp_path, redcap(), chosen, False).stderr


@pytest.mark.parametrize(
    ("content", "guesses"),
    [
        (
            FORMS["decimal commas"],
            ["delimiter: semicolon", "encoding: utf-8", "decimal mark: comma"],
        ),
        (workbook, ["sheet: Cases"]),
        (from_1904, ["epoch of 'Diagnosed': a spreadsheet's count of days from 1904"]),
        (FORMS["merged header"], ["header: lines 1 and 2"]),
        (
            lambda: text().replace("2010-03-01,", "28.02.2010,").encode("cp1250"),
            ["encoding: cp1250", "date order of 'Diagnosed': day first"],
        ),
    ],
)
def test_each_guess_is_kept_on_the_table(tmp_path, content, guesses):
    (file := tmp_path / "export").write_bytes(content())
    spec = ModelSpec(**DATED)
    with open_table(file, FileOptions(), spec.fields, declared_words(spec)) as table:
        list(CaseReader(table, spec, FileOptions()))
    assert set(guesses) <= set(map(str, table.guesses))


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (lambda: b"", "it is empty"),
        (lambda: text().replace("Dead", "Deceased").encode(), "has 'Deceased'"),
        (lambda: text().splitlines()[0].encode(), "no row that the model can use"),
        (lambda: text().replace("Status", "Statis").encode(), "did you mean 'Statis'"),
        (lambda: text().replace("Diagnosed", "Status").encode(), "2 columns named 'Status'"),
        (
            lambda: text(delimiter="\t").replace("1005\t", '"1005\t').encode(),
            "line 7 opens a quote",
        ),
        (lambda: ('"' + text(delimiter="\t")).encode(), "line 1 opens a quote"),
        (lambda: b'a,b\n1,2\n3,"4\n5,6\n', "line 3 opens a quote"),
        (lambda: b"a," + b"b" * 9000 + b"\n1,2\n", "bbb...']"),
        (lambda: gzip.compress(text().encode())[:-900], "damaged or cut"),
        (lambda: FORMS["Parquet"]()[:-900], "damaged or cut"),
        (lambda: container()[:-900], "damaged or cut"),
        (lambda: workbook()[:-900], "no readable workbook"),
        (lambda: bytes(range(256)) * 9, "not text"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_unusable_file_is_refused_with_its_cause(tmp_path, content, words):
    assert words in run(tmp_path, content(), succeeds=False).stderr


def test_faulty_rows_are_counted_by_reason(tmp_path):
    row = ROWS[0]
    extra = [row[:4], [*row, "surplus"], [*row[:4], "Lost", *row[5:]], [7, *row[1:5], "", row[6]]]
    assert run(tmp_path, text([*ROWS, *extra]).encode()).stderr.splitlines() == [
        "400 rows used, 1 left out, 3 rejected",
        "  1 left out: missing covariate (Dose [mg])",
        "  2 rejected: ragged row; first at line 402: it has 4 cells, but the header has 7: "
        "look for a cut line or an unquoted delimiter",
        "  1 rejected: undeclared event code (Status); first at line 404: field 'Status' has "
        "'Lost': add it to the event, censored or missing codes of model.event",
    ]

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

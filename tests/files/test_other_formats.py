"""Dates, missing values and structure in the formats of other programs."""

import datetime
import io
import sqlite3
import tarfile
import zipfile
from pathlib import Path

import pandas as pd
import pyreadstat
import pytest

from survstream.errors import InputError
from survstream.files.formats import statistical
from tests.files.reading import read

R = Path(__file__).parent / "r"
NAACCR = """<?xml version="1.0" encoding="ISO-8859-2"?>
<NaaccrData xmlns="http://naaccr.org/naaccrxml" recordType="I">
<Item naaccrId="registryId">7</Item>
<Patient><Item naaccrId="vitalStatus" naaccrNum="1760">0</Item>
<Tumor><Item naaccrId="primarySite">C180</Item><Item naaccrId="town">Łódź &amp; co</Item></Tumor>
<Tumor><Item naaccrId="primarySite">C509</Item></Tumor></Patient>
<Patient><Item naaccrId="vitalStatus">1</Item></Patient>
<Patient>
<Tumor><Item naaccrId="primarySite">C619</Item></Tumor></Patient>
</NaaccrData>"""


@pytest.mark.parametrize("name", ["cases.rds", "ascii.rds", "workspace.RData"])
def test_an_r_frame_keeps_its_factors_dates_and_durations(name):
    expected = {
        "id": [1, 2, 3],
        "arm": ["B", None, "Łódź"],
        "dead": [True, None, False],
        "dose": [1.5, None, 3],
        "note": ["Köln", None, "x"],
        "seen": ["2014-08-29", None, "1969-12-31"],
        "at": ["2014-08-29T00:30:00", None, "2020-01-01T00:00:00"],
        "wait": [datetime.timedelta(7), None, datetime.timedelta(17.5)],
        "y.time": [5, 6, 7],
        "y.status": [1, 0, 1],
    }
    assert read(R / name, list(expected)) == (expected, [1, 2, 3], [])


def test_lubridate_times_are_durations_and_left_censoring_is_refused():
    days = datetime.timedelta
    assert read(R / "types.rds", ["period", "months", "duration"])[0] == {
        "period": [days(3.5), None],
        "months": [days(365.25 / 12, 60), days(365.25 / 6, 60)],
        "duration": [days(3.5), None],
    }
    with pytest.raises(InputError, match="left censoring"):
        read(R / "types.rds", ["left.time"])


def test_a_workspace_with_two_fitting_frames_is_a_question():
    with pytest.raises(InputError, match=r"data frames \['other', 'cases'\] .* set file.sheet"):
        read(R / "workspace.RData", ["id", "dose"])
    assert read(R / "workspace.RData", ["id", "dose"], sheet="cases")[1] == [1, 2, 3]
    with pytest.raises(InputError, match="no data frame"):
        read(R / "vector.rds")


@pytest.mark.parametrize("version", [114, 118])
def test_stata_dates_and_single_precision(tmp_path, version):
    days = pd.to_datetime(["2014-08-29", None, "1959-12-31"])
    frame = pd.DataFrame(dict.fromkeys(["td", "tc", "tm", "tq"], days))
    frame["x"] = pd.array([99.9, 1, 10.97], "float32")
    formats = {name: name for name in frame.columns[:4]}
    frame.to_stata(tmp_path / "d", convert_dates=formats, write_index=False, version=version)
    assert read(tmp_path / "d")[0] == {
        "td": ["2014-08-29", None, "1959-12-31"],
        "tc": ["2014-08-29", None, "1959-12-31"],
        "tm": ["2014-08", None, "1959-12"],
        "tq": ["2014q3", None, "1959q4"],
        "x": [99.9, 1, 10.97],
    }


@pytest.mark.parametrize(
    ("kind", "shown", "value"),
    [
        ("xport", "E8601DA10.", 19_964),
        ("xport", "MONYY7.", 19_964),
        ("xport", "DATETIME16.", 19_964 * 86_400),
        ("sav", "DATE9", 13_628_649_600),
        ("dta", "%tdDD/NN/CCYY", 19_964),
    ],
)
def test_a_date_is_known_by_any_display_format(tmp_path, kind, shown, value):
    write = getattr(pyreadstat, f"write_{kind}")
    write(pd.DataFrame({"D": [float(value)]}), tmp_path / "d", variable_format={"D": shown})
    assert read(tmp_path / "d")[0] == {"D": ["2014-08-29"]}


@pytest.mark.parametrize("kind", ["dta", "sav", "por", "xport"])
def test_a_long_file_is_read_in_parts_and_a_cut_one_is_refused(tmp_path, monkeypatch, kind):
    monkeypatch.setattr(statistical, "_CELLS_AT_ONCE", 1)
    numbers = [float(i) for i in range(2000)]
    getattr(pyreadstat, f"write_{kind}")(pd.DataFrame({"A": numbers, "B": "x"}), tmp_path / "d")
    assert read(tmp_path / "d", ["A"]) == ({"A": numbers}, list(range(1, 2001)), [])
    (tmp_path / "d").write_bytes((tmp_path / "d").read_bytes()[:-999])
    with pytest.raises(InputError, match="damaged or cut"):
        read(tmp_path / "d")


def test_naaccr_has_a_row_for_each_tumour(tmp_path):
    (file := tmp_path / "d").write_bytes(NAACCR.encode("iso8859-2"))
    cells = {
        "registryId": ["7"] * 3,
        "vitalStatus": ["0", "0", None],
        "primarySite": ["C180", "C509", "C619"],
        "town": ["Łódź & co", None, None],
    }
    assert read(file) == (cells, [5, 6, 9], [])
    file.write_bytes(file.read_bytes()[:-20])
    with pytest.raises(InputError, match="damaged or cut"):
        read(file)


def database(path):
    connection = sqlite3.connect(path)
    connection.execute("create table t (x)")
    connection.close()


def two_files(path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("a.csv", "a,b")
        archive.writestr("b.csv", "a,b")


def tar(path):
    with tarfile.open(path, "w:gz") as archive:
        archive.addfile(tarfile.TarInfo("clinical.tsv"), io.BytesIO())


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (database, "SQLite database.*sqlite3 -header -csv"),
        (two_files, r"zip archive of \['a.csv', 'b.csv'\]: unpack"),
        (tar, "tar archive.*unpack"),
        (pd.DataFrame({"a": [1]}).to_pickle, "pickle.*read_pickle"),
        (pd.DataFrame({"a": [1]}).to_html, "HTML page.*save it as xlsx"),
        (b"<?xml version='1.0'?>\n<cases><case/></cases>", "XML, but not NAACCR's.*read_xml"),
        (b"%PDF-1.7\n", "PDF.*Tabula"),
        (b"\x03\x7c\x05\x11\x02\0\0\0\x41\0", "dBase.*read.dbf"),
        (b"10000   1B    334\n10001   1B    190\n10009   0A   1292\n", "fixed-width.*read.fwf"),
        (b"100001B0334\n100011B0190\n100090A1292\n", "fixed-width.*read.fwf"),
    ],
    ids=lambda value: value[:8] if isinstance(value, str) else "",
)
def test_any_other_format_is_named_with_a_remedy(tmp_path, content, words):
    file = tmp_path / "export"
    file.write_bytes(content) if isinstance(content, bytes) else content(file)
    with pytest.raises(InputError, match=words):
        read(file, ["time", "status"])

"""Delimited text gives the rows that were written, whichever reader takes each block."""

import random
import subprocess
import sys

import pytest

from survstream.errors import InputError
from survstream.files.formats import delimited
from tests.files.reading import read

CELLS = {"7": "7", "": "", '"a{d}b"': "a{d}b", ' "p{d}q"': "p{d}q", '"say ""é"""': 'say "é"'}
CELLS |= {'5"': '5"', " padded": "padded", '"two\nlines"': "two\nlines"}


@pytest.mark.parametrize("block", [1, 60, 1 << 22])
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("d", [",", "\t"])
def test_rows_and_their_lines_survive_any_cut_into_blocks(tmp_path, monkeypatch, d, ending, block):
    monkeypatch.setattr(delimited, "BLOCK_CHARACTERS", block)
    rng, header = random.Random(0), d.join(["id", "x", "y", "z"])
    parts, line = ["A title", header], 3
    cells, lines, ragged = {"y": [], "id": []}, [], []
    for i in range(300):
        x, y = rng.choices(list(CELLS), [30, 5, 5, 1, 5, 2, 2, 1], k=2)
        row = d.join([str(i), x, y, "z"]).format(d=d)
        odd = ["", d * 3, d.join(" " * 4), header, f"{i}{d}1", f"{row}{d}more"]
        parts.append(text := rng.choice(odd) if rng.random() < 0.1 else row)
        if text == row:
            cells["id"].append(str(i))
            cells["y"].append(CELLS[y].format(d=d))
            lines.append(line)
        elif text in odd[-2:]:
            ragged.append(line)
        line += 1 + text.count("\n")
    (file := tmp_path / "cases").write_bytes(ending.join(parts).encode())
    assert read(file, ["y", "id"]) == (cells, lines, ragged)


@pytest.mark.parametrize("block", [1, 1 << 22])
def test_an_unclosed_quote_in_the_last_column_is_found_far_down(tmp_path, monkeypatch, block):
    monkeypatch.setattr(delimited, "BLOCK_CHARACTERS", block)
    (file := tmp_path / "cases").write_text("a,b,c\n" + "1,2,3\n" * 300 + '1,2,"3\n1,2,3\n')
    with pytest.raises(InputError, match="line 302 opens a quote"):
        read(file, ["a", "b"])


def test_a_cell_beyond_the_header_is_found_where_rows_end_in_a_delimiter(tmp_path):
    (file := tmp_path / "cases").write_text("a,b,\n" + "1,2,\n" * 300 + "1,2,5\n")
    assert read(file)[2] == [302]


def test_plain_rows_are_read_by_arrow_and_pandas_is_never_loaded(tmp_path):
    (plain := tmp_path / "plain").write_text("a,b\n" + '1,"x, y"\n' * 9)
    (ragged := tmp_path / "ragged").write_text("a,b\n1,2\n1,2\n3\n")
    script = f"""
import sys, pathlib
from survstream.files.formats import delimited
from tests.files.reading import read
assert read(pathlib.Path({str(ragged)!r}))[2] == [4]
del delimited._Stretch
assert read(pathlib.Path({str(plain)!r}))[0]["b"] == ["x, y"] * 9
assert not {{"pandas", "fastavro", "pyreadstat"}} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_file_without_a_header_needs_its_names(tmp_path):
    (file := tmp_path / "cases").write_text("P0,334,NA,B\nP1,190,1,B\nP2,7,0,A\n")
    for names in (None, ["time", "status"]):
        with pytest.raises(InputError, match=r"no header: line 1 .* its 4 columns"):
            read(file, names)
    cells, lines, _ = read(file, columns=["id", "time", "status", "arm"])
    assert (cells["time"], lines) == (["334", "190", "7"], [1, 2, 3])
    for names in ("abc", "abcde"):
        with pytest.raises(InputError, match=f"have 4 cells, but file.columns names {len(names)}"):
            read(file, columns=list(names))


def test_a_first_row_of_words_that_recur_is_no_header(tmp_path):
    (file := tmp_path / "cases").write_text("M,Unknown,Alive\nF,2,Dead\nM,14,Alive\n")
    with pytest.raises(InputError, match="no header"):
        read(file)
    file.write_text("male,time,dead\nfemale,2,dead\nmale,14,alive\n")
    assert list(read(file)[0]) == ["male", "time", "dead"]


def test_a_seer_listing_is_named_by_its_dictionary(tmp_path):
    lines = ["[System]", r"Output filename=C:\out\a.txt", "Variable names included=false"]
    lines += ["Var1Name=Origin (urban, rural)", "Var1Base=Origin", "Var2Name=Survival months"]
    (tmp_path / "a.dic").write_bytes("\r\n".join(lines).encode())
    (file := tmp_path / "a.txt").write_text("Urban\tUnknown\nRural\t0002\n")
    assert read(file)[0] == {
        "Origin (urban, rural)": ["Urban", "Rural"],
        "Survival months": ["Unknown", "0002"],
    }
    (copy := tmp_path / "a.csv").write_text("origin,months\nRural,2\n")
    assert list(read(copy)[0]) == ["origin", "months"]
    file.write_text("1\t2\t3\n4\t5\t6\n")
    with pytest.raises(InputError, match=r"the 2 columns that a\.dic names"):
        read(file)


def test_a_name_that_recurs_under_two_titles_takes_its_title(tmp_path):
    rows = "id,Diagnosis,,Death,\n,date,age,date,cause\n" + "1,2010-01-01,60,2011-01-01,C18\n" * 3
    (file := tmp_path / "cases").write_text(rows)
    assert list(read(file)[0]) == ["id", "Diagnosis date", "age", "Death date", "cause"]
    assert read(file, ["Diagnosis age", "Death date"])[0]["Diagnosis age"] == ["60"] * 3


@pytest.mark.parametrize(
    ("heading", "names"),
    [
        ("#id\ttime\tsex\n", ["#id", "time", "sex"]),
        ("time\tdead\t2020\n", ["time", "dead", "2020"]),
        (
            "#Who\tMonths\tSex\n#STRING\tNUMBER\tSTRING\n#1\t1\t1\nID\tOS\tSEX\n",
            ["ID", "OS", "SEX"],
        ),
        ("id\tt\tsex\nuuid\tdays\tsex\nCDE_ID:\tCDE_ID:31\tCDE_ID:22\n", ["id", "t", "sex"]),
    ],
)
def test_every_row_of_a_heading_is_kept_out_of_the_data(tmp_path, heading, names):
    (file := tmp_path / "cases").write_text(heading + "1\t5\t1\n2\t6\t2\n3\t7\t1\n")
    assert read(file)[0] == dict(zip(names, map(list, ["123", "567", "121"]), strict=True))
    other = heading.splitlines()[heading.count("\n") == 3].split("\t")[1:]
    assert read(file, other)[0][other[0]] == ["5", "6", "7"]

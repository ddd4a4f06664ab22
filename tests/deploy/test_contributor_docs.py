"""The contributor's pages agree with the code. test_exact_sums.py runs their statistic."""

import re

import pyarrow as pa
import pytest

from tests.support.cases import ROOT
from tests.support.extending import example


@pytest.mark.parametrize("page", ["architecture.md", "extending.md", "development.md"])
def test_the_files_that_a_page_names_exist(page):
    text = (ROOT / "docs" / page).read_text(encoding="utf-8")
    paths = re.findall(r"`(\w+/[\w/.]*|\w+\.py)`", text)
    homes = ROOT, ROOT / "service" / "survstream"
    absent = {path for path in paths if not any((home / path).exists() for home in homes)}
    assert paths
    assert {path for path in absent if not path.startswith("site/")} == set()


def test_the_example_of_a_file_format(tmp_path):
    orc = pytest.importorskip("pyarrow.orc")
    orc.write_table(pa.table({"id": ["a", "b"], "months": [3, 14]}), tmp_path / "cases.orc")

    with (tmp_path / "cases.orc").open("rb") as file:
        table = example("read_orc")(file)
        [chunk] = table.chunks(["months"])

    assert list(table.columns) == ["id", "months"]
    assert chunk.table.to_pydict() == {"months": [3, 14]}

from datetime import date

import pytest

from survstream.records.reading.dates import read_date


@pytest.mark.parametrize(
    ("text", "formats", "like"),
    [
        ("2010-04-UN", [], "2010-04"),
        ("201004XX", [], "2010-04"),
        ("2010-UNK-UNK", [], "2010"),
        ("2010-UN-15", [], "2010"),
        ("UNJUN2010", [], "2010-06"),
        ("un-Jun-2010", [], "2010-06"),
        ("UNUNK2010", [], "2010"),
        ("UK/04/2010", ["%d/%m/%Y"], "2010-04"),
        ("04/??/10", ["%m/%d/%y"], "2010-04"),
        ("29/02/64", ["%d/%m/%y"], "1964-02-29"),
        ("31/12/49", ["%d/%m/%y"], "2049-12-31"),
        ("31/12/2064", ["%d/%m/%Y"], "2064-12-31"),
    ],
)
def test_unknown_parts_and_two_digit_years(text, formats, like):
    assert read_date(text, formats) == read_date(like, []) is not None


@pytest.mark.parametrize("text", ["UN", "unknown", "20UN-04-01", "01/04/UN", "2010-13-UN"])
def test_a_date_needs_its_year_and_a_real_month(text):
    assert read_date(text, ["%d/%m/%y"]) is None


def test_a_span_within_the_years_that_changed_century_keeps_its_length():
    """Earlier releases read 50 to 68 as 2050 to 2068, and their stored rows must come back."""
    start, end = (read_date(text, ["%d/%m/%y"]).assumed for text in ("01/01/50", "31/12/68"))
    assert end - start == (date(2068, 12, 31) - date(2050, 1, 1)).days

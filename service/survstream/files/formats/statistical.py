"""Stata, SAS and SPSS files, through ReadStat."""

import mmap
import re
from collections.abc import Callable, Iterator, Sequence
from datetime import datetime, timedelta
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa

from survstream.errors import InputError, needs_extra
from survstream.files.tables import Chunk, Coding, Table, chunks_of_batches, column, durations
from survstream.records.values import code

KINDS = {  # each reader of pyreadstat, and how its files begin
    "dta": rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01.",
    "sav": rb"\$FL[23]@\(#\)",
    "por": rb".{40}ASCII SPSS PORT FILE",
    "sas7bdat": rb"\0{12}\xc2\xea\x81\x60",
    "xport": rb"HEADER RECORD\*{7}LIB(RARY|V8)",
}
_CELLS_AT_ONCE = 2_000_000
_DAY = 86_400
_EPOCH, _SPSS_EPOCH = datetime(1960, 1, 1), datetime(1582, 10, 14)
_SPSS_DATES = [(r"([AEJS]?DATE|DATETIME|YMDHMS|MOYR|QYR|WKYR)[\d.]*$", _SPSS_EPOCH, 1.0)]
_SAS_DATES = [
    (r"DATETIME|DATEAMPM|MDYAMPM|DT[A-Z]|NLDATM|(E|B|IS)8601D[TNZX]", _EPOCH, 1.0),
    (
        r"(DATE|DDMMYY.?|MMDDYY.?|YYMMDD.?|MMYY.?|YYMM.?|MONYY|YYMON|JULIAN|WEEKDAT.|WORDDAT."
        r"|NLDATE[A-Z]*|(EUR|[A-Z]{3})DF(DD|DE|MY|WDX|WKX)|(E|B|IS)8601DA)[\d.]*$",
        _EPOCH,
        _DAY,
    ),
]
_DATES = {  # by display format: the origin, and the seconds in a unit
    "dta": [(r"%-?t?d", _EPOCH, _DAY), (r"%-?t[cC]", _EPOCH, 0.001)],
    "sav": _SPSS_DATES,
    "por": _SPSS_DATES,
    "sas7bdat": _SAS_DATES,
    "xport": _SAS_DATES,
}
_STATA_PERIODS = {"m": (12, "{}-{:02}"), "q": (4, "{}q{}"), "h": (2, "{}h{}"), "w": (52, "{}w{}")}
_SECONDS = re.compile(r"([DM]?TIME|HHMM|MMSS|HOUR)[\d.]*$")


def read_statistical(file: BinaryIO, kind: str, path: Path, encoding: str | None) -> Table:
    with needs_extra("files", "reading a Stata, SAS or SPSS file"):
        import pyreadstat
    if kind == "xport":
        _check_transport(file)
    options: dict[str, Any] = {"output_format": "dict", "disable_datetime_conversion": True}
    if kind in ("dta", "sav", "sas7bdat"):
        options["user_missing"] = True
    if encoding and kind != "por":
        options["encoding"] = encoding

    def read(**part: Any) -> Any:
        file.seek(0)
        return getattr(pyreadstat, f"read_{kind}")(file, **options, **part)

    _, about = read(row_limit=1)
    labels = about.variable_value_labels or _catalogue_labels(path, about.variable_to_label)
    codings = {name: _coding(name, labels.get(name, {}), about) for name in about.column_names}

    def batches(names: Sequence[str]) -> Iterator[pa.Table]:
        size = max(_CELLS_AT_ONCE // len(names), 1000)
        for offset in count(0, size):
            cells, _ = read(usecols=list(set(names)), row_offset=offset, row_limit=size)
            arrays = [_column(cells[name], name, kind, about, codings[name]) for name in names]
            yield pa.Table.from_arrays(arrays, list(names))
            if len(arrays[0]) < size:
                return

    def chunks(names: Sequence[str]) -> Iterator[Chunk]:
        return chunks_of_batches(batches(names))

    return Table(about.column_names, chunks, codings={n: c for n, c in codings.items() if any(c)})


def _check_transport(file: BinaryIO) -> None:
    """ReadStat would read a cut file as a shorter one, and a second data set as more rows."""
    with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        if len(content) % 80:
            raise InputError("it is a SAS transport file that is damaged or cut")
        if content.find(member := b"HEADER RECORD*******MEMB") != content.rfind(member):
            raise InputError("it is a SAS transport file of several data sets: export only one")


def _catalogue_labels(path: Path, formats: dict[str, str]) -> dict[str, dict[Any, str]]:
    """SAS keeps value labels in a file of their own."""
    import pyreadstat

    for catalogue in (path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat")):
        if path.suffix.lower() in (".sas7bdat", ".xpt") and catalogue.is_file():
            try:
                sets = pyreadstat.read_sas7bcat(catalogue, output_format="dict")[1].value_labels
            except Exception as error:
                raise InputError(f"{catalogue} cannot be read ({error}): move it away") from None
            bare = {name.rstrip("0123456789.").upper(): one for name, one in sets.items()}
            return {n: bare.get(f.rstrip("0123456789.").upper(), {}) for n, f in formats.items()}
    return {}


def _coding(name: str, labels: dict[Any, str], about: Any) -> Coding:
    is_text = about.readstat_variable_types[name] == "string"
    spelt = {code(value if is_text else _dotted(value)): label for value, label in labels.items()}
    ranges = [(one["lo"], one["hi"]) for one in about.missing_ranges.get(name, [])]
    if not is_text:  # a special missing value with a label may be wanted as a level
        ranges += [(value, value) for value in map(_dotted, labels) if isinstance(value, str)]
    return Coding(spelt, ranges)


def _dotted(value: Any) -> Any:
    """ReadStat gives the special missing value .a as 'a'."""
    return f".{value.lower()}" if isinstance(value, str) else value


def _column(values: list[Any], name: str, kind: str, about: Any, coding: Coding) -> pa.Array:
    stored, shown = about.readstat_variable_types[name], about.original_variable_types[name] or ""
    if stored == "string":
        return column(values)
    if _SECONDS.match(shown):
        plain = (None if type(v) is str or coding.is_missing(v) else v for v in values)
        return durations(np.array(list(plain), float))
    convert = _date_reader(kind, shown) or (_shortest if stored == "float" else None)
    if convert is None and str not in set(map(type, values)):
        return column(values)

    def read(value: Any) -> Any:
        if isinstance(value, str):
            return _dotted(value) if _dotted(value) in coding.labels else None
        is_special = value is None or coding.is_missing(value) or code(value) in coding.labels
        return value if is_special or convert is None else convert(value)

    distinct = {value: read(value) for value in set(values)}
    return column(list(map(distinct.__getitem__, values)))


def _shortest(value: float) -> float:
    """Stata's usual type has single precision, in which 99.9 would not equal a declared 99.9."""
    return value if value.is_integer() else float(str(np.float32(value)))


def _date_reader(kind: str, shown: str) -> Callable[[float], Any] | None:
    if kind == "dta" and (period := re.match(r"%-?t([mqhw])", shown)):
        parts, form = _STATA_PERIODS[period[1]]
        return lambda value: form.format(1960 + int(value // parts), int(value % parts) + 1)
    for pattern, origin, unit in _DATES[kind]:
        if re.match(pattern, shown if kind == "dta" else shown.upper()):
            return partial(moment, origin, unit)
    return None


def moment(origin: datetime, unit: float, value: float) -> str:
    """
    >>> moment(_EPOCH, _DAY, 366), moment(_EPOCH, 1, 61)
    ('1961-01-01', '1960-01-01T00:01:01')
    """
    try:
        return (origin + timedelta(seconds=value * unit)).isoformat().removesuffix("T00:00:00")
    except (OverflowError, ValueError):
        return f"{value} (out of the range of dates)"

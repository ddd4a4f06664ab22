"""A file's columns as plain lists."""

from survstream.files.formats import open_table
from survstream.records.spec.file import FileOptions


def read(path, names=None, **options):
    """The cells by column, each row's line, and the rejected lines."""
    with open_table(path, FileOptions(**options), names or ()) as table:
        names = names or table.columns
        chunks = list(table.chunks(names))
    cells = {n: [cell for one in chunks for cell in one.table[n].to_pylist()] for n in names}
    lines = [line for one in chunks for line in one.lines.tolist()]
    return cells, lines, [line for one in chunks for line, _ in one.rejected]

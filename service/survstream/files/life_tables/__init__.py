"""Life tables, from the files in which they are published."""

import csv
from os import PathLike

from survstream.stats.life_table import LifeTable


def read_life_table(paths: list[str | PathLike[str]]) -> LifeTable:
    rows = []
    for path in paths:
        with open(path, newline="") as file:
            rows += list(csv.DictReader(file))
    return LifeTable({name: [row[name] for row in rows] for name in rows[0]})

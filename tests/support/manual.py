"""Follows a page of the manual as its reader would: edits the files, and runs the commands."""

import re
import shlex
import subprocess
import tomllib
from collections import defaultdict
from pathlib import Path

from tests.support.cases import ROOT
from tests.support.commands import survstream, write_config

FENCE = re.compile(r"```(\w+)\n(.*?)```", re.DOTALL)


def page(name):
    return (ROOT / "docs" / f"{name}.md").read_text()


def follow(name):
    """In the current folder. Returns all that the commands printed.

    A TOML block adds to the file that its first line names. A text block must be in what the latest
    commands printed, with "…" for lines that it leaves out.
    """
    edited, printed = defaultdict(dict), []
    for language, block in FENCE.findall(page(name)):
        if language == "toml":
            file = re.match(r"# (\w+\.toml)", block)[1]
            edited[file] = _merged(edited[file], tomllib.loads(block))
            write_config(Path(file), **edited[file])
        elif language == "sh":
            printed.append("".join(_run(line) for line in block.splitlines()))
            for source, copy in re.findall(r"cp (\w+\.toml) (\w+\.toml)", block):
                edited[copy] = edited[source]
        elif language == "text":
            for part in block.split("…"):
                assert " ".join(part.split()) in " ".join(printed[-1].split()), printed[-1]
    return "".join(printed)


def _run(line):
    if not line.startswith("survstream "):
        return subprocess.check_output(shlex.split(line), text=True)
    command, _, file = line.partition(" > ")
    result = survstream(*shlex.split(command)[1:])
    if file:
        Path(file).write_text(result.stdout)
    return result.output


def _merged(old, new):
    both = {key: _merged(old[key], new[key]) for key in new if isinstance(old.get(key), dict)}
    return old | new | both

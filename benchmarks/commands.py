"""What a whole `survstream` command costs, from the start of its process to its end."""

import os
import subprocess
import sys
import time
from typing import NamedTuple

import click

# The system's count of a child's peak memory starts from its parent's, so a small one is between.
_BETWEEN = """
import os, subprocess, sys
_, status, usage = os.wait4(subprocess.Popen(sys.argv[1:], stdout=sys.stderr).pid, 0)
print(usage.ru_maxrss * 1024 / 1e6, usage.ru_utime + usage.ru_stime)
sys.exit(bool(status))
"""


class Cost(NamedTuple):
    seconds: float
    megabytes: float
    cpu_seconds: float


def cost_of(*words: object, **environment: str) -> Cost:
    command = [sys.executable, "-m", "survstream", *map(str, words)]
    began = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-S", "-c", _BETWEEN, *command],
        capture_output=True,
        text=True,
        env=os.environ | environment,
    )
    if done.returncode:
        raise click.ClickException(done.stderr)
    return Cost(time.perf_counter() - began, *map(float, done.stdout.split()))


def bytes_each(few: int, less: float, many: int, more: float) -> float:
    """For each further case, given the megabytes at two sizes."""
    return (more - less) * 1e6 / (many - few)

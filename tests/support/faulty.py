"""Runs the real command line with one fault wired in: `faulty ACTION,WHEN,STEP,CALL run ...`.

CALL is a number, or `armed` for the first call after `Service.arm`. A backlog's batches share
commits however slow the machine is, and the fault `untimed` does only that. With `slow_redis`, the
worker also reads as far ahead as it may before each answer comes.
"""

import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from itertools import count

from survstream.cli import main as cli
from survstream.kafka.dead_letters import DeadLetters
from survstream.kafka.membership import Membership
from survstream.kafka.sender import Sender
from survstream.state.connection import Connection
from survstream.state.journal import CaseScan
from survstream.state.store import Store
from survstream.stats.joint.estimator import Joint
from survstream.streaming import worker
from survstream.streaming.batching import queue

STEPS = {
    "fit": (Joint, "prepare"),
    "dead_letters": (DeadLetters, "send"),
    "write": (Store, "write"),
    "publish": (Sender, "send"),
    "scan": (CaseScan, "rows"),
    "catch_up": (CaseScan, "change_up_to"),
    "landing": (CaseScan, "close"),
    "offsets": (Membership, "_after_commit"),
}
ACTIONS = {
    "kill": lambda _: os.kill(os.getpid(), signal.SIGKILL),
    "freeze": lambda _: signal.raise_signal(signal.SIGSTOP),  # this thread stops first
    "linger": lambda _: time.sleep(7),
    "poison": lambda increment: increment.sums.target.fill(float("nan")),
    "intrude": lambda _: refit_as_another_process(),
}


def refit_as_another_process():
    command = [sys.executable, "-m", "survstream", "state", "refit", *sys.argv[-2:]]
    subprocess.run(command, check=True)


def is_armed():
    with suppress(FileNotFoundError):
        os.remove(os.environ["FAULT_TRIGGER"])
        return True
    return False


def wire(action, when, step, call):
    (owner, name), calls = STEPS[step], count(1)
    original, poisoned = getattr(owner, name), set()

    def faulty(*arguments):
        due = is_armed() if call == "armed" else next(calls) == int(call)
        if action == "poison":  # the same rows fail whenever they are fitted
            poisoned.update([rows := arguments[1].added.table.tobytes()][:due])
            due = rows in poisoned
        if due and when == "before":
            ACTIONS[action](None)
        result = original(*arguments)
        if due and when == "after":
            ACTIONS[action](result)
        return result

    setattr(owner, name, faulty)


def slow_down_redis():
    run = Connection.run

    def slow(connection, script, keys, arguments, meanwhile=None):
        while meanwhile and meanwhile():
            pass
        return run(connection, script, keys, arguments)

    Connection.run = slow


def main():
    worker.precompile = lambda *_: None  # its trial fits would count as calls
    queue._SHARING_SECONDS = queue._LONGEST_COMMIT_SECONDS = 3600
    if (fault := sys.argv.pop(1)) == "slow_redis":
        slow_down_redis()
    elif fault != "untimed":
        wire(*fault.split(","))
    cli.main()


if __name__ == "__main__":
    main()

"""Commands as real processes, forked from one that has already imported the service.

Importing takes two seconds, which a hundred starts would spend again and again.
"""

import multiprocessing
import os
import signal
import sys
from contextlib import chdir, suppress
from importlib import import_module

_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(["tests.support.preloaded"])


def _run(module, arguments, log_path, env):
    os.environ.clear()
    os.environ.update(env)
    log = os.open(log_path, os.O_WRONLY | os.O_APPEND)
    for stream in (1, 2):
        os.dup2(log, stream)
    sys.argv = [module, *arguments]
    import_module(module).main()


class Forked:
    """As much of subprocess.Popen as the tests need, for a module's `main`."""

    def __init__(self, module, arguments, log_path, cwd, env):
        self._process = _CONTEXT.Process(target=_run, args=(module, arguments, log_path, env))
        with chdir(cwd):
            self._process.start()
        self.pid = self._process.pid

    @property
    def returncode(self):
        return self._process.exitcode

    def poll(self):
        return self.returncode

    def wait(self):
        self._process.join()

    def send_signal(self, number):
        if self.returncode is None:
            with suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def terminate(self):
        self.send_signal(signal.SIGTERM)

    def kill(self):
        self.send_signal(signal.SIGKILL)

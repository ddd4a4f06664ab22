"""How kernels are compiled: as parts of each other, on two cores, and for which processor."""

import os
import subprocess
import sys

import pytest

from survstream.stats import _processor, _second_core

KERNELS = """
import numpy as np
from survstream.stats.compiled import inner, kernel
@inner
def scaled(x, factor): return x * factor
@kernel
def total(values): return sum([scaled(x, 2) + scaled(x, 3) for x in values])
@kernel
def mean(values): return total(values) / len(values)
"""
CALLS = "from own import *; print(mean(np.arange(4.0)), total(np.arange(4.0)))"


def python(script, folder, **environment):
    (folder / "own.py").exists() or (folder / "own.py").write_text(KERNELS)
    usual = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")}
    environment = usual | {"NUMBA_CACHE_DIR": str(folder / "kernels")} | environment
    command = [sys.executable, "-c", script]
    return subprocess.check_output(command, cwd=folder, env=environment, text=True).strip()


@pytest.mark.parametrize("version", ["numba.version_info", "(9, 9)"])
def test_kernels_call_each_other_with_any_numba_and_then_from_the_cache(tmp_path, version):
    script = f"import numba; numba.version_info = {version}\n{CALLS}\n"
    script += "print(len(mean.stats.cache_hits), type(mean).__module__.split('.')[0])"
    first, second = (python(script, tmp_path).split() for _ in range(2))
    assert (first[:3], second[:3]) == (["7.5", "30.0", "0"], ["7.5", "30.0", "1"])
    assert first[3] == "numba" or version != "(9, 9)"


def test_the_second_core_asks_for_the_very_kernels_that_a_fit_loads():
    def kernels(script):
        script += "\nfor kernel, types in calls: print(kernel.py_func.__qualname__, types)"
        command = [sys.executable, "-W", "ignore", "-c", script]
        return set(subprocess.check_output(command, text=True).splitlines())

    asked = kernels("""
from survstream.stats._second_core import trial_calls
calls = trial_calls()
assert not any(kernel.signatures for kernel, _ in calls)""")
    loaded = kernels("""
import sys
from numba.extending import is_jitted
from survstream.stats.precompile import precompile
precompile("joint")
modules = [one for name, one in sys.modules.items() if name.startswith("survstream.")]
kernels = [one for module in modules for one in vars(module).values() if is_jitted(one)]
calls = [(kernel, types) for kernel in kernels for types in kernel.signatures]""")
    assert len(asked) > 15
    assert asked <= loaded


@pytest.mark.parametrize(("cores", "processes"), [(1, 0), (2, 1)])
def test_a_second_process_starts_at_a_miss_and_ends_with_the_block(tmp_path, cores, processes):
    script = f"""
from survstream.stats import _second_core as module
started, start = [], module.Popen
module.Popen = lambda *words, **options: started.append(start(*words, **options)) or started[-1]
module.usable_cores = lambda: {cores}
with module.second_core():
    {CALLS}
print([one.poll() for one in started])
"""
    assert python(script, tmp_path).splitlines() == ["7.5 30.0", str([0] * processes)]
    assert python(script, tmp_path).splitlines() == ["7.5 30.0", "[]"]


def test_a_fit_goes_on_if_the_second_process_cannot_start(monkeypatch):
    monkeypatch.setattr(sys, "executable", "/absent/python")
    with _second_core.second_core():
        assert _second_core.numba.njit(lambda: 3)() == 3


@pytest.mark.skipif(not _processor._features() >= _processor._V3, reason="needs x86-64-v3")
@pytest.mark.parametrize(
    ("has_folder", "lacking", "expected"),
    [(True, "", "x86-64-v3"), (True, "avx2", "generic"), (False, "", "generic")],
)
def test_an_image_runs_the_best_kernels_that_it_holds(tmp_path, has_folder, lacking, expected):
    (tmp_path / "kernels" / ("x86-64-v3" if has_folder else "")).mkdir(parents=True)
    script = f"""
from llvmlite import binding
features = binding.get_host_cpu_features()
features[{lacking!r}] = False
binding.get_host_cpu_features = lambda: features
{CALLS}
code = total.inspect_asm(total.signatures[0])
print(total.targetctx.codegen().magic_tuple()[1:], "vfmadd" in code or "vmulsd" in code)
"""
    printed = python(script, tmp_path, NUMBA_CPU_NAME="generic").splitlines()
    assert printed == ["7.5 30.0", f"{(expected, '')} {expected != 'generic'}"]
    assert bool(list(tmp_path.glob("kernels/x86-64-v3/*/*.nbc"))) == (expected != "generic")

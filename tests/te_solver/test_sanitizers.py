"""The kernels' tests again, on a build with AddressSanitizer, UBSan and the library's own bounds checks."""

import os
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

from tests.support import ROOT, require_program

TESTS = [
    "test_waterfill.py",
    "test_shortest.py",
    "test_properties.py",
    "test_bypass.py",
    "test_plan.py",
    "test_policies.py",
    "lp/test_diverse.py",
    "lp/test_limits.py",
]
KERNELS = {
    "te_solver._kernel": "te_solver/native",
    "te_solver.lp._finders": "te_solver/lp/native",
    "dsdn_core.policies._search": "dsdn_core/policies/native",
}
# These run the same code as the others, and would take minutes without optimisation.
SLOW = "recorded or congestion or disturb or (threads and headroom) or (order_nor_cache and not shortest)"
SLOW += " or (valid and (waterfill or headroom)) or headend or tells or (test_limits and not (finder or hop))"
FLAGS = ["-std=c++20", "-fPIC", "-ffp-contract=off", "-fvisibility=hidden", "-D_GLIBCXX_ASSERTIONS"]
SANITIZERS = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all", "-g1"]
# Python frees little at exit, and recording a stack for each of its allocations is slow.
ASAN_OPTIONS = "detect_leaks=0:malloc_context_size=0"

RUN_WITH_KERNELS = f"""
import importlib.util, sys, pytest
for name in {list(KERNELS)}:
    spec = importlib.util.spec_from_file_location(name, f"{{sys.argv[1]}}/{{name}}.so")
    sys.modules[name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(sys.modules[name])
from te_solver import solver
from te_solver.lp import finders
assert all(each.__file__.startswith(sys.argv[1]) for each in (solver._kernel, finders._finders))
sys.exit(pytest.main(sys.argv[2:]))
"""


def build(compiler, folder):
    nanobind = Path(pytest.importorskip("nanobind").__file__).parent
    includes = [sysconfig.get_path("include"), nanobind / "include", nanobind / "ext/robin_map/include"]
    compile_ = [compiler, "-c", *FLAGS, *(f"-I{each}" for each in includes)]
    jobs = [subprocess.Popen([*compile_, nanobind / "src" / "nb_combined.cpp"], cwd=folder)]
    for name, path in KERNELS.items():
        sources = sorted((ROOT / path).glob("*.cpp"))
        (folder / f"{name}.cpp").write_text("".join(f'#include "{source}"\n' for source in sources))
        jobs.append(subprocess.Popen([*compile_, *SANITIZERS, f"{name}.cpp"], cwd=folder))
    assert [job.wait() for job in jobs] == [0] * len(jobs)
    for name in KERNELS:
        link = [compiler, "-shared", *SANITIZERS, f"{name}.o", "nb_combined.o", "-o", f"{name}.so"]
        subprocess.run(link, cwd=folder, check=True)


@pytest.mark.slow
def test_the_kernels_under_sanitizers(tmp_path):
    compiler = require_program("g++")
    build(compiler, tmp_path)
    # Python is not built with them, so their runtime must load first, with the C++ library that it wraps.
    runtimes = [
        subprocess.check_output([compiler, f"-print-file-name={name}"], text=True).strip()
        for name in ("libasan.so", "libstdc++.so")
    ]
    environment = os.environ | {"LD_PRELOAD": " ".join(runtimes), "ASAN_OPTIONS": ASAN_OPTIONS}
    tests = [Path(__file__).parent / name for name in TESTS]
    options = ["-qxs", "-p", "no:cacheprovider", "-k", f"not ({SLOW})"]
    command = [sys.executable, "-c", RUN_WITH_KERNELS, tmp_path, *options, *tests]
    result = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout[-3000:] + result.stderr[:6000]

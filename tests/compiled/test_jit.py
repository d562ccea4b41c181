import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import pymc_srn as srn

SCRIPT = """
import pymc_srn as srn
from pymc_srn.compiled.jit import OPTIONS
path = srn.simulate(srn.Network("A -> B @ 1.0", initial={"A": 3}), 100.0, rng=1)
print(OPTIONS["cache"], path.counts["B"][-1])
"""


@pytest.fixture
def package(tmp_path):
    ignored = shutil.ignore_patterns("__pycache__")
    return shutil.copytree(Path(srn.__file__).parent, tmp_path / "pymc_srn", ignore=ignored)


def test_a_change_in_another_folder_renames_the_cached_kernels_that_it_reaches(package):
    def digests():
        code = "from pymc_srn.compiled.jit import source_digest as d\n"
        code += (
            "print(d('pymc_srn.solvers.ffsp.kernels.passes'), d('pymc_srn.problem.states.boxes'))"
        )
        return subprocess.check_output([sys.executable, "-c", code], cwd=package.parent).split()

    before = digests()
    with (package / "problem" / "laws" / "interpreter.py").open("a") as file:
        file.write("# changed\n")
    assert [a == b for a, b in zip(before, digests(), strict=True)] == [False, True]


@pytest.mark.slow
def test_kernels_compile_where_no_cache_can_be_written(package, tmp_path):
    # A file in place of each folder stops even a superuser.
    for folder in [package, *filter(Path.is_dir, package.rglob("*"))]:
        (folder / "__pycache__").touch()
    blocked = str(package / "__pycache__" / "home")
    env = os.environ | {"HOME": blocked, "XDG_CACHE_HOME": blocked, "NUMBA_CACHE_DIR": blocked}
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT], cwd=tmp_path, env=env, capture_output=True, text=True
    )
    assert done.stdout.split() == ["False", "3"], done.stderr

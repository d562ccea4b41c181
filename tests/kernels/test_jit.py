import os
import shutil
import subprocess
import sys
from pathlib import Path

import pymc_srn as srn

SCRIPT = """
import pymc_srn as srn
from pymc_srn.kernels.jit import OPTIONS
path = srn.simulate(srn.Network("A -> B @ 1.0", initial={"A": 3}), 100.0, rng=1)
print(OPTIONS["cache"], path.counts["B"][-1])
"""


def test_kernels_compile_where_no_cache_can_be_written(tmp_path):
    package = tmp_path / "pymc_srn"
    shutil.copytree(
        Path(srn.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__")
    )
    # A file in place of each folder stops even a superuser.
    for folder in [package, *filter(Path.is_dir, package.rglob("*"))]:
        (folder / "__pycache__").touch()
    blocked = str(package / "__pycache__" / "home")
    env = os.environ | {"HOME": blocked, "XDG_CACHE_HOME": blocked, "NUMBA_CACHE_DIR": blocked}
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT], cwd=tmp_path, env=env, capture_output=True, text=True
    )
    assert done.stdout.split() == ["False", "3"], done.stderr

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

ROOT = Path(__file__).parents[1]
NOTEBOOKS = sorted((ROOT / "examples" / "notebooks").glob("*.ipynb"))

pytestmark = pytest.mark.slow


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


# The quickstart fits the same data as the smallpox notebook.
@pytest.mark.parametrize(
    "file",
    [pytest.param(f, marks=[pytest.mark.longest] * ("smallpox" in f.stem)) for f in NOTEBOOKS],
    ids=lambda file: file.stem,
)
def test_a_notebook_runs_and_draws_a_picture(file, monkeypatch):
    monkeypatch.setenv("SRN_QUICK", "1")
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = NotebookClient(nbformat.read(file, 4), timeout=900, startup_timeout=300).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)


def test_the_quickstart_fits_both_networks_and_saves_its_figure(tmp_path):
    printed = run(sys.executable, ROOT / "examples/quickstart.py", "--draws", 150, cwd=tmp_path)
    assert "Exact plan" in printed and "CMP" in printed and "r_hat" in printed
    assert (tmp_path / "smallpox.png").stat().st_size > 10_000


def test_the_calibration_command_ranks_rates_and_a_hidden_count(tmp_path):
    run(sys.executable, ROOT / "examples/calibration.py", "--trials", 1, cwd=tmp_path)
    [trial] = json.loads((tmp_path / "calibration" / "projected.json").read_text())
    assert all(0 <= trial[name] < 50 for name in ("birth", "decay", "A"))


def test_an_installed_wheel_holds_every_module_and_computes_a_likelihood(tmp_path):
    source, target = tmp_path / "source", tmp_path / "site"
    shutil.copytree(ROOT / "pymc_srn", source / "pymc_srn", ignore=shutil.ignore_patterns("__py*"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    run(sys.executable, "-m", "pip", "install", "--no-deps", "--target", target, source)
    wanted = {path.relative_to(source) for path in source.glob("pymc_srn/**/*.*")}
    assert wanted <= {path.relative_to(target) for path in target.rglob("*")}
    code = (
        "import pymc_srn as srn; print(srn.__file__);"
        "path = srn.Trajectory([0, 1], counts={'B': [0, 1]});"
        "print(srn.loglik(srn.Network('A -> B @ 2', initial={'A': 1}), path))"
    )
    env = os.environ | {"PYTHONPATH": str(target)}
    file, value = run(sys.executable, "-c", code, cwd=tmp_path, env=env).split()
    assert Path(file).is_relative_to(target)
    assert float(value) == pytest.approx(0.6931472 - 2)

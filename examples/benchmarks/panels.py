"""The value and gradient of a multi-state model of panel data, beside R's package msm."""

import shutil
import subprocess

import numpy as np
from common import ROOT, compiled, race, report

import pymc_srn as srn

CAV = ROOT.parent / "shared" / "data" / "cav" / "cav.csv"
STATES = {1: "Well", 2: "Mild", 3: "Severe", 4: "Dead"}
RATES = {(1, 2): 0.12787, (1, 4): 0.0425, (2, 1): 0.22512, (2, 3): 0.34261}
RATES |= {(2, 4): 0.04021, (3, 2): 0.13062, (3, 4): 0.30648}

# Catches the arguments that msm prepares for its optimiser, and then times the two functions that
# the optimiser calls, once for each line of input.
MSM = """
library(msm)
given <- commandArgs(TRUE)
Q <- matrix(as.numeric(given[-1]), 4, byrow = TRUE)
invisible(capture.output(trace("grad.msm", quote(prepared <<- list(params, ...)), print = FALSE,
                               where = asNamespace("msm"))))
fit <- msm(state ~ years, subject = PTNUM, data = read.csv(given[1]), qmatrix = Q, deathexact = 4,
           fixedpars = TRUE)
invisible(capture.output(untrace("grad.msm", where = asNamespace("msm"))))
both <- function() c(do.call(msm:::lik.msm, prepared), do.call(msm:::grad.msm, prepared))
input <- file("stdin", "r")
while (length(readLines(input, 1))) {
    spent <- system.time(for (i in 1:20) found <- both())
    cat(sprintf("%.12g", c((spent[[1]] + spent[[2]]) / 20, -found / 2)), "\\n")
    flush(stdout())
}
"""


def main(rounds=10):
    """Print a row for the transplant patients, at the maximum of their likelihood."""
    rscript = shutil.which("Rscript")
    if (
        not rscript
        or subprocess.run([rscript, "-e", "library(msm)"], capture_output=True).returncode
    ):
        print("| panels: skipped, as no Rscript with msm is on the path | | | | |")
        return
    if not CAV.is_file():
        print(f"| panels: skipped, as {CAV} is absent | | | | |")
        return
    network = srn.Network(
        "\n".join(f"{STATES[i]} -> {STATES[j]} @ q{i}{j}" for i, j in RATES),
        rates={f"q{i}{j}": rate for (i, j), rate in RATES.items()},
    )
    patients = srn.Snapshots.from_states(
        CAV, "state", time="years", cell="PTNUM", labels=STATES, exact="Dead"
    )
    call = compiled(network, patients, gradient=True)
    matrix = [str(RATES.get((i, j), 0)) for i in STATES for j in STATES]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    ours = peer = np.inf
    with subprocess.Popen([rscript, "-e", MSM, CAV, *matrix], text=True, **pipes) as msm:
        for _ in range(rounds):
            print(file=msm.stdin, flush=True)
            seconds, *found = map(float, msm.stdout.readline().split())
            ours, peer = min(ours, *race(call, seconds=0.1)), min(peer, seconds)
    if not np.allclose(np.hstack(call()), found, rtol=0, atol=1e-6):
        raise SystemExit(f"The peer computes something else: {found}, against {call()}.")
    report(f"logp + gradient, {len(patients)} patients", ours, peer, "`msm`")

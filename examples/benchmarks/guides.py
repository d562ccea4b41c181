"""What guides and leaps gain: the variance of a log-likelihood, times the time that it takes.

Every run has fresh rates, which differ in the last digit, so that it pays for its own guide.
"""

import subprocess
import sys
import time

import numpy as np
import pymc as pm
from common import ROOT, case
from fits import NOISES, fields_of
from scipy import stats

import pymc_srn as srn
from pymc_srn.queries.filters import _prepare

LONDON = ROOT.parent / "shared" / "data" / "london_measles"
PYPOMP = """
import time, jax, numpy as np, pypomp
from pypomp.models import UKMeasles
theta = UKMeasles.AK_mles()["London"].to_dict() | {"mu": 0.02, "alpha": 0.976}
model, found = UKMeasles.pomp("London", pypomp.PompParameters(theta), model="001"), []
for seed in range(17):
    start = time.perf_counter() if seed < 2 else start  # the first run compiles
    model.pfilter(J=4000, key=jax.random.key(seed))
    found.append(float(np.ravel(model.results_history[-1].logLiks)[0]))
print(np.mean(found), np.var(found, ddof=1), (time.perf_counter() - start) / 16)
"""


def study(name, sd=None):
    """Return a case at its best rates; with an sd, simulated counts that are read so finely."""
    fields = fields_of(name)
    if "noise" not in fields:
        return case(name)
    initial = fields["initial"] | {
        k: stats.poisson(x) for k, x in fields["initial_poisson"].items()
    }
    rates, (kind, parameter) = fields["rates"] | fields["loglik_at"]["rates"], fields["noise"]
    law = NOISES[kind](sd or parameter, rates.pop("rho", None))
    network = srn.Network("\n".join(fields["network"]), initial=initial, rates=rates)
    counts, rng = fields["counts"], np.random.default_rng(1)
    if sd:
        true = srn.simulate_counts(network, fields["times"], rng=3)
        counts = {name: rng.normal(true[name].values[0], sd) for name in counts}
    given = {"increments": fields["increments"], "noise": dict.fromkeys(counts, law)}
    return network, srn.Snapshots(fields["times"], counts, **given)


def runs(network, data, count, particles, rates=None, **solver):
    """Return the mean and the variance of some estimates, and the seconds of one."""
    solver = {"method": "pf", "particles": particles, "threads": 1, "leap": False} | solver
    likelihood = _prepare(network, data, rates, None, solver)
    values = likelihood.problem.rates.values
    likelihood.evaluate(values, seed=0, particles=2)
    start = time.perf_counter()
    found = [likelihood.evaluate(values * (1 + 1e-15 * s), seed=s).loglik[0] for s in range(count)]
    return np.mean(found), np.var(found, ddof=1), (time.perf_counter() - start) / count


def main():
    """Print the gain of a guide on each case, and the cost of a larger population."""
    # The plain filter gets particles enough for a variance that falls in proportion to them.
    for name, sd, count, plain in [
        ("lotka_volterra", None, 60, 500),
        ("lotka_volterra", 1, 30, 5000),
        ("school_flu", None, 100, 1000),
        ("cascade8", None, 150, 3000),
        ("relay", None, 100, 1000),
    ]:
        given = *study(name, sd), count
        other, ours = (
            runs(*given, plain, guide=False),
            runs(*given, 500 if sd else plain, guide=True),
        )
        gain = other[1] * other[2] / (ours[1] * ours[2])
        print(f"{name}, sd {sd}: {np.round(other, 3)} against {np.round(ours, 3)}: {gain:.1f}×")
    seconds = []
    for size in (10**4, 10**7):
        network = srn.Network(f"S + I -> 2 I @ 2 / {size}\nI -> @ 1", initial={"S": size, "I": 100})
        true = srn.simulate_counts(network, times := np.arange(1.0, 21), leap=True, rng=1)["I"][0]
        noise = {"I": lambda n: pm.NegativeBinomial.dist(n + 1e-6, 10)}
        data = srn.Snapshots(times, {"I": true.values}, noise=noise)
        seconds.append(runs(network, data, 10, 1000, leap=True, guide=False)[2])
    print(f"Leaps: 1,000 times the population costs {seconds[1] / seconds[0]:.2f} times as much")


def london(python=sys.executable):
    """Print our filter beside pypomp's, at the published rates and on all cores."""
    if not LONDON.is_dir():
        print(f"london: skipped, as {LONDON} is absent")
        return
    sys.path.append(str(ROOT / "examples" / "gallery"))
    from london import PUBLISHED, read, reports

    (network, cases, start), rates = read(LONDON), dict(PUBLISHED)
    data = reports(cases, start, rates.pop("rho"), rates.pop("psi"))
    solver = {"guide": True, "leap": True}
    ours = runs(network, data, 24, 512, rates, threads=None, **solver)
    alone = runs(network, data, 3, 512, rates, **solver)
    print(f"london: {np.round(ours, 2)}; on one thread {alone[2] / ours[2]:.2f} times as long")
    done = subprocess.run([python, "-P", "-c", PYPOMP], capture_output=True, text=True, check=True)
    peer = np.array(done.stdout.splitlines()[-1].split(), float)
    print(f"pypomp: {peer.round(2)}: {peer[1] * peer[2] / (ours[1] * ours[2]):.1f}×")

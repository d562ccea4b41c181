"""Run the benchmarks behind docs/performance.md: ``python examples/benchmarks/run.py``.

They need the extra ``benchmarks`` (and ``dask`` for that part), and an otherwise idle machine.
Every ratio compares two calls that take turns in this one run.
"""

import os

# One core each: the peers must not get threads from the linear algebra library.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import argparse
import logging
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import channels
import frames
import genome
import guides
import linear
import noise
import numpy as np
import panels
import peers
import published
import pymc as pm
import sampling
import structures
from common import ROOT, case, compiled, engine, function_of, race, report

import pymc_srn as srn

PHOTONS = ROOT.parent / "shared" / "data" / "photons_h2mm"


def agree(ours, peer):
    if not abs(ours - peer) < 1e-4:
        raise SystemExit(f"The peer computes something else: {peer}, against {ours}.")


def exact():
    network, path = case("telegraph")
    ours, peer = compiled(network, path, gradient=True), peers.telegraph_scan(network, path)
    agree(ours()[0], peer()[0])
    report("logp + gradient, `telegraph`", *race(ours, peer), "`scan` over `expm`")
    report(
        "logp + gradient, `telegraph`",
        *race(ours, compiled(network, path)),
        "our logp",
        faster=False,
    )
    for name in ("hill", "surprise", "smallpox_sir", "cascade4", "bistable"):
        network, path = case(name)
        hidden, states = peers.our_states(network, path)
        ours, both = compiled(network, path), compiled(network, path, gradient=True)
        peer = peers.scipy_filter(network, path, hidden, states)
        agree(ours()[0], peer())
        value, gradient, other = race(ours, both, peer)
        report(f"logp, `{name}`", value, other, f"SciPy, {max(map(len, states)):,} states")
        report(f"logp + gradient, `{name}`", gradient, value, "our logp", faster=False)

    network, path = case("stiff")
    hidden = ("bind", "unbind", "trap", "free")
    stiffer = network.replace(
        rates={k: v * (1000 if k in hidden else 1) for k, v in network.rates.items()}
    )
    times = race(compiled(stiffer, path), compiled(network, path))
    report("logp, `stiff`, hidden rates × 1,000", *times, "`stiff`", faster=False)


def photons():
    if not PHOTONS.is_dir():
        print(f"| photons: skipped, as {PHOTONS} is absent | | | | |")
        return
    network, bursts, peer = peers.photons(PHOTONS)
    ours, both = compiled(network, bursts), compiled(network, bursts, gradient=True)
    count, length = sum(len(b.times) - 1 for b in bursts), sum(b.t_end for b in bursts)
    agree(ours()[0] - count * np.log(1e-3) + 1e-3 * length, peer() - 1e-4)
    value, gradient, other = race(ours, both, peer, seconds=2)
    report(f"logp, {count:,} photons", value, other, "`H2MM_C`")
    report("logp + gradient, photons", gradient, value, "our logp", faster=False)


def particles():
    network, path = case("cascade8")
    t_end = 5000.0
    events = len(srn.simulate(network, t_end, rng=1).times)
    paths = srn.simulate(network, path.t_end, cells=200, rng=1)
    hidden = np.mean([np.sum(np.diff(p.counts["S8"]) == 0) - 1 for p in paths])
    ssa, peer, alone, projected = race(
        lambda: srn.simulate_counts(network, [t_end], rng=1),
        peers.rebop_run(network, t_end),
        engine(network, path, method="pf", particles=500),
        engine(network, path, keep="S1", particles=500),
        seconds=3,
    )
    report("SSA, per event, `cascade8`", ssa / events, peer / events, "`rebop`")
    report("Particle filter, per event", alone / (500 * hidden), peer / events, "`rebop`")
    report(
        'CMP, 500 particles, `keep=["S1"]`', projected, alone, "our particle filter", faster=False
    )


def inferred_starts(cells):
    """Return a gradient for records that each begin at their own count, with their own law."""
    network = srn.Network("A -> @ 0.4 \n -> B ; A")
    paths = [srn.Trajectory([0, 0.1, 0.2], {"B": first + np.arange(3)}) for first in range(cells)]
    with pm.Model() as model:
        initial = {"A": pm.Poisson.dist(pm.LogNormal("mean", 3, 0.3, shape=cells))}
        srn.ReactionProcess("y", network, initial=initial, observed=paths, threads=1)
    return function_of(model.value_vars[0], model.logp(), np.full(cells, 3.0), gradient=True)


def growth():
    network, _ = case("hill")
    short, long = (
        compiled(network, srn.simulate(network, t, observe="P", rng=1), gradient=True)
        for t in (300, 3000)
    )
    report("10× the events, `hill`", *race(long, short), "3,000 events", faster=False)
    network, _ = case("telegraph")
    short, long = (
        compiled(network, srn.simulate(network, t, observe="M", rng=1), gradient=True)
        for t in (400, 4000)
    )
    report("10× the events, `telegraph`", *race(long, short), "3,000 events", faster=False)
    cells = srn.simulate(network, 60, observe="M", cells=1000, rng=1)
    many, few = (compiled(network, group, gradient=True) for group in (cells, cells[:100]))
    report("1,000 cells, `telegraph`", *race(many, few), "100 cells", faster=False)
    both = compiled(network, cells, gradient=True, threads=2)
    report(
        "1,000 cells, two threads",
        *race(both, many, seconds=3, clock=time.perf_counter),
        "one thread",
    )

    counts = srn.simulate_counts(network, [10.0], draws=5000, rng=1)["M"].values[:, 0]
    read = [srn.Snapshots.population(10.0, counts={"M": counts[:n]}) for n in (5000, 50)]
    times = race(*(compiled(network, group) for group in read))
    report("logp, 5,000 cells read once", *times, "50 cells", faster=False)

    times = race(inferred_starts(200), inferred_starts(20))
    report("200 cells with inferred starts", *times, "20 cells", faster=False)

    calls = []
    for length in (100, 50, 10):
        network = srn.models.linear_cascade(length)
        network = network.replace(
            initial=dict.fromkeys(network.species, 2),
            rates={
                k: 1e-3 if k[0] == "d" and k != f"d{length}" else v
                for k, v in network.rates.items()
            },
        )
        path = srn.simulate(network, 5, observe=f"S{length}", rng=1)
        calls.append(engine(network, path, keep=f"S{length - 1}", particles=500))
    longest, middle, shortest = race(*calls, seconds=2)
    report("CMP, a full cascade of 50 species", middle, shortest, "10 species", faster=False)
    report("CMP, a full cascade of 100 species", longest, shortest, "10 species", faster=False)


def cluster():
    from distributed import Client

    network, path = case("cascade8")
    with Client(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as client:
        for cells in (2, 8, 32):
            solver = {"keep": "S7", "particles": 500}
            calls = (engine(network, [path] * cells, client=c, **solver) for c in (client, None))
            times = race(*calls, seconds=2, clock=time.perf_counter)
            report(f"CMP on {cells} cells, two Dask workers", *times, "one thread")


def script(code, **options):
    """Run Python afresh; return its last line of output and the seconds that it took."""
    start = time.perf_counter()
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, **options)
    if done.returncode:
        raise SystemExit(done.stderr)
    return done.stdout.strip().rpartition("\n")[2], time.perf_counter() - start


MEMORY = """
import resource, numpy as np, pymc as pm, pymc_srn as srn
from scipy import stats
net = srn.Network("X -> @ k \\n -> P ; 1e6 + X", initial={"X": stats.randint(0, 1000)})
times = np.cumsum(np.random.default_rng(1).exponential(1e-6, 1_000_000))
with pm.Model() as model:
    rates, path = {"k": pm.LogNormal("k", -3, 0.1)}, srn.Trajectory.from_events(times, "P")
    srn.ReactionProcess("y", net, rates=rates, observed=path, method="ffsp", threads=1)
assert np.isfinite(model.compile_dlogp()(model.initial_point())).all()
print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3)
"""
NORMAL = """
import pymc as pm
with pm.Model() as model:
    pm.Normal("y", pm.LogNormal("k"), observed=1.0)
model.compile_dlogp()(model.initial_point())
"""
OURS = """
import pymc as pm, pymc_srn as srn
path = srn.Trajectory([0, 1, 2, 3], counts={"M": [0, 1, 2, 1]})
with pm.Model() as model:
    rates = {"k_on": pm.LogNormal("k")}
    srn.ReactionProcess("y", srn.models.telegraph(), rates=rates, observed=path)
model.compile_dlogp()(model.initial_point())
"""


def memory():
    megabytes, seconds = script(MEMORY)
    print(f"A million events, 1,000 states: {float(megabytes):.0f} MB at the peak, {seconds:.0f} s")


def startup():
    with tempfile.TemporaryDirectory() as folder:
        source, ignored = Path(srn.__file__).parent, shutil.ignore_patterns("__pycache__")
        shutil.copytree(source, Path(folder) / "pymc_srn", ignore=ignored)
        colds = []
        for index, code in enumerate((NORMAL, OURS)):
            flags = {"PYTENSOR_FLAGS": f"base_compiledir={folder}/{index}"}
            fresh = {"cwd": folder, "env": os.environ | flags}
            colds.append(script(code, **fresh)[1])
        script(NORMAL, **fresh)
        warm = np.min([[script(c, **fresh)[1] for c in (OURS, NORMAL)] for _ in range(3)], 0)
    report("Import to first gradient, cold", *colds[::-1], "one `pm.Normal`", faster=False)
    report("Import to first gradient, warm", *warm, "one `pm.Normal`", faster=False)


PARTS = {
    part.__name__: part for part in (exact, photons, particles, growth, cluster, memory, startup)
} | {
    "ages": structures.ages,
    "bursts": structures.bursts,
    "channels": channels.main,
    "far": linear.far,
    "frames": frames.main,
    "genes": genome.main,
    "genome": genome.real,
    "guides": guides.main,
    "kalman": linear.kalman,
    "london": guides.london,
    "noise": noise.main,
    "panels": panels.main,
    "published": published.main,
    "sampling": sampling.main,
    "scaling": sampling.scaling,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    chosen = parser.parse_args().only
    logging.getLogger("pymc").setLevel(logging.ERROR)
    print("| Work | Ours | Peer | Its time | Ratio |\n|---|---|---|---|---|")
    for name in chosen:
        PARTS[name]()

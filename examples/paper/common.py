"""What the two experiments share: simulated records, timed filters, and the look of a figure."""

import time
import warnings

import numpy as np
from matplotlib.figure import Figure

import pymc_srn as srn

T_END = 5.0
TIMES = np.linspace(0, T_END, 101)
STYLES = {
    "ffsp": {"label": "full FFSP", "color": "black"},
    "cmp": {"label": "CMP", "color": "#0072b2"},
    "ump": {"label": "UMP", "color": "#d55e00"},
    "pf": {"label": "particle filter", "color": "#009e73"},
}


def simulate(network, observe, seed):
    """Return a path of every species, and the record of the observed ones alone."""
    whole = srn.simulate(network, T_END, rng=seed)
    moved = np.any([np.diff(whole.counts[name], prepend=-1) for name in observe], axis=0)
    counts = {name: whole.counts[name][moved] for name in observe}
    return whole, srn.Trajectory(whole.times[moved], counts=counts, t_end=T_END)


def marginal(network, record, species, method, times, **solver):
    """Return the filtered law of one species, `(time, count)`, on counts from 0 to 63."""
    keep = species if method in ("cmp", "ump") else None
    solver["guide"] = False  # the paper's own filter
    with warnings.catch_warnings():
        # Showing the inconsistency, and using the paper's tight bounds, are both intended.
        warnings.filterwarnings("ignore", "method='ump' is inconsistent")
        if "max_counts" in solver:
            warnings.filterwarnings("ignore", "The state space could not be widened")
        found = srn.filter(
            network, record, times=times, species=species, method=method, keep=keep, **solver
        )
    pmf = found[f"{species}_pmf"].values[:, :64]
    return np.pad(pmf, ((0, 0), (0, 64 - pmf.shape[1])))


def cost(network, record, species, method, repeats, **solver):
    """Return the median CPU seconds of a filter at the end, planning included."""
    seconds = []
    for seed in range(repeats):
        start = time.process_time()
        marginal(network, record, species, method, [T_END], rng=seed, threads=1, **solver)
        seconds.append(time.process_time() - start)
    return float(np.median(seconds))


def states(network, record, **solver):
    """Return the number of states in each FFSP of the plan."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "method='ump' is inconsistent")
        plan = srn.plan(network, record, guide=False, **solver)
    return " + ".join(f"{block.states:,}" for block in plan.blocks if block.species)


def mean(pmf):
    return pmf @ np.arange(pmf.shape[-1])


def distance(pmf, reference):
    """Return the total variation distance."""
    return np.abs(pmf - reference).sum(axis=-1) / 2


def panels(rows, columns, height=2.9):
    figure = Figure(figsize=(4.3 * columns, height * rows), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False).ravel()
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes


def draw_means(ax, whole, species, laws):
    """Draw a hidden path, and each filter's mean of it."""
    ax.step(whole.times, whole.counts[species], where="post", color="0.75", lw=1, label="hidden")
    for method, pmf in laws.items():
        ax.plot(TIMES, mean(pmf), lw=2.6 if method == "ffsp" else 1.2, **STYLES[method])
    ax.set(xlabel="time", ylabel=species)


def table(title, header, rows):
    """Format a table as Markdown."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join([title, "", *(f"| {' | '.join(map(str, line))} |" for line in lines), ""])

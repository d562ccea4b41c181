"""The linear cascade: its last species is watched, and its first is wanted."""

import numpy as np
from common import (
    STYLES,
    T_END,
    TIMES,
    cost,
    distance,
    draw_means,
    marginal,
    panels,
    simulate,
    states,
    table,
)
from scipy import stats

import pymc_srn as srn

PARTICLES = 500
BOUND = 10
TAIL = 8
# Molecules born after time 0 that are still in S1 are a Poisson number, independent of all that
# has left it. The five that start there have gone by the end, but for a chance of 5 exp(-30).
CLOSED_FORM = stats.poisson.pmf(np.arange(64), 10 / 6)


def _problem(length):
    network = srn.models.linear_cascade(length)
    return network, *simulate(network, [f"S{length}"], seed=0)


def _bounds(length):
    return {f"S{i}": BOUND for i in range(1, length)}


def solution(length, tol):
    """Draw the filtered means, and the law at the end with its tail."""
    network, whole, record = _problem(length)
    laws = {"ffsp": marginal(network, record, "S1", "ffsp", TIMES, tol=tol, max_states=10**6)}
    for method in ("ump", "cmp", "pf"):
        laws[method] = marginal(network, record, "S1", method, TIMES, particles=PARTICLES, rng=0)

    means, axes = panels(1, 2)
    axes[0].step(record.times, record.counts[f"S{length}"], where="post", color="black")
    axes[0].set(xlabel="time", ylabel=f"S{length}", title="(a) Observed")
    draw_means(axes[1], whole, "S1", {key: laws[key] for key in ("ffsp", "ump", "cmp")})
    axes[1].set_title("(b) S1 and its filtered mean")
    axes[1].legend(frameon=False, ncols=2, loc="upper right")
    axes[1].margins(y=0.3)
    axes[1].set_ylim(bottom=-0.2)

    tail, (ax,) = panels(1, 1, height=3.3)
    for (method, pmf), marker in zip(laws.items(), ("-", "^", "o", "x"), strict=True):
        shown = pmf[-1, : BOUND + 1]
        ax.semilogy(np.where(shown > 0, shown, np.nan), marker, mfc="none", **STYLES[method])
    ax.set(xlabel="S1", ylabel=f"probability at time {T_END:g}")
    ax.legend(frameon=False)

    boxed = marginal(network, record, "S1", "ffsp", [T_END], max_counts=_bounds(length))
    ends = {"closed form": CLOSED_FORM, f"full FFSP, counts up to {BOUND}": boxed[-1]}
    ends |= {STYLES[method]["label"]: pmf[-1] for method, pmf in laws.items()}
    rows = [[name, f"{pmf[TAIL:].sum():.3e}"] for name, pmf in ends.items()]
    return means, tail, table(f"Cascade of {length}: tail", ["Filter", f"P(S1 >= {TAIL})"], rows)


def tail_errors(length, method, particles, runs):
    """Return the relative error of the tail probability in independent runs."""
    network, _, record = _problem(length)
    laws = [
        marginal(network, record, "S1", method, [T_END], particles=particles, rng=[particles, run])
        for run in range(runs)
    ]
    return np.array(laws)[:, 0, TAIL:].sum(axis=1) / CLOSED_FORM[TAIL:].sum() - 1


def convergence(sizes, runs):
    """Draw the mean relative error of the tail against the number of particles."""
    figure, (ax,) = panels(1, 1, height=3.3)
    rows = []
    for method in ("pf", "ump", "cmp"):
        signed = np.array([tail_errors(5, method, size, runs) for size in sizes])
        errors, zeros = np.abs(signed), (signed == -1).sum(axis=1)
        error, interval = errors.mean(axis=1), 1.96 * errors.std(axis=1, ddof=1) / runs**0.5
        ax.errorbar(sizes, error, interval, marker="o", ms=3, capsize=2, **STYLES[method])
        slope = np.polyfit(np.log(sizes), np.log(error), 1)[0]
        cells = [f"{e:#.3g}" + (f" ({n})" if n else "") for e, n in zip(error, zeros, strict=True)]
        rows.append([STYLES[method]["label"], *cells, f"{slope:.2f}"])
    guide = 0.6 * error[-1] * (np.array(sizes) / sizes[-1]) ** -0.5
    ax.loglog(sizes, guide, "--", color="0.5", label="slope −1/2")
    ax.set(xlabel="particles", ylabel=f"mean relative error of P(S1 ≥ {TAIL})")
    ax.set_xticks(sizes, [f"{size:,}" for size in sizes])
    ax.set_xticks([], minor=True)
    ax.set_ylim(0.5 * guide[-1], 4)
    ax.legend(frameon=False, fontsize="small", loc="lower left")
    title = f"Cascade of 5: error of the tail in {runs} runs (and the runs that give 0)"
    return figure, table(title, ["Particles", *(f"{size:,}" for size in sizes), "Slope"], rows)


def growth(longest_full):
    """Time the filters against the number of species, within the paper's bounds."""
    lengths, seconds = range(3, 9), {"ffsp": [], "ump": [], "cmp": []}
    for length in lengths:
        network, _, record = _problem(length)
        if length <= longest_full:
            solver = {"max_counts": _bounds(length), "max_states": 11**length}
            repeats = 5 if length < 5 else 1
            seconds["ffsp"].append(cost(network, record, "S1", "ffsp", repeats, **solver))
        for method in ("ump", "cmp"):
            solver = {"max_counts": {"S1": BOUND}, "particles": PARTICLES}
            seconds[method].append(cost(network, record, "S1", method, 5, **solver))

    figure, (ax,) = panels(1, 1, height=3.3)
    rows = []
    for method, found in seconds.items():
        ax.semilogy(lengths[: len(found)], found, marker="o", ms=3, **STYLES[method])
        cells = [f"{value:.2g}" for value in found] + ["not run"] * (len(lengths) - len(found))
        rows.append([STYLES[method]["label"], *cells])
    ax.set(xlabel="species", ylabel="CPU seconds")
    ax.legend(frameon=False)
    return figure, table("Cascade: CPU seconds", ["Species", *lengths], rows)


def longest(runs):
    """Measure the projections of the 8-species cascade against the closed form."""
    network, _, record = _problem(8)
    solver, rows = {"max_counts": {"S1": BOUND}, "particles": PARTICLES}, []
    for method in ("ump", "cmp"):
        laws = [
            marginal(network, record, "S1", method, [T_END], rng=run, **solver)[0]
            for run in range(runs)
        ]
        size = states(network, record, method=method, keep="S1", **solver)
        rows.append([STYLES[method]["label"], size, f"{distance(laws, CLOSED_FORM).mean():#.2g}"])
    header = ["Filter", "States", "Distance from the closed form"]
    return table(f"Cascade of 8: mean of {runs} runs", header, rows)

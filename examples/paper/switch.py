"""The bistable switch: both proteins are watched, and the mRNA of gene 2 is wanted."""

import numpy as np
from common import (
    STYLES,
    TIMES,
    cost,
    distance,
    draw_means,
    marginal,
    mean,
    panels,
    simulate,
    states,
    table,
)

import pymc_srn as srn

NETWORK = srn.models.bistable_switch()
PARTICLES = 1000
BOUNDS = {"M1": 30, "M2": 30}
PROJECTIONS = ("ump", "cmp")


def solution():
    """Draw the record, the filtered means, and two filtered laws."""
    whole, record = simulate(NETWORK, ["P1", "P2"], seed=0)
    laws = {
        method: marginal(NETWORK, record, "M2", method, TIMES, particles=PARTICLES, rng=0)
        for method in ("ffsp", *PROJECTIONS)
    }
    figure, axes = panels(2, 2)
    for name, color in (("P1", "0.6"), ("P2", "black")):
        axes[0].step(record.times, record.counts[name], where="post", color=color, label=name)
    axes[0].set(xlabel="time", ylabel="count", title="(a) Observed proteins")
    draw_means(axes[1], whole, "M2", laws)
    axes[1].set_title("(b) M2 and its filtered mean")
    for ax, letter, time in zip(axes[2:], "cd", (1.0, 4.5), strict=True):
        row = np.abs(TIMES - time).argmin()
        for shift, (method, pmf) in enumerate(laws.items(), start=-1):
            ax.bar(np.arange(11) + 0.27 * shift, pmf[row, :11], 0.27, **STYLES[method])
        ax.set(xlabel="M2", ylabel="probability", title=f"({letter}) Filter at time {time:g}")
    for ax in axes[:3]:
        ax.legend(frameon=False)
    return figure


def drift(records, sizes):
    """Measure each projection against the full filter, on several records."""
    gaps, shifts = {}, {}
    for seed in range(records):
        record = simulate(NETWORK, ["P1", "P2"], seed)[1]
        full = marginal(NETWORK, record, "M2", "ffsp", TIMES)
        for method in PROJECTIONS:
            for size in sizes:
                pmf = marginal(NETWORK, record, "M2", method, TIMES, particles=size, rng=seed)
                gaps.setdefault((method, size), []).append(distance(pmf, full))
                shifts.setdefault((method, size), []).append(np.abs(mean(pmf) - mean(full)))

    figure, (ax,) = panels(1, 1, height=3.3)
    rows = []
    for (method, size), found in gaps.items():
        gap, name = np.mean(found, axis=0), STYLES[method]["label"]
        style = STYLES[method] | {"label": f"{name}, {size:,}"}
        ax.semilogy(TIMES[1:], gap[1:], ls="-" if size == sizes[0] else ":", **style)
        figures = [*gap[[20, 60, 100]], np.max(found), np.max(shifts[method, size])]
        rows.append([name, f"{size:,}", *(f"{value:#.2g}" for value in figures)])
    ax.set(xlabel="time", ylabel="distance from the full filter", ylim=(5e-5, 0.3))
    ax.legend(frameon=False, ncols=2, fontsize="small", loc="lower right")
    header = ["Filter", "Particles", "t = 1", "t = 3", "t = 5", "Worst", "Worst error of the mean"]
    return figure, table(f"Switch: total variation distance, {records} records", header, rows)


def costs():
    """Count the states and time the filters, within the paper's bounds."""
    record = simulate(NETWORK, ["P1", "P2"], seed=0)[1]
    solver, rows = {"max_counts": BOUNDS, "particles": PARTICLES}, []
    for method in ("ffsp", *PROJECTIONS):
        keep = None if method == "ffsp" else "M2"
        size = states(NETWORK, record, method=method, keep=keep, **solver)
        seconds = cost(NETWORK, record, "M2", method, 5, **solver)
        rows.append([STYLES[method]["label"], size, f"{seconds:#.2g}"])
    return table("Switch: cost", ["Filter", "States", "CPU seconds"], rows)

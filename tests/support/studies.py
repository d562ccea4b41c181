"""Random studies that use every kind of reading, start and time, and an independent solver.

Each law is written twice, as text and in Python. The solver holds every species, and the running
changes, in one space, and integrates the master equation with SciPy's Runge-Kutta method.
"""

from itertools import product
from types import SimpleNamespace

import numpy as np
import pymc as pm
from scipy import sparse, stats
from scipy.integrate import solve_ivp

import pymc_srn as srn

END, TOP, SPAN = 1.5, 15, 13
TIMED = {
    "": lambda x, r, t: 1.0,
    " * (1 + 0.8 * sin(3 * w * t))": lambda x, r, t: 1 + 0.8 * np.sin(3 * r["w"] * t),
    " * where(t < w, 1, 0.3)": lambda x, r, t: 1.0 if t < r["w"] else 0.3,
    " * exp(-w * t * U)": lambda x, r, t: np.exp(-r["w"] * t * x["U"]),
    " * max(0, t - w / 2)": lambda x, r, t: max(0, t - r["w"] / 2),
}
# Each reaction's text, its change in U, V, W and A, and its law without rate or time.
REACTIONS = (
    ("open: U -> V ; k0 * U", (-1, 1, 0, 0), lambda x: x["U"]),
    ("pass: V -> W ; k1 * V", (0, -1, 1, 0), lambda x: x["V"]),
    ("W -> U ; k2 * W * (1 + A) / 2", (1, 0, -1, 0), lambda x: x["W"] * (1 + x["A"]) / 2),
    ("make: -> A ; k3 * (1 + V) / 2", (0, 0, 0, 1), lambda x: (1 + x["V"]) / 2),
    ("A -> ; k4 * A", (0, 0, 0, -1), lambda x: x["A"]),
)
DEFINED = "\nOpen := V + W\nMass := A + 2 * V\nShare := A / (1 + A + U)"
QUANTITIES = {
    "A": lambda x: x["A"],
    "V": lambda x: x["V"],
    "Open": lambda x: x["V"] + x["W"],
    "Mass": lambda x: x["A"] + 2 * x["V"],
    "Share": lambda x: x["A"] / (1 + x["A"] + x["U"]),
}
LABELS = {"open": 0, "make": 3}
POOL = [{"U": 2, "V": 0, "W": 0}, {"U": 0, "V": 1, "W": 1}, {"U": 0, "V": 2, "W": 0}]


def random_study(seed):
    """Consecutive seeds go through the kinds of each feature, at different paces."""
    rng, s = np.random.default_rng(seed), SimpleNamespace()
    s.cells, s.start = 1 + seed % 2, ("law", "weight", "by cell", "fixed", "laws by cell")[seed % 5]
    s.read = ("make", "A", "Mass", "Share", "open", "Open", "A")[seed % 7]
    s.is_change = s.read != "Share" and seed % 3 != 2
    s.watched = rng.choice([w for w in ("", "", "Open", "open", "V", "A") if w != s.read])
    s.noise = "covariates" if s.read == "Share" else rng.choice(["", "plain", "covariates"])
    s.start = "fixed" if s.watched == "A" else s.start
    s.timed = [str(rng.choice([*TIMED])) if rng.random() < 0.25 else "" for _ in REACTIONS]
    s.schedule = rng.choice(["", "linear", "by cell"])
    s.changes = rng.uniform(0.2, 1.2, s.cells) if s.schedule == "by cell" else [0.8] * s.cells
    s.dose = (0.5, 2) if rng.random() < 0.4 else None
    can_reset = not (s.is_change and s.read in ("A", "Mass"))
    s.reset = (0.9, 1) if rng.random() < 0.4 and can_reset else None

    text = "\n".join(line + timed for (line, *_), timed in zip(REACTIONS, s.timed, strict=True))
    text += DEFINED + "\nat 0.5: A += 2" * bool(s.dose) + "\nat 0.9: A = 1" * bool(s.reset)
    s.net = srn.Network(text, initial=POOL[0], time="t")
    names = [*(f"k{j}" for j in range(5)), "w", "later", "mean", "p", "sd0", "sd1"]
    s.point = dict(zip(names, rng.uniform(0.4, 0.9, len(names)), strict=True))

    observe = [*s.net.species, *LABELS, "Open", "pass"]
    given = {"rates": rates_of(s, s.point), "initial": initial_of(s, s.point, stats.poisson)}
    paths = srn.simulate(s.net, END, observe=observe, cells=s.cells, rng=rng, **given)
    s.seen = [_observe(s, path, cell, rng) for cell, path in enumerate(paths)]
    s.has_periods = seed % 11 in (1, 3, 4, 9)
    for seen, path in zip(s.seen, paths, strict=True) if s.has_periods else ():
        _give_periods(s, seen, path, rng)
    return s


def rates_of(s, r):
    rates = {name: r[name] for name in s.net.parameters}
    if s.schedule == "linear":
        rates["k0"] = srn.Schedule([0, 0.8], [r["k0"], r["later"]], interpolation="linear")
    elif s.schedule:
        rates["k0"] = srn.Schedule([0, s.changes], [r["k0"], r["later"]])
    return rates


def initial_of(s, r, poisson):
    return {
        "law": lambda: {"A": poisson(r["mean"])},
        "laws by cell": lambda: {"A": poisson(r["mean"] * np.arange(1, s.cells + 1))},
        "weight": lambda: [(r["p"] / 2, POOL[0]), (1 - r["p"], POOL[1]), (r["p"] / 2, POOL[2])],
        "by cell": lambda: {"A": np.arange(1, s.cells + 1)},
        "fixed": lambda: None,
    }[s.start]()


def _observe(s, path, cell, rng):
    times = np.sort(np.append(rng.uniform(0, END, 2), 0.9))
    x = {n: c[np.searchsorted(path.times, times, "right") - 1] for n, c in path.counts.items()}
    first = {name: counts[0] for name, counts in path.counts.items()}
    true, start = (y[s.read] if s.read in LABELS else QUANTITIES[s.read](y) for y in (x, first))
    true = np.diff(true, prepend=start) if s.is_change else true
    readings = true + (rng.normal(0, 0.5, 3) if s.noise else 0.0)
    readings[1] = np.nan if rng.random() < 0.3 else readings[1]
    watched = None
    if s.watched:
        counts = path.counts[s.watched]
        rows = np.append(0, np.flatnonzero(np.diff(counts)) + 1)
        watched = srn.Trajectory(path.times[rows], {s.watched: counts[rows]}, t_end=END)
    # The second column is for the firings of "pass". Each increment covers the time since `since`.
    return SimpleNamespace(
        times=times,
        readings=np.column_stack([readings, np.full(3, np.nan)]),
        since=np.tile(np.append(0, times[:-1]), (2, 1)).T,
        gain=rng.uniform(1, 2, 3),
        watched=watched,
    )


def _give_periods(s, seen, path, rng):
    """Read "pass" too, and let increments begin at any time since their column's reading before."""

    def change(name, since, until):
        rows = np.searchsorted(path.times, [since, until], "right") - 1
        x = {n: counts[rows * [since > 0, 1]] for n, counts in path.counts.items()}
        return np.diff(QUANTITIES[name](x) if name in QUANTITIES else x[name])[0]

    seen.readings[:, 1] = np.where([rng.random() < 0.3, rng.random() < 0.3, True], 0, np.nan)
    for column, name in enumerate([s.read, "pass"]):
        previous = 0.0
        for k in np.flatnonzero(~np.isnan(seen.readings[:, column])):
            time, row_before = seen.times[k], seen.since[k, column]
            since = rng.choice([previous, previous, row_before, rng.uniform(previous, time)])
            if column:
                seen.readings[k, column] = change(name, since, time)
            elif s.is_change:
                more = change(name, since, time) - change(name, row_before, time)
                seen.readings[k, column] += more
            seen.since[k, column], previous = since, time


def _columns_of(s, seen):
    """Return the counts and the increments of a record."""
    if not s.has_periods:
        return {s.read: seen.readings[:, 0]}, [s.read] if s.is_change else []
    counts = dict(zip([s.read, "pass"], seen.readings.T, strict=True))
    periods = dict(zip(counts, seen.times - seen.since.T, strict=True))
    return counts, periods if s.is_change else {"pass": periods["pass"]}


def records_of(s, r):
    sd = pm.math.stack([r["sd0"], r["sd1"]])
    law = {
        "plain": lambda n: pm.Normal.dist(n, sd[0]),
        "covariates": lambda n, V, gain, batch: pm.Normal.dist(n + V / 4, sd[batch] * gain),
    }.get(s.noise)
    columns = [_columns_of(s, seen) for seen in s.seen]
    return [
        srn.Snapshots(
            seen.times,
            counts,
            noise=law and {s.read: law},
            increments=increments,
            covariates={"gain": seen.gain, "batch": cell} if s.noise == "covariates" else None,
            watched=seen.watched,
        )
        for cell, (seen, (counts, increments)) in enumerate(zip(s.seen, columns, strict=True))
    ]


class Reference:
    """One cell of a study. D is the running change, or count of firings, that is read.

    E counts the firings of "pass", but only within a period whose count is read.
    """

    def __init__(self, s, cell):
        self.s, self.cell, self.seen = s, cell, s.seen[cell]
        changes = range(-SPAN * (s.read not in LABELS), SPAN + 1)
        changes = changes if s.is_change or s.read in LABELS else [0]
        pool = [p for p in product(range(3), repeat=3) if sum(p) == 2]
        passes = range(1 + int(np.nanmax(self.seen.readings[:, 1], initial=0)))
        self.states = np.array([(*p, *x) for p, *x in product(pool, range(TOP), changes, passes)])
        self.x = dict(zip("UVWADE", self.states.T, strict=True))
        self.index = {state: i for i, state in enumerate(map(tuple, self.states.tolist()))}
        self.moves = [self.shift(step, j) for j, (_, step, _) in enumerate(REACTIONS)]
        self.passing = self.shift(REACTIONS[1][1], 1, passes=1)
        self.effects = [self.effect(s.watched, step, j) for j, (_, step, _) in enumerate(REACTIONS)]

    def effect(self, name, step, j):
        if name in LABELS or not name:
            return int(LABELS.get(name) == j)
        return QUANTITIES[name](dict(zip("UVWA", step, strict=True)))

    def shift(self, step, j, passes=0):
        change = self.effect(self.s.read, step, j) if self.x["D"].any() else 0
        return self.mapping(self.states + np.array([*step, change, passes]))

    def mapping(self, after):
        sink = np.array([self.index.get(state, -1) for state in map(tuple, after.tolist())])
        source = np.flatnonzero(sink >= 0)
        return sparse.csr_array((np.ones(len(source)), (sink[source], source)), (len(sink),) * 2)

    def propensities(self, r, t):
        s, rates = self.s, [r[f"k{j}"] for j in range(5)]
        if s.schedule == "linear":
            rates[0] = np.interp(t, [0, 0.8], [r["k0"], r["later"]])
        elif s.schedule and t > s.changes[self.cell]:
            rates[0] = r["later"]
        parts = zip(rates, REACTIONS, s.timed, strict=True)
        return [k * law(self.x) * TIMED[timed](self.x, r, t) for k, (*_, law), timed in parts]

    def inflow(self, flows, effect, is_counting):
        moves = [self.moves[0], self.passing if is_counting else self.moves[1], *self.moves[2:]]
        parts = zip(moves, flows, self.effects, strict=True)
        return sum(move @ flow for move, flow, own in parts if own == effect)

    def first_law(self, r):
        s, x = self.s, self.x
        weights = [r["p"] / 2, 1 - r["p"], r["p"] / 2] if s.start == "weight" else [1, 0, 0]
        pairs = zip(weights, POOL, strict=True)
        rho = sum(w * (x["U"] == pool["U"]) * (x["V"] == pool["V"]) for w, pool in pairs)
        if "law" in s.start:
            rho = rho * stats.poisson.pmf(x["A"], r["mean"] * (1 + self.cell * ("cell" in s.start)))
        else:
            rho = rho * (x["A"] == (1 + self.cell) * (s.start == "by cell"))
        rho = rho * (x["D"] == 0) * (x["E"] == 0)
        if s.watched in QUANTITIES:
            rho = rho * (QUANTITIES[s.watched](x) == self.seen.watched.counts[s.watched][0])
        return rho / rho.sum()

    def density(self, r, k):
        s, x, reading = self.s, self.x, self.seen.readings[k, 0]
        true = x["D"] if x["D"].any() else QUANTITIES[s.read](x)
        if np.isnan(reading) or not s.noise:
            return (true == reading) | np.isnan(reading)
        if s.noise == "plain":
            return stats.norm.pdf(reading, true, r["sd0"])
        return stats.norm.pdf(reading, true + x["V"] / 4, r[f"sd{self.cell}"] * self.seen.gain[k])

    def solve(self, r):
        """Return the log-likelihood, and the law of U at the end."""
        loglik, rho = self.joint(r)
        return loglik, np.bincount(self.x["U"], rho)

    def joint(self, r):
        """Return the log-likelihood, and the law of the whole state at the end."""
        s, watched = self.s, self.seen.watched
        stops = [(t, "z", 0) for t in (END, r["w"], r["w"] / 2, s.changes[self.cell])]
        stops += [(t, "reading", k) for k, t in enumerate(self.seen.times)]
        for k, column in np.argwhere(~np.isnan(self.seen.readings)):
            if column or s.is_change:
                stops.append((self.seen.since[k, column], "then begin", column))
        stops += [(own[0], "event", own is s.dose) for own in (s.dose, s.reset) if own]
        if watched is not None:
            jumps = zip(watched.times[1:], np.diff(watched.counts[s.watched]), strict=True)
            stops += [(t, "jump", step) for t, step in jumps if step and t not in (0.5, 0.9)]
        rho, now, is_counting = self.first_law(r), 0.0, False
        for time, kind, which in sorted(stops):

            def drift(t, rho, now=now, time=time, is_counting=is_counting):
                inside = np.clip(t, now + 1e-13, time - 1e-13)
                flows = [a * rho for a in self.propensities(r, inside)]
                return self.inflow(flows, 0, is_counting) - sum(flows)

            if time > now:
                options = {"method": "DOP853", "rtol": 1e-10, "atol": 1e-13 * rho.sum()}
                rho, now = solve_ivp(drift, (now, time), rho, **options).y[:, -1], time
            if kind == "jump":
                rho = self.inflow([a * rho for a in self.propensities(r, time)], which, is_counting)
            elif kind == "event" and which:
                rho = self.shift((0, 0, 0, 2), -1) @ rho
            elif kind == "event":
                rho = self.mapping(self.states * [1, 1, 1, 0, 1, 1] + [0, 0, 0, 1, 0, 0]) @ rho
            elif kind == "reading":
                rho = rho * self.density(r, which)
                if not np.isnan(passes := self.seen.readings[which, 1]):
                    rho, is_counting = rho * (self.x["E"] == passes), False
            elif kind == "then begin":
                kept = [1, 1, 1, 1, 1, 0] if which else [1, 1, 1, 1, 0, 1]
                rho, is_counting = self.mapping(self.states * kept) @ rho, is_counting or which == 1
        return np.log(rho.sum()), rho / rho.sum()

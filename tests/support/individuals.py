"""A reference for indices, stages, bursts and transfers, which follows each individual.

It shares no code with the package. A state is a sorted tuple of individuals, each a (species,
stage) pair, and the count of one more species, M, which comes in bursts.
"""

from dataclasses import dataclass, field
from itertools import product

import numpy as np
from scipy import sparse, stats
from scipy.sparse.linalg import expm_multiply


@dataclass
class Step:
    """An individual of one species becomes another, at a rate that may read the counts."""

    source: str
    target: str | None
    rate: object  # from the counts and the rates, for one individual
    stages: int = 1
    burst: tuple | None = None  # its law, and the name of its mean


@dataclass
class Model:
    start: list  # of species, one for each individual
    steps: list
    # (time, is after, {source: [(target, chance from the rates)]}), in the order written
    transfers: list = field(default_factory=list)
    most: int = 0  # of M, which decays at the rate 1

    def counts(self, group):
        names = [name for name, _ in group]
        return {name: names.count(name) for name in self.names}

    def __post_init__(self):
        self.names = {*self.start, *(x for s in self.steps for x in (s.source, s.target) if x)}
        moves = [(a, b) for *_, own in self.transfers for a in own for b, _ in own[a] if a != "M"]
        self.names |= {name for pair in moves for name in pair if name}
        shapes = dict.fromkeys(self.names, 1)
        shapes |= {step.source: step.stages for step in self.steps if step.stages > 1}
        kinds = sorted((name, stage) for name in self.names for stage in range(shapes[name]))
        ahead = {(s.source, s.target) for s in self.steps} | set(moves)
        groups, self.first = {()}, tuple(sorted((name, 0) for name in self.start))
        for name in self.start:
            reached = {name}
            while more := {b for a, b in ahead if a in reached} - reached:
                reached |= more
            own = [(kind,) for kind in kinds if kind[0] in reached] + [()] * (None in reached)
            groups = {tuple(sorted(group + kind)) for group in groups for kind in own}
        self.groups = {group: place for place, group in enumerate(sorted(groups))}

    def values(self, name):
        """Return a species' count in every state."""
        if name == "M":
            return np.tile(np.arange(self.most + 1), len(self.groups))
        return np.repeat([self.counts(group)[name] for group in self.groups], self.most + 1)

    def generator(self, rates):
        size, counts = len(self.groups), np.arange(self.most + 1)
        decay = sparse.diags([counts[1:], -counts], [1, 0], dtype=float) if self.most else [[0.0]]
        total = sparse.kron(sparse.eye(size), decay)
        for step in self.steps:
            silent, done, out = sparse.lil_array((size, size)), sparse.lil_array((size, size)), []
            for group, place in self.groups.items():
                rate, leaving = step.rate(self.counts(group), rates) * step.stages, 0.0
                for i, (name, stage) in enumerate(group):
                    if name == step.source:
                        is_last = step.stages == 1 or stage + 1 == step.stages
                        new = (step.target, 0) if is_last else (name, stage + 1)
                        after = tuple(sorted(group[:i] + group[i + 1 :] + (new,) * bool(new[0])))
                        (done if is_last else silent)[self.groups[after], place] += rate
                        leaving += rate
                out.append(leaving)
            same = made = sparse.eye(self.most + 1)
            if step.burst:
                mean = rates[step.burst[1]]
                is_poisson = step.burst[0] == "poisson"
                law = stats.poisson(mean) if is_poisson else stats.nbinom(1, 1 / (1 + mean))
                made = sparse.csr_array(law.pmf(counts[:, None] - counts))
            total = total + sparse.kron(silent - sparse.diags(out), same) + sparse.kron(done, made)
        return total.tocsr()

    def transferred(self, law, moves, rates):
        table, found = (
            law.reshape(len(self.groups), -1),
            np.zeros((len(self.groups), self.most + 1)),
        )
        for group, place in self.groups.items():
            options = []
            for name, stage in group:
                own = [(((b, 0),) * bool(b), chance(rates)) for b, chance in moves.get(name, [])]
                options.append([*own, (((name, stage),), 1 - sum(chance for _, chance in own))])
            for choice in product(*options):
                after = tuple(sorted(kind for kinds, _ in choice for kind in kinds))
                found[self.groups[after]] += table[place] * np.prod([x for _, x in choice])
        for _, chance in moves.get("M", []):
            counts = np.arange(self.most + 1)
            found = found @ stats.binom.pmf(counts, counts[:, None], 1 - chance(rates))
        return found.ravel()

    def filter(self, rates, times, weights):
        """Return the log-likelihood, and the law after each time's weights."""
        law, generator = np.zeros(len(self.groups) * (self.most + 1)), self.generator(rates)
        law[self.groups[self.first] * (self.most + 1)] = 1.0
        stops = [(t, 2 * is_after, k) for k, (t, is_after, _) in enumerate(self.transfers)]
        now, loglik, laws = 0.0, 0.0, []
        for time, rank, k in sorted(stops + [(t, 1, k) for k, t in enumerate(times)]):
            law, now = expm_multiply(generator * (time - now), law), time
            if rank != 1:
                law = self.transferred(law, self.transfers[k][2], rates)
                continue
            law = law * weights[k]
            loglik, law = loglik + np.log(law.sum()), law / law.sum()
            laws.append(law)
        return loglik, laws

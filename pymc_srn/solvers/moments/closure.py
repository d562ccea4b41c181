"""The mean of a rate law and its slopes, as expressions of the dropped species' moments.

Factors of mass action are taken one after another, each at the mean that those before it leave. The
rest of a law is averaged by a two-point Gauss rule in each of its arguments, whose third moment is
that of the closure. The rule is exact for a count of 0 or 1, and never looks below 0.
"""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from functools import reduce
from typing import NamedTuple

from pymc_srn.network.expression import (
    Call,
    Expression,
    Number,
    Symbol,
    factors,
    linear_form,
    product,
    symbols,
)
from pymc_srn.network.formula import substitute
from pymc_srn.network.reaction import Reaction
from pymc_srn.problem.augmentation.bursts import pairs_in_a_burst

_ROUGH = {"lt", "le", "eq", "floor", "ceil", "mod", "where"}
_MOST_SHIFT = 10.0  # times its mean plus 1, which bounds a count given another's reaction
Weights = dict[str, float]  # of a sum of dropped species


class ClosedLaw(NamedTuple):
    """A propensity as a product of three factors, of which the last is averaged."""

    coefficient: Expression  # of rates and observed counts
    kept: Expression  # of kept counts alone
    taken: Mapping[str, int]  # the dropped molecules that are factors
    is_mass_action: bool  # nothing else is averaged
    mean: Expression
    slopes: Mapping[str, Expression]
    pairs: Expression | None = None  # the like of `mean` for pairs of firings that come together


def moment_names(dropped: Sequence[str]) -> list[str]:
    """Return the names of the means, their reciprocals and the covariances, in that order."""
    pairs = (_covariance(one, other).name for one in dropped for other in dropped)
    return [*(mean_of(n).name for n in dropped), *(_inverse(n).name for n in dropped), *pairs]


def mean_of(name: str) -> Symbol:
    """Return the symbol of a dropped species' mean."""
    return Symbol(f"{name} (mean)")


def _inverse(name: str) -> Symbol:
    return Symbol(f"{name} (reciprocal)")


def _covariance(one: str, other: str) -> Symbol:
    return Symbol(f"{one}, {other} (covariance)")


def _do(op: str, *arguments: Expression | float) -> Expression:
    return Call(op, tuple(Number(x) if isinstance(x, int | float) else x for x in arguments))


def _total(terms: Iterable[tuple[float, Expression]]) -> Expression:
    parts = [term if weight == 1 else _do("mul", weight, term) for weight, term in terms]
    return reduce(lambda left, right: _do("add", left, right), parts or [Number(0.0)])


def close(reaction: Reaction, kept: set[str], dropped: set[str], species: set[str]) -> ClosedLaw:
    """Close a reaction's law; ``species`` has the observed ones too."""
    scalar, fixed, rest = (list[Expression]() for _ in range(3))
    taken: Counter[str] = Counter()
    for factor in factors(reaction.law):
        names = set(symbols(factor))
        if not names & dropped:
            (scalar if not names & kept else fixed if names <= kept else rest).append(factor)
        elif len(names) == 1 and linear_form(factor) == ({(name := min(names)): 1}, -taken[name]):
            taken[name] += 1
        else:
            rest.append(factor)
    coefficient, law = product(scalar), product(rest)
    for name, count in reaction.reactants.items():
        present = _do("le", count, Symbol(name))
        if name in dropped and taken[name] < count:
            law, rest = _do("where", present, law, 0), [law]
        elif name not in dropped and name not in kept:
            coefficient = _do("where", present, coefficient, 0)
    taken = +taken

    mean = _mass_action(taken)
    shares = {name: _total([(count, _inverse(name))]) for name, count in taken.items()}
    slopes: dict[str, Expression] = {}
    if rest:
        average, own = _averaged(law, taken, dropped, species)
        slopes = {name: _do("mul", mean, slope) for name, slope in own.items()}
        mean = _do("mul", mean, average)
    for name, share in shares.items():
        part = _do("mul", mean, share)
        slopes[name] = _do("add", slopes[name], part) if name in slopes else part
    return ClosedLaw(coefficient, product(fixed), taken, not rest, mean, slopes)


def with_burst(law: ClosedLaw, reaction: Reaction) -> ClosedLaw:
    """Allow for the pairs of molecules that come in one burst, if the reaction makes those."""
    if reaction.burst is None:
        return law
    pairs = product([pairs_in_a_burst(reaction.burst), law.mean])
    return law._replace(is_mass_action=False, pairs=pairs)


def with_white_noise(law: ClosedLaw, reaction: Reaction, coefficient: str) -> ClosedLaw:
    """Allow for a reaction's white noise, given the name of the input that is its coefficient.

    With ``x`` the noise's variance times the rate for each molecule that can be used up, each goes
    at ``log(1 + x) / x`` times that rate, and each pair at ``log(1 + x^2 / (1 + 2 x)) / x`` times.
    """
    if reaction.white_noise is None:
        return law
    scale = product([reaction.white_noise, reaction.white_noise, Symbol(coefficient), law.kept])
    used = {
        name: need - reaction.products.get(name, 0) for name, need in reaction.reactants.items()
    }
    shares = [_total([(count, _inverse(name))]) for name, count in used.items() if count > 0]
    share = reduce(lambda left, right: _do("max", left, right), shares or [Number(0.0)])
    x = _do("add", product([scale, law.mean, share]), 1e-100)
    wider = _do("add", 1, _do("mul", 2, x))
    slower, y = _do("div", _do("log1p", x), x), _do("div", _do("mul", x, x), wider)
    parts = (
        product([law.mean, law.mean, _do("sub", 1, share)]),
        *(
            product([one, other, _covariance(i, k)])
            for i, one in law.slopes.items()
            for k, other in law.slopes.items()
        ),
    )
    square = _do("max", 0, _total((1.0, part) for part in parts))
    y = _do("add", y, 1e-100)
    return law._replace(
        is_mass_action=False,
        mean=_do("mul", law.mean, slower),
        slopes={name: _do("mul", slope, slower) for name, slope in law.slopes.items()},
        pairs=product([scale, square, _do("div", _do("log1p", y), _do("mul", y, wider))]),
    )


def _shift(name: str, taken: Mapping[str, int]) -> Expression:
    """Return how a species' mean moves when some molecules are taken."""
    moves = [
        (n, _do("mul", _covariance(name, other), _inverse(other))) for other, n in taken.items()
    ]
    return _do("sub", _total(moves), taken[name]) if name in taken else _total(moves)


def _shifted_mean(name: str, shift: Expression) -> Expression:
    mean = mean_of(name)
    most = _do("mul", _MOST_SHIFT, _do("add", mean, 1))
    return _do("min", _do("max", _do("add", mean, shift), _do("mul", 1e-9, mean)), most)


def _mass_action(taken: Counter[str]) -> Expression:
    before: Counter[str] = Counter()
    terms = []
    for name in taken.elements():
        terms.append(_shifted_mean(name, _shift(name, before)) if before else mean_of(name))
        before[name] += 1
    return product(terms)


def in_sums(
    law: Expression, dropped: set[str], species: set[str]
) -> tuple[Expression, dict[str, Weights]]:
    """Rewrite a law in the largest sums of dropped species that it holds, and name those."""
    names: dict[tuple, str] = {}

    def rewritten(node: Expression) -> Expression:
        own = set(symbols(node))
        if not own & dropped:
            return node
        if own <= species and (form := linear_form(node)) and dropped & form[0].keys():
            inside = sorted((name, w) for name, w in form[0].items() if name in dropped)
            scale = min((w for _, w in inside), key=abs)
            key = tuple((name, w / scale) for name, w in inside)
            terms = [(scale, Symbol(names.setdefault(key, f"(sum {len(names)})")))]
            terms += [(w, Symbol(name)) for name, w in form[0].items() if name not in dropped]
            return _do("add", _total(terms), form[1]) if form[1] else _total(terms)
        assert isinstance(node, Call)
        return Call(node.op, tuple(map(rewritten, node.args)))

    return rewritten(law), {name: dict(key) for key, name in names.items()}


def _averaged(
    law: Expression, taken: Mapping[str, int], dropped: set[str], species: set[str]
) -> tuple[Expression, dict[str, Expression]]:
    """Return a law's mean given that some molecules are taken, and its slopes."""
    is_rough = not _operations(law).isdisjoint(_ROUGH)
    weights = _weights_in_a_sum(law, dropped)
    law, sums = in_sums(law, dropped, species)
    if weights is not None and len(sums) > 1:  # so its mean needs no rule, which would be long
        counts = {name: _shifted_mean(name, _shift(name, taken)) for name in weights}
        counts |= {
            name: _do("add", counts[name], n) for name, n in taken.items() if name in weights
        }
        return _total((1.0, _do("mul", weights[n], count)) for n, count in counts.items()), weights
    rules = {name: _GaussRule.of(weights, taken) for name, weights in sums.items()}
    centres = {name: rule.centre for name, rule in rules.items()}

    def at(name: str, count: Expression) -> Expression:
        # The maximum also turns a law that is undefined between whole counts into 0.
        return _do("max", 0, substitute(law, centres | {name: count}))

    def value(name: str, node: Expression) -> Expression:
        if not is_rough:
            return at(name, node)
        # A law that jumps is interpolated between whole counts, so that its mean does not jump.
        below = _do("floor", node)
        low, high = at(name, below), at(name, _do("add", below, 1))
        return _do("add", low, _do("mul", _do("sub", node, below), _do("sub", high, low)))

    means, terms = [], {}  # type: ignore[var-annotated]
    for name, rule in rules.items():
        low, high = value(name, rule.low), value(name, rule.high)
        rise = _do("sub", high, low)
        means.append((1.0, _do("add", low, _do("mul", rule.chance, rise))))
        for member, weight in sums[name].items():
            terms.setdefault(member, []).append((weight, _do("mul", rise, rule.scale)))
    mean = _total(means)
    if len(means) != 1:
        central = _total([(1.0 - len(means), _do("max", 0, substitute(law, centres)))])
        mean = _do("max", _do("add", mean, central), _do("mul", 0.1 / max(len(means), 1), mean))
    return mean, {name: _total(own) for name, own in terms.items()}


def _weights_in_a_sum(law: Expression, dropped: set[str]) -> dict[str, Expression] | None:
    """Return the weight of each dropped count in a law that only adds up multiples of those."""
    if isinstance(law, Call) and law.op == "add":
        left, right = (_weights_in_a_sum(part, dropped) for part in law.args)
        if left is None or right is None:
            return None
        return left | right | {n: _do("add", left[n], right[n]) for n in left if n in right}
    counts = [term for term in factors(law) if dropped.intersection(symbols(term))]
    if len(counts) != 1 or not isinstance(counts[0], Symbol):
        return None
    return {counts[0].name: product(term for term in factors(law) if term != counts[0])}


def _operations(law: Expression) -> set[str]:
    return {law.op}.union(*map(_operations, law.args)) if isinstance(law, Call) else set()


class _GaussRule(NamedTuple):
    centre: Expression
    low: Expression
    high: Expression
    chance: Expression  # of the high node
    scale: Expression  # from a law's rise between the nodes to its slope

    @classmethod
    def of(cls, weights: Weights, taken: Mapping[str, int]) -> "_GaussRule":
        pairs = ((a * b, _covariance(i, k)) for i, a in weights.items() for k, b in weights.items())
        variance = before = _do("add", _do("max", 0, _total(pairs)), 1e-9)
        mean = _total((w, mean_of(name)) for name, w in weights.items())
        if taken:
            shifts = {name: _shift(name, taken) for name in weights}
            mean = _total((w, _shifted_mean(name, shifts[name])) for name, w in weights.items())
            moved = _total((w, shifts[name]) for name, w in weights.items())
            added = [(w * w, shifts[name]) for name, w in weights.items()]
            added += [(1.0, before), (1 / sum(taken.values()), _do("mul", moved, moved))]
            variance = _do("max", 1e-9, _total(added))
        lean: Expression = Number(0.0)  # half the third moment over the variance
        if is_positive := min(weights.values()) > 0:
            lean = _do(
                "sub", _do("div", variance, _do("add", mean, 1e-9)), max(weights.values()) / 2
            )
        reach = _do("sqrt", _do("add", variance, _do("mul", lean, lean)))
        base = sum(w * taken.get(name, 0) for name, w in weights.items())
        centre = _do("add", mean, base) if base else mean
        middle, scale = _do("add", centre, lean), _do("div", 0.5, reach)
        low, chance = _do("sub", middle, reach), _do("mul", _do("sub", reach, lean), scale)
        if taken:
            scale = _do("mul", scale, _do("min", _do("div", variance, before), 4))
        low = _do("max", low, base) if is_positive else low
        return cls(centre, low, _do("add", middle, reach), chance, scale)

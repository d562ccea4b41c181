"""Random networks, and propensities computed the slow way, for the tests of this folder."""

import numpy as np

from pymc_srn.network.expression import ARITY, Number, Symbol, evaluate
from pymc_srn.network.formula import call, format_law

SPECIES = ["S", "I", "E", "E1", "e", "β", "time", "if", "x₁", "基因"]
RATES = ["lambda", "gamma", "N", "pi", "exp", "inf", "κ_2", "cell", "_"]


def random_law(rng, names, depth):
    if depth == 0 or rng.random() < 0.2:
        if rng.random() < 0.7:
            return Symbol(str(rng.choice(names)))
        return Number(float(rng.choice([0, 1, 2, -3, 1e-7, 1e22, rng.normal()])))
    op = str(rng.choice([*ARITY, *["add", "sub", "mul", "div", "pow", "neg"] * 3]))
    return call(op, *(random_law(rng, names, depth - 1) for _ in range(ARITY[op])))


def random_text(rng):
    def side(least):
        names = rng.choice(SPECIES, rng.integers(least, 3), replace=False)
        return " + ".join(f"{rng.choice(['', '2', '3 ', '2*'])}{name}" for name in names)

    lines = [f"{' + '.join(SPECIES)} -> @ {rng.choice(RATES)}"]
    for number in range(rng.integers(1, 5)):
        label = rng.choice(["", f"r{number}: ", f"ρ{number}:", f"{SPECIES[number]}: "])
        law = f"; {rng.choice(RATES)} * abs({format_law(random_law(rng, SPECIES + RATES, 3))})"
        constant = f"@ {rng.choice(RATES)} / {rng.random() + 1}"
        lines.append(f"{label}{side(0)} -> {side(1)} {rng.choice([law, constant])} # note")
    if rng.random() < 0.5:
        lines += ["fixed := 2.5", f"total := S + {format_law(random_law(rng, SPECIES, 2))}"]
    return "\n".join(lines)


def propensities(network, **counts):
    """Evaluate each law at the default rates, as 0 where a reactant is missing."""
    values = {**dict.fromkeys(network.species, 0), **network.rates, **counts}
    return np.array(
        [
            float(evaluate(reaction.law, values))
            if all(values[name] >= count for name, count in reaction.reactants.items())
            else 0.0
            for reaction in network.reactions
        ]
    )

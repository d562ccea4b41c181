"""Ready-made networks, each with default rates and a start.

Use `Network.replace` to change the start or the defaults.
"""

from numbers import Integral

from pymc_srn.errors import InputError
from pymc_srn.network.limits import MAX_SPECIES
from pymc_srn.network.network import Network

__all__ = ["bistable_switch", "linear_cascade", "sir", "telegraph"]


def telegraph() -> Network:
    """Return a gene that switches between ``Off`` and ``On``, and makes mRNA ``M`` while on.

    Examples
    --------
    >>> import pymc_srn as srn
    >>> srn.models.telegraph().rates
    {'k_on': 0.5, 'k_off': 1.0, 'k_tx': 12.0, 'k_deg': 1.0}
    """
    return Network(
        """
        Off <-> On    @ k_on, k_off
        On -> On + M  @ k_tx
        M ->          @ k_deg
        """,
        initial={"Off": 1},
        rates={"k_on": 0.5, "k_off": 1.0, "k_tx": 12.0, "k_deg": 1.0},
    )


def sir() -> Network:
    """Return an epidemic among 120 people, of whom one is infective at the start.

    Infections happen at the rate ``beta * S * I``, with no division by the population's size.

    Examples
    --------
    >>> import pymc_srn as srn
    >>> srn.models.sir().initial
    {'S': 119, 'I': 1, 'R': 0}
    """
    return Network(
        """
        S + I -> 2 I  @ beta
        I -> R        @ gamma
        """,
        initial={"S": 119, "I": 1},
        rates={"beta": 0.001, "gamma": 0.1},
    )


def bistable_switch() -> Network:
    """Return two genes, each of whose proteins switches the other off.

    Gene 1 has the states ``On1`` and ``Off1``, the mRNA ``M1`` and the protein ``P1``, and gene 2
    likewise. Both start on. Each gene has its own rates, with equal defaults.

    Examples
    --------
    >>> import pymc_srn as srn
    >>> sorted(srn.models.bistable_switch().species)
    ['M1', 'M2', 'Off1', 'Off2', 'On1', 'On2', 'P1', 'P2']
    """
    gene = """
        -> M{i}                       @ leak{i}
        M{i} ->                       @ dm{i}
        M{i} -> M{i} + P{i}           @ tl{i}
        P{i} ->                       @ dp{i}
        P{j} + On{i} -> P{j} + Off{i} @ repress{i}
        On{i} -> On{i} + M{i}         @ tx{i}
        Off{i} <-> On{i}              @ on{i}, off{i}
        """
    rates = {"leak": 0.1, "dm": 0.05, "tl": 5, "dp": 0.2, "repress": 0.1, "tx": 1}
    rates |= {"on": 0.03, "off": 1e-6}
    return Network(
        gene.format(i=1, j=2) + gene.format(i=2, j=1),
        initial={"On1": 1, "On2": 1},
        rates={f"{name}{i}": value for name, value in rates.items() for i in (1, 2)},
    )


def linear_cascade(species: int) -> Network:
    """Return a chain ``-> S1 -> S2 -> ...`` in which every species also decays.

    ``S1`` is born at the rate ``birth`` (10). ``S1`` converts at ``c1`` (5) and decays at ``d1``
    (1), and so on down the chain. The first three species start at 5, 5 and 4, the rest at 0.

    Parameters
    ----------
    species : int
        The length of the chain.

    Examples
    --------
    >>> import pymc_srn as srn
    >>> srn.models.linear_cascade(3).parameters
    ('birth', 'c1', 'c2', 'd1', 'd2', 'd3')
    """
    if not isinstance(species, Integral) or not 1 <= species <= MAX_SPECIES:
        raise InputError(
            f"species must be a whole number from 1 to {MAX_SPECIES}, not {species!r}."
        )
    conversions = {f"c{i}": f"S{i} -> S{i + 1}" for i in range(1, species)}
    decays = {f"d{i}": f"S{i} ->" for i in range(1, species + 1)}
    reactions = {"birth": "-> S1"} | conversions | decays
    return Network(
        "\n".join(f"{equation} @ {rate}" for rate, equation in reactions.items()),
        initial={f"S{i}": count for i, count in enumerate((5, 5, 4)[:species], start=1)},
        rates={"birth": 10} | dict.fromkeys(conversions, 5) | dict.fromkeys(decays, 1),
    )

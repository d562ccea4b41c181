"""Small published records of outbreaks, as data frames with a ``time`` column."""

import pandas as pd

__all__ = ["eyam", "school_influenza", "smallpox"]


def smallpox() -> pd.DataFrame:
    """Return the removals of 30 cases of smallpox from a community of 120 in Abakaliki, Nigeria.

    There is a row for each case, and ``time`` is in days since the first removal. The source is
    D. Thompson and W. Foege (1968), "Faith Tabernacle smallpox epidemic, Abakaliki, Nigeria",
    WHO/SE/68.3, as the R package SimBIID has it. Another version has the last case on day 86.

    Examples
    --------
    >>> import pymc_srn as srn
    >>> srn.datasets.smallpox()["time"].tail(3).tolist()
    [66, 71, 76]
    """
    days = [0, 13, 20, 22, 25, 25, 25, 26, 30, 35, 38, 40, 40, 42, 42]
    days += [47, 50, 51, 55, 55, 56, 57, 58, 60, 60, 61, 66, 66, 71, 76]
    return pd.DataFrame({"time": days})


def school_influenza() -> pd.DataFrame:
    """Return the daily counts of an outbreak among the 763 boys of an English boarding school.

    ``time`` is in days, and day 1 is 22 January 1978. ``B`` boys were in bed, and ``C`` were
    convalescent. The source is "Influenza in a boarding school" (1978), British Medical Journal 1,
    587, as the R package pomp has it.

    Examples
    --------
    >>> import pymc_srn as srn
    >>> srn.datasets.school_influenza().max().to_dict()
    {'time': 14, 'B': 293, 'C': 173}
    """
    return pd.DataFrame(
        {
            "time": range(1, 15),
            "B": [1, 6, 26, 73, 222, 293, 258, 236, 191, 124, 69, 26, 11, 4],
            "C": [0, 0, 0, 1, 8, 16, 99, 160, 173, 162, 150, 89, 44, 22],
        }
    )


def eyam() -> pd.DataFrame:
    """Return the susceptible, infective and removed villagers in the plague of Eyam, 1666.

    ``time`` is in months. The source is G. F. Raggett (1982), Journal of Applied Statistics 9,
    212-225, as the R package MultiBD has it.

    Examples
    --------
    >>> import pymc_srn as srn
    >>> srn.datasets.eyam().iloc[-1].to_dict()
    {'time': 4.0, 'S': 83.0, 'I': 0.0, 'R': 178.0}
    """
    return pd.DataFrame(
        {
            "time": [0, 0.5, 1, 1.5, 2, 2.5, 3, 4],
            "S": [254, 235, 201, 153, 121, 110, 97, 83],
            "I": [7, 14, 22, 29, 20, 8, 8, 0],
            "R": [0, 12, 38, 79, 120, 143, 156, 178],
        }
    )

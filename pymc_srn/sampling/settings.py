"""Every threshold of the sampler. Distances are in the sampler's own space, as of log rates."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    """The sizes and the tolerances of a fit, each with its unit and its reason."""

    #: Variables. Past this, the curvature is dear and no Student law fits, so NUTS takes over.
    most_variables: int = 100
    #: Starts of the search for modes, for each mode that is found. With 8, few are missed.
    starts: int = 8
    #: Work of a search, by the plans. Past this, it gives up its lowest starts.
    search_work: float = 1e11
    #: Distance. Starts and steps go no farther, since absurd rates are slow to solve.
    reach: float = 2.0
    #: Log density. A search has converged when it can gain no more than this.
    converged: float = 1e-4
    #: Share of the posterior. A mode with less is proposed from, but is no cause for concern.
    minor_mode: float = 0.01
    #: Points in the first round of importance sampling, and in an ensemble for particles.
    first_points: int = 300
    #: Pareto k. Past this, importance weights cannot be trusted (Vehtari and others, 2024).
    largest_pareto_k: float = 0.7
    #: Share of the points that the weights must be worth. Below it, NUTS is quicker and safer.
    least_share: float = 0.15
    #: The same for one of many independent fits, which has no NUTS to fall back on.
    least_share_of_many: float = 0.075
    #: Effective points that each of many fits aims at, or more if their total allows it.
    fewest_effective: int = 450
    #: Effective points of all those fits together, which take some tens of seconds.
    total_effective: float = 5e5
    #: Posterior sds. The error of each mean that the correction of moments aims at. It settles
    #: for twice this where particles are slow, and warns past three times.
    shift: float = 0.05
    #: Sds of the measured points. A correction that moves them farther is measured again there.
    far: float = 0.6
    #: Variance of the log-likelihood. The error that a correction may fail to follow.
    misfit: float = 0.08
    #: Variance of the log-likelihood. The particles' noise that makes a measurement cheapest.
    noise: float = 0.6
    #: The same, where particles are slow. With more, the fewest points would not fix the means.
    most_noise: float = 1.2
    #: Rows. Past this, particles measure at points spread wider than the posterior. The spread
    #: then grows as their noise does, so the correction costs in proportion to the data.
    rows: int = 150
    #: Rounds of the correction, and wider choices of kept species, before it gives up.
    rounds: int = 4
    #: Work for a pass of moments that keep more species after a failed check.
    wider_work: float = 5e7


SETTINGS = Settings()

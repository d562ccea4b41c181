"""Every threshold by which a method is chosen and its error is judged.

Work is counted in multiplications and never timed, so that every machine makes the same plan.
"""

from dataclasses import dataclass

WORK_PER_SECOND = 1e9  # roughly, on one core; for messages alone


@dataclass(frozen=True)
class Budgets:
    """The budgets and the tolerances, each with its unit and its reason."""

    #: Work. An exact pass this quick needs no rival, even if a sampler makes thousands.
    quick_work: float = 1.2e8
    #: Work. What a user will wait for once: a single evaluation, or one step of planning.
    slow_work: float = 3e9
    #: Rows. The budgets of an exact pass are for so many, and grow with longer data.
    rows: int = 300
    #: States at once. Past this, an exact solution is tried only when all else has failed.
    exact_states: int = 25_000
    #: Reactions of one particle in one cell. Past this, single steps are slow enough to leap.
    single_reactions: float = 1e5
    #: The share of a species that turns over in a leap. Shorter leaps are no faster than steps.
    shortest_leap: float = 0.02
    #: Work allowed to CMP's FFSP for each reaction of a particle. One more kept species about
    #: halves the variance, and at this figure the FFSP takes twice as long as the particles.
    kept_work: float = 50.0
    #: Kept states times the rows of a record. The memory of CMP's tables follows this.
    table_entries: float = 2e6
    #: Particles. Fewer leave CMP's tables with gaps, and say little about the noise of more.
    fewest_particles: int = 200
    #: Particles. Past this, another method is nearly always the better remedy.
    most_particles: int = 50_000
    #: Runs behind a measured noise. With 20, three times that noise is passed once in 140 times.
    runs: int = 20
    #: Cells in which a bias is measured. That of the others is inferred from them.
    checked_cells: int = 8
    #: Log-likelihood. A run that died counts as lying this far below the best of its fellows.
    dead_run: float = 6.0
    #: Log-likelihood. The noise, and the bias, that a single evaluation aims at.
    target_error: float = 0.3
    #: Log-likelihood. The noise that suits pseudo-marginal Metropolis, less a margin.
    chain_noise: float = 0.8
    #: Log-likelihood. A noise past this has a heavy lower tail, so it earns a warning.
    large_noise: float = 1.5
    #: Log-likelihood. A bias past this can change a conclusion, so it earns a warning.
    large_bias: float = 0.5
    #: Standard errors. A bias within so many may be the noise of its own measurement.
    standard_errors: float = 3.0
    #: Log-likelihood. Truncation below this is rounding to any user, whatever `tol` asks.
    truncation: float = 1e-6
    #: Log-likelihood. Truncation below this is lost in the noise of particles.
    truncation_beside_noise: float = 1e-2


BUDGETS = Budgets()

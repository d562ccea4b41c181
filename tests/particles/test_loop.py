"""The loop takes any proposal whose weights are right."""

import math

import numba
import numpy as np
import pytest
from scipy import stats

import pymc_srn as srn
from pymc_srn.compiled.jit import subroutine
from pymc_srn.compiled.random import exponential
from pymc_srn.compiled.spans import at
from pymc_srn.particles.filter import ParticleFilter
from pymc_srn.particles.loop import filter_cell
from pymc_srn.simulation.firing import fire
from tests.support.posed import Posed

TILT = 10.0


@subroutine
def hurried(job, progress, duration):
    """Fire a network's one reaction of constant rate faster than it runs."""
    particles, fired = job.particles, 0.0
    counter = np.uint64(particles.seed[0])
    for p in range(particles.size):
        row, births = at(particles.rows, p * particles.width), 0
        rate = row[job.mechanism.total]
        time, counter = exponential(counter)
        while time < TILT * rate * duration:
            fire(job.mechanism, job.setting, row, 0)
            wait, counter = exponential(counter)
            time, births = time + wait, births + 1
        particles.gains[p] = math.exp((TILT - 1) * rate * duration) / TILT**births
        fired += births
    particles.seed[0] = counter
    return 0.0, fired


def test_a_proposal_towards_the_data_reaches_what_blind_particles_miss(monkeypatch):
    posed = Posed(srn.Network("-> A @ 0.5"), srn.Snapshots([1.0], {"A": [8]}), particles=4000)
    assert posed.loglik(posed.particles()) == -np.inf
    kernel = numba.njit(lambda job: filter_cell(job, hurried))
    monkeypatch.setattr(ParticleFilter, "kernel", staticmethod(kernel))
    assert posed.loglik(posed.particles()) == pytest.approx(stats.poisson.logpmf(8, 0.5), abs=0.25)

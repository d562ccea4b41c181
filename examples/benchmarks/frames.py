"""Films of single molecules: 100 traces of 800 frames, in two colours, with three states."""

import numpy as np
import pymc as pm
from common import race, report

import pymc_srn as srn

NETWORK = srn.Network(
    "A <-> B @ ab, ba \n B <-> C @ bc, cb \n A <-> C @ ac, ca",
    initial=[(1 / 3, {state: 1}) for state in "ABC"],
)
TIMES, LEVELS, TRACES = np.arange(1, 801), np.array([0.1, 0.5, 0.9]), 100


def simulated():
    """Return the acceptor's and the donor's light (trace, frame), as means of ten instants."""
    rng, rates = np.random.default_rng(1), dict.fromkeys(NETWORK.parameters, 0.03)
    instants = (np.arange(10 * len(TIMES)) + 0.5) / 10
    states = srn.simulate_counts(NETWORK, instants, rates=rates, draws=TRACES, rng=rng)
    level = sum(x * states[name].values for x, name in zip(LEVELS, "ABC", strict=True))
    mean = level.reshape(TRACES, -1, 10).mean(axis=2)
    return rng.normal(mean, 0.1), rng.normal(1 - mean, 0.1)


def gradient(colours, exposure, by_trace=False):
    """Return a call of the log density and its gradient, by the rates, the levels and the noise."""
    with pm.Model() as model:
        rates = {name: pm.LogNormal(name, np.log(0.03)) for name in NETWORK.parameters}
        levels = pm.Normal("levels", LEVELS, shape=(TRACES if by_trace else 1, 3))
        sd = pm.LogNormal("sd", np.log(0.1), 0.1)

        def share(A, B, C, trace):
            return levels[trace, 0] * A + levels[trace, 1] * B + levels[trace, 2] * C

        noise = {
            "red": lambda A, B, C, trace: pm.Normal.dist(share(A, B, C, trace), sd),
            "green": lambda A, B, C, trace: pm.Normal.dist(1 - share(A, B, C, trace), sd),
        }
        traces = [
            srn.Snapshots(
                TIMES,
                {"red": red, "green": green},
                noise=noise,
                covariates={"trace": trace * by_trace},
                exposure=exposure,
            )
            for trace, (red, green) in enumerate(zip(*colours, strict=True))
        ]
        srn.ReactionProcess("y", NETWORK, rates=rates, observed=traces, threads=1)
    function = model.compile_fn([model.logp(), model.dlogp()], inputs=model.value_vars)
    point = model.initial_point()
    point["levels"] += np.random.default_rng(1).normal(0, 0.01, point["levels"].shape)
    return lambda: function(point)


def main():
    from hmmlearn.hmm import GaussianHMM

    colours = simulated()
    frames, lengths = np.stack(colours, axis=2).reshape(-1, 2), [len(TIMES)] * TRACES
    peer = GaussianHMM(3, n_iter=1, random_state=1).fit(frames, lengths)
    peer.init_params = ""
    plain, exposed, by_trace, step = race(
        gradient(colours, None),
        gradient(colours, 1),
        gradient(colours, 1, by_trace=True),
        lambda: peer.fit(frames, lengths),
    )
    report("logp + gradient, 80,000 frames", plain, step, "An EM step of hmmlearn")
    report("The same with an exposure", exposed, plain, "Without", faster=False)
    report("With levels for each trace too", by_trace, exposed, "Shared levels", faster=False)

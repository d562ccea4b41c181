"""Every kind of variable, in every place that takes one, far from the model's first point.

A study is a function of ``get(name, dims)``, which gives either a variable or its value. Over the
seeds, each name meets each kind.
"""

import numpy as np
import pymc as pm
import pymc.dims as pmd
import pytensor.tensor as pt
import pytest
import xarray as xr
from pytensor.graph import Variable
from scipy import stats

import pymc_srn as srn
from tests.support.engine import slope
from tests.support.helpers import PYTHON

CELLS = ["a", "b", "c"]
COORDS = {"shuffled": ["c", "a", "b"], "epoch": range(4), "batch": range(2)}
KINDS = "plain", "dims", "dims.values", "data", "dims data", "deterministic", "dims deterministic"
FIRST = 0.5


def variable(kind, name, dims):
    """A variable between 0 and 1, whose value is set under this name."""
    shape, raw = [len(COORDS[dim]) for dim in dims], {"default_transform": None, "dims": dims}
    if "data" in kind:
        return (pmd if "dims" in kind else pm).Data(name, np.full(shape, FIRST), dims=dims)
    family = pmd if "dims" in kind else pm
    found = family.Beta(name, 3, 3, **raw)
    if "deterministic" in kind:
        return family.Deterministic(f"{name}_again", (found**2) ** 0.5, dims=dims)
    return found.values if kind == "dims.values" else found


def plain(value):
    """What PyMC's plain distributions ask of a variable of pymc.dims."""
    return value.values if hasattr(getattr(value, "type", None), "dims") else value


def by_cell(value):
    """Variables are matched to the cells by their coordinates, and so are numbers in a dict."""
    if isinstance(value, Variable):
        return value
    if np.ndim(value) == 2:
        return [by_cell(row) for row in value]
    return dict(zip(COORDS["shuffled"], value, strict=True))


NOISES = [
    lambda n, p: pm.NegativeBinomial.dist(mu=p * n + 0.1, alpha=3 * p),
    lambda n, p: pm.Censored.dist(pm.Poisson.dist(2 * p * n + 0.1), lower=None, upper=2),
    lambda n, p: pm.ZeroInflatedPoisson.dist(p, n + 0.5),
    lambda n, p: pm.Truncated.dist(pm.Poisson.dist(p * n + 0.1), upper=5),
]


def counts(get, rng):
    """Two species in a random chain, read through noise."""
    feed = rng.choice(["A -> B", "A -> A + B", "2 A -> B"])
    net = srn.Network(f"-> A @ 2 * birth \n {feed} @ feed \n A -> @ 1 + loss \n B -> @ 2 + decay")
    times = np.sort(rng.uniform(0.1, 1.5, (3, 3)), axis=0)
    if rng.random() < 0.5:
        birth = srn.Schedule([0, *times], by_cell(get("birth", "epoch", "shuffled")))
    else:
        birth = srn.Schedule([0, *times[:, 0]], get("birth", "epoch"), interpolation="linear")
    decay = get("decay")
    rates = {
        "birth": birth,
        "feed": by_cell(get("feed", "shuffled")),
        "loss": get("loss"),
        "decay": srn.Schedule([0, 0.4, 0.9], [decay, 0.3, decay]),
    }
    mean, weight = plain(get("mean", "shuffled")), get("weight")
    if isinstance(mean, Variable):
        law = pm.Poisson.dist(2 * mean)
    else:
        law = stats.poisson([by_cell(2 * mean)[cell] for cell in CELLS])
    initial = [(weight, {"A": law, "B": 0}), (1 - weight, {"A": 1, "B": 2})]

    family, share, sd = NOISES[rng.integers(len(NOISES))], get("share"), get("sd", "batch")
    noise = {
        "A": lambda n: family(n, plain(share)),
        "B": lambda n, batch: pm.Normal.dist(n, 0.3 + pt.as_tensor(plain(sd))[batch]),
    }

    def record():
        readings = {"A": rng.integers(0, 3, 2), "B": rng.normal(1, 1, 2)}
        return srn.Snapshots([0.7, 1.6], readings, noise=noise, covariates={"batch": [1, 0]})

    return net, {cell: record() for cell in CELLS}, rates, initial


def states(get, rng):
    """A misclassified panel, whose start has probabilities."""
    net = srn.Network("Well <-> Ill @ falls, 0.3 \n Ill -> Worse @ 0.4")
    errors = {"Well": {"Ill": get("alarm")}, "Ill": {"Well": get("missed") / 2, "Worse": 0.1}}
    seen = rng.choice(["Well", "Ill", "Well|Ill"], 9)
    options = {"cell": np.repeat(CELLS, 3), "misclassification": errors, "t_start": 0}
    patients = srn.Snapshots.from_states(np.tile([0, 1, 2.5], 3), seen, **options)
    well = get("well")
    return net, patients, {"falls": get("falls")}, [(well, {"Well": 1}), (1 - well, {"Ill": 1})]


def build(study, seed):
    kinds, shapes = {}, {}

    def get(name, *dims):
        kinds[name] = KINDS[(seed + len(kinds)) % len(KINDS)]
        shapes[name] = [len(COORDS[dim]) for dim in dims]
        return variable(kinds[name], name, dims)

    with pm.Model(coords=COORDS) as model:
        net, observed, rates, initial = study(get, np.random.default_rng(seed))
        srn.ReactionProcess("y", net, rates=rates, initial=initial, observed=observed, threads=1)
    return model, kinds, shapes


def loglik(study, seed, values):
    net, observed, rates, initial = study(
        lambda name, *_: values[name], np.random.default_rng(seed)
    )
    return srn.loglik(net, observed, rates, initial=initial, threads=1).sum()


def far_point(shapes, rng):
    """Values near 0 or 1."""
    return {
        name: np.abs(rng.integers(0, 2, shape) - rng.uniform(0.02, 0.15, shape))[()]
        for name, shape in shapes.items()
    }


@pytest.mark.parametrize("study", [counts, states])
@pytest.mark.parametrize(
    ("seed", "mode"),
    [
        *((seed, PYTHON) for seed in range(len(KINDS))),
        *(pytest.param(seed, None, marks=pytest.mark.slow) for seed in (7, 10)),
    ],
)
def test_the_compiled_logp_and_gradient_are_those_of_loglik(study, seed, mode):
    model, kinds, shapes = build(study, seed)
    free = [value.name for value in model.value_vars]
    density = model.logp(model["y"])
    outputs = [density, *pt.grad(density, model.value_vars)]
    function = model.compile_fn(outputs, inputs=model.value_vars, mode=mode)

    rng = np.random.default_rng(seed)
    values = far_point(shapes, rng)
    pm.set_data({name: values[name] for name in kinds if name not in free}, model=model)
    found, *gradient = function({name: np.asarray(values[name]) for name in free})
    assert found == pytest.approx(loglik(study, seed, values), abs=1e-6)

    steps = {name: rng.normal(size=shapes[name]) for name in free}

    def moved(h):
        return loglik(study, seed, values | {name: values[name] + h * steps[name] for name in free})

    along = sum((by * steps[name]).sum() for name, by in zip(free, gradient, strict=True))
    assert along == pytest.approx(slope(moved), rel=1e-4, abs=1e-4)


@pytest.mark.parametrize("seed", [1, pytest.param(4, marks=pytest.mark.slow)])
def test_hidden_states_and_predictive_draws_follow_the_posterior(seed):
    model, kinds, shapes = build(counts, seed)
    values = far_point(shapes, np.random.default_rng(seed))
    free = [rv.name for rv in model.free_RVs]
    pm.set_data({name: values[name] for name in kinds if name not in free}, model=model)
    draws = {
        name: (("chain", "draw", *model.named_vars_to_dims.get(name, ())), [[values[name]]])
        for name in free
    }
    posterior = xr.Dataset(draws, COORDS)
    found = srn.hidden_states(posterior, model=model, times=[1.0], progressbar=False)
    net, observed, rates, initial = counts(
        lambda name, *_: values[name], np.random.default_rng(seed)
    )
    expected = srn.smooth(net, observed, rates, initial=initial, times=[1.0])
    assert found["B_pmf"].values[..., :5] == pytest.approx(expected["B_pmf"][..., :5], abs=1e-6)

    with pm.Model() as fixed:
        srn.ReactionProcess("y", net, rates=rates, initial=initial, observed=observed)
    options = {"random_seed": 1, "progressbar": False, "compile_kwargs": {"mode": PYTHON}}
    posterior = posterior.isel(draw=[0] * 100).assign_coords(draw=range(100))
    ours, theirs = (
        pm.sample_posterior_predictive(posterior, own, **options).posterior_predictive["y"].values
        for own in (model, fixed)
    )
    gaps = ours[0, :, :, 1:, 1:3] - theirs[0, :, :, 1:, 1:3]
    assert (abs(gaps.mean(axis=0)) < 4.5 * gaps.std(axis=0) / len(gaps) ** 0.5 + 1e-9).all()

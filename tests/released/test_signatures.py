"""Calls that a release accepted must still work. Add to ``signatures.txt``, and remove nothing."""

import inspect
import pickle
from functools import reduce
from importlib import import_module
from pathlib import Path

import pytest

import pymc_srn as srn

LINES = Path(__file__).with_name("signatures.txt").read_text().splitlines()
RELEASED = {name: words for name, *words in map(str.split, LINES)}


@pytest.mark.parametrize("name", RELEASED)
def test_released_arguments_keep_their_names_places_and_optionality(name):
    # "*" ends the positional arguments, and "=" follows an optional one.
    signature = inspect.signature(reduce(getattr, name.split("."), srn))
    positional = [word.rstrip("=") for word in RELEASED[name][: RELEASED[name].index("*")]]
    assert list(signature.parameters)[: len(positional)] == positional
    signature.bind_partial(*positional)
    signature.bind(**{word.rstrip("="): None for word in RELEASED[name] if word != "*"})
    signature.bind(**{word: None for word in RELEASED[name] if word.isidentifier()})


def test_every_public_function_is_listed():
    others = {"datasets", "models", "AccuracyWarning", "InputError"}
    public = {*srn.__all__, *(f"models.{name}" for name in srn.models.__all__)}
    public |= {f"datasets.{name}" for name in srn.datasets.__all__}
    assert public - others <= RELEASED.keys()


@pytest.mark.parametrize(
    "path", ["plan.Plan", "plan.BlockPlan", "projected_network.ProjectedNetwork"]
)
def test_classes_are_where_the_reference_names_them(path):
    module, name = f"pymc_srn.filtering.{path}".rsplit(".", 1)
    assert getattr(import_module(module), name).__name__ == name
    assert pickle.loads(f"c{module}\n{name}\n.".encode()).__name__ == name


def test_a_plan_is_where_the_second_release_pickled_it():
    assert pickle.loads(b"cpymc_srn.engine.plan\nPlan\n.").__name__ == "Plan"

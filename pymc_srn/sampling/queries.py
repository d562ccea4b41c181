"""Let a sampler ask for a density's values without knowing who works them out.

A sampler is written as a generator. It yields a `Query`, and is sent the answer. One fit has its
queries answered in turn. Many independent fits have theirs answered together, by the same code.
"""

from collections.abc import Generator
from itertools import count
from typing import Any, NamedTuple, TypeVar

import numpy as np

from pymc_srn.progress import with_progress
from pymc_srn.sampling.density import Density

Result = TypeVar("Result")
_BATCH = 50  # points between two steps of a progress bar


class Query(NamedTuple):
    """Asks for the log density at some points, or for that and its gradient (point, variable)."""

    points: np.ndarray  # (point, variable)
    with_gradient: bool = False


Asking = Generator[Query, Any, Result]


def answered(asking: Asking[Result], density: Density, title: str, show: bool) -> Result:
    """Answer the queries of one fit, and return its result."""
    steps, answer = with_progress(count(), title, None, show), None
    try:
        while True:
            points, with_gradient = asking.send(answer)
            parts = []
            for first in range(0, len(points), _BATCH):
                next(steps)
                parts.append(density.evaluate(points[first : first + _BATCH], with_gradient))
            values, gradients = map(np.concatenate, zip(*parts, strict=True))
            answer = (values, gradients) if with_gradient else values
    except StopIteration as end:
        return end.value
    finally:
        steps.close()

"""Evaluate the surrogate of a projected likelihood and its gradient, in one pass.

`pymc_srn.sampling.calibration.surrogate` gives the formula and fits the coefficients.
"""

import math

import numpy as np

from pymc_srn.compiled.jit import kernel
from pymc_srn.compiled.spans import Floats, Floats2, Floats3, Ints


@kernel
def surrogate_terms(
    candidates: Floats2,
    columns: Ints,
    shares: Floats2,
    unit: Floats2,
    centre: Floats2,
    whitening: Floats3,
    radius: Floats,
    directions: Floats3,
    offsets: Floats2,
    level: Floats2,
    linear: Floats3,
    bent: Floats3,
    hazard: Floats2,
) -> tuple[Floats, Floats2]:
    """Return each cell's log-likelihood, and its slopes (cell, candidate).

    The inputs are some ``columns`` of ``candidates[group]``. The cells of a group get equal parts
    of its log-likelihood, each plus ``shares[cell]`` times 1 and the whitened inputs.
    """
    size, features, outputs = len(columns), offsets.shape[1], level.shape[1]
    cells = len(shares) // len(radius)
    values, slopes = np.empty(len(shares)), np.zeros((len(shares), candidates.shape[1]))
    scratch, layer = np.empty((2, size)), np.empty((3, features))
    for g in range(len(radius)):
        point, bar, bends, active, bends_bar = scratch[0], scratch[1], layer[0], layer[1], layer[2]
        for j in range(size):
            bar[j] = math.asinh(candidates[g, columns[j]] / unit[g, j]) - centre[g, j]
        length = 1e-12
        for i in range(size):
            point[i] = 0.0
            for j in range(size):
                point[i] += whitening[g, i, j] * bar[j]
            length += point[i] * point[i]
        length = math.sqrt(length)
        excess = max(length - radius[g], 0.0)
        value = -excess * excess / 2
        for i in range(size):
            bar[i] = -excess * point[i] / length

        for f in range(features):
            x = offsets[g, f]
            for i in range(size):
                x += directions[g, f, i] * point[i]
            small = math.exp(-abs(x))
            bends[f], bends_bar[f] = max(x, 0.0) + math.log1p(small), 0.0
            active[f] = (1.0 if x > 0.0 else small) / (1.0 + small)
        for k in range(outputs):
            output = level[g, k]
            for i in range(size):
                output += linear[g, k, i] * point[i]
            for f in range(features):
                output += bent[g, k, f] * bends[f]
            weight = -hazard[g, k - 1] * math.expm1(output) if k else 1.0
            value += weight + hazard[g, k - 1] * output if k else output
            for i in range(size):
                bar[i] += weight * linear[g, k, i]
            for f in range(features):
                bends_bar[f] += weight * bent[g, k, f]
        for f in range(features):
            for i in range(size):
                bar[i] += bends_bar[f] * active[f] * directions[g, f, i]

        for cell in range(g * cells, (g + 1) * cells):
            values[cell] = value / cells + shares[cell, 0]
            for i in range(size):
                values[cell] += shares[cell, 1 + i] * point[i]
                weight = bar[i] / cells + shares[cell, 1 + i]
                for j in range(size):
                    slopes[cell, columns[j]] += weight * whitening[g, i, j]
            for j in range(size):
                slopes[cell, columns[j]] /= math.hypot(candidates[g, columns[j]], unit[g, j])
    return values, slopes

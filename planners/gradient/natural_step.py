"""The natural-gradient step (Kakade 2001).

With the gradient ∇ of some weights and their Fisher matrix F, a step δ changes the policy by a
relative entropy of about δᵀ F δ / 2. Of the steps with a given δᵀ F δ, the one that gains most is
along F⁻¹ ∇. Conjugate gradients find that from products with F alone.

Where the weights are many, almost all of an estimated ∇ is noise. The step may then favour a few
*patterns* D, along which the noise averages out. The natural gradient within their span is

    δ_D = D (Dᵀ F D)⁺ Dᵀ ∇,

and the step is along δ_D + w (F⁻¹ ∇ − δ_D), where w ≤ 1 is the weight of all other directions.
"""

import math
from typing import Any

import numpy as np
from scipy.sparse.linalg import cg

from alp_gym.support.arrays import Floats

DAMPING = 1e-2
"""This is added to the diagonal of F, which is singular where an option is never in doubt."""


def natural_parts(
    fisher: Any, gradient: Floats, patterns: Floats | None, iterations: int | None = None
) -> tuple[Floats, Floats]:
    """δ_D and F⁻¹ ∇ − δ_D. The arguments are those of `natural_step`."""
    whole = cg(fisher, gradient, rtol=1e-6, maxiter=iterations)[0]
    within = np.zeros_like(whole)
    if patterns is not None:
        small = patterns.T @ (fisher @ patterns)
        within = patterns @ np.linalg.lstsq(small, gradient @ patterns, rcond=1e-9)[0]
    return within, whole - within


def natural_step(
    fisher: Any,
    gradient: Floats,
    squared_length: float,
    *,
    patterns: Floats | None = None,
    weight: float = 1.0,
    iterations: int | None = None,
) -> Floats:
    """δ, uphill. It is 0 where the gradient is.

    Args:
        fisher: F with its damping, as a matrix or a linear operator.
        gradient, squared_length: ∇, and δᵀ F δ.
        patterns, weight: D, with a column for each pattern, and w.
        iterations: The most conjugate gradients. Stopping early damps the step further.
    """
    within, rest = natural_parts(fisher, gradient, patterns, iterations)
    # The two parts are orthogonal under F, so their squared lengths add.
    found = float((within + weight**2 * rest) @ gradient)
    if not found > 0:
        return np.zeros_like(rest)
    return np.asarray(math.sqrt(squared_length / found) * (within + weight * rest))

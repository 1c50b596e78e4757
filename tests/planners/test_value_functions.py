import numpy as np
import pytest

from planners.values.basis import Basis
from planners.values.function import ValueFunction


@pytest.mark.parametrize("weights", [(1,), (2,), (1, 1), (0.25, -3)])
def test_a_combination_is_the_weighted_sum(weights):
    rng, basis = np.random.default_rng(0), Basis.covering(np.array([9, 9]), 25)
    states = np.indices((10, 10)).reshape(2, -1).T
    functions = [
        ValueFunction(basis, rng.random(basis.size), rng.permutation(states)[:40], rng.random(40))
        for _ in weights
    ]
    terms = list(zip(weights, functions, strict=True))
    expected = sum(weight * function(states) for weight, function in terms)
    assert ValueFunction.combine(terms)(states) == pytest.approx(expected)

"""Both ways to number the states within a step give the rows of the exported model."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from alp_gym import export_model
from alp_gym.events.box import Box
from alp_gym.resolve import as_model
from planners.values import neighbourhood
from tests.obvious import machine, networks


@pytest.mark.parametrize("points_per_pair", [0, 10**6], ids=["hashed", "direct"])
@given(networks(buffers=(0, 1, 3, 5)), st.integers(0, 99))
def test_the_rows_are_those_of_the_exported_model(points_per_pair, network, seed):
    model, table = as_model(network).underlying, export_model(network)
    chosen = np.random.default_rng(seed).permutation(len(table.states))[:5]
    inner = table.states[chosen]
    rows, actions = np.nonzero(model.allowed(inner))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(neighbourhood, "_POINTS_PER_PAIR", points_per_pair)
        graph = neighbourhood.Neighbourhood(model, inner, rows, actions)

    numbers = {tuple(state): number for number, state in enumerate(table.states)}
    columns = [numbers[tuple(state)] for state in graph.states]
    assert columns[: len(inner)] == chosen.tolist()
    assert len(set(columns)) == len(columns)
    expected = table.transitions[chosen[rows] * table.n_actions + actions].toarray()
    assert graph.transitions.toarray() == pytest.approx(expected[:, columns])
    assert graph.transitions.sum(axis=1) == pytest.approx(1)


def test_a_box_needs_a_table_and_few_enough_points():
    line, states = as_model("criss-cross-bm").underlying, np.array([[3, 0, 1]])
    box = Box.around(line, states)
    assert box.shape.tolist() == [5, 2, 3]
    assert np.array_equal(box.numbers(box.points(np.arange(30))), np.arange(30))
    assert Box.around(line, states, 29) is None
    assert Box.around(line, 2000 + states) is None  # its numbers would not fit in 32 bits
    assert Box.around(as_model(machine()), np.array([[3]])) is None

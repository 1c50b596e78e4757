import tracemalloc

import numpy as np
import pytest

from alp_gym.models import state_index
from alp_gym.models.state_index import StateIndex


@pytest.mark.parametrize("widened", [1, 100, 2**20])
@pytest.mark.parametrize("dtype", [np.int8, np.int32, np.int64])
def test_states_are_numbered_as_a_dictionary_would(dtype, widened, monkeypatch):
    monkeypatch.setattr(state_index, "_WIDENED", widened)
    added, asked = np.random.default_rng(0).integers(-6, 7, (2, 2000, 3)).astype(dtype)
    known = {}
    expected = [known.setdefault(tuple(state), len(known)) for state in added.tolist()]
    index = StateIndex(3)
    assert index.add(added).tolist() == expected
    assert index.find(asked).tolist() == [known.get(tuple(state), -1) for state in asked.tolist()]
    assert list(map(tuple, index.states.tolist())) == list(known)


@pytest.mark.parametrize("method", ["add", "find"])
def test_narrow_states_are_not_widened_all_at_once(method):
    states, number = np.zeros((200_000, 60), np.int8), getattr(StateIndex(60), method)
    number(states[:1])  # compiles the kernel
    tracemalloc.start()
    try:
        number(states)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 2 * states.nbytes

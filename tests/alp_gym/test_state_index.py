import numpy as np
import pytest

from alp_gym.models.state_index import StateIndex


@pytest.mark.parametrize("dtype", [np.int8, np.int32, np.int64])
def test_states_are_numbered_as_a_dictionary_would(dtype):
    added, asked = np.random.default_rng(0).integers(-6, 7, (2, 2000, 3)).astype(dtype)
    known = {}
    expected = [known.setdefault(tuple(state), len(known)) for state in added.tolist()]
    index = StateIndex(3)
    assert index.add(added).tolist() == expected
    assert index.find(asked).tolist() == [known.get(tuple(state), -1) for state in asked.tolist()]
    assert list(map(tuple, index.states.tolist())) == list(known)

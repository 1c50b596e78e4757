"""A model's successors as the rows of a sparse matrix."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from alp_gym.support.arrays import Floats, Ints


def sparse_rows(columns: Ints, values: Floats, width: int) -> sparse.csr_array:
    """CSR from padded lists `(n, k)`. Zeros are left out; repeated columns stay apart."""
    real = values != 0
    pointers = np.concatenate([[0], real.sum(axis=1).cumsum()]).astype(np.int32)
    indices = columns[real].astype(np.int32 if width < 2**31 else np.int64, copy=False)
    return sparse.csr_array((values[real], indices, pointers), (len(columns), width))


def stack_rows(blocks: Sequence[sparse.csr_array], width: int) -> sparse.csr_array:
    """Blocks of rows as one matrix, widened to `width` columns."""
    parts = [sparse.csr_array((b.data, b.indices, b.indptr), (b.shape[0], width)) for b in blocks]
    return sparse.vstack(parts, format="csr")


def mixing_matrix(rows: Ints, weights: Floats, n_rows: int) -> sparse.csr_array:
    """The matrix that sums pairs, with these weights, into the states that sorted `rows` names."""
    pointers = np.searchsorted(rows, np.arange(n_rows + 1)).astype(np.int32)
    columns = np.arange(len(rows), dtype=np.int32)
    return sparse.csr_array((weights, columns, pointers), (n_rows, len(rows)))

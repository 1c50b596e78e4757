"""An explicit model in the layouts of other tools. They maximise, so rewards are minus losses."""

from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from alp_gym.models.protocol import start_of
from alp_gym.support import checks, storage
from alp_gym.support.arrays import Floats, chunks

if TYPE_CHECKING:
    from alp_gym.models.tabular import TabularModel

DIALECTS = ("prism", "storm")
ENDINGS = (".tra", ".lab", ".trew")


def to_mdptoolbox(table: "TabularModel") -> tuple[list[Any], Floats]:
    """See `TabularModel.to_mdptoolbox`."""
    rows = np.repeat(table.first_row[:-1, None], table.n_actions, axis=1)
    rows[table.pair_state, table.pair_action] = np.arange(len(table.pair_state))
    matrices = [sparse.csr_matrix(table.transitions[column]) for column in rows.T]
    return matrices, -np.asarray(table.loss)[rows]


def _lines(table: "TabularModel", losses: bool) -> Iterator[bytes]:
    """`state choice successor value`, where choices count a state's rows from 0."""
    for part in chunks(len(table.pair_state), 2**15):
        block = table.transitions[part].sorted_indices().tocoo()
        rows = block.row + part.start
        states = table.pair_state[rows]
        values = np.asarray(table.loss)[rows] if losses else block.data
        columns = states, rows - table.first_row[states], block.col, values
        yield "".join(map("{} {} {} {!r}\n".format, *(c.tolist() for c in columns))).encode()


def save_explicit(table: "TabularModel", prefix: storage.PathLike, dialect: str) -> None:
    """See `TabularModel.save_explicit`."""
    start, (pairs, states) = table.columns(start_of(table))[0], table.transitions.shape
    if checks.one_of("dialect", dialect, DIALECTS) == "prism":
        sizes = f"{states} {pairs} {table.transitions.nnz}\n"
        heads = sizes, f'0="init" 1="deadlock"\n{start}: 0\n', sizes
    else:
        heads = "mdp\n", f"#DECLARATION\ninit\n#END\n{start} init\n", ""
    with ExitStack() as stack:
        files = [stack.enter_context(storage.atomic_write(f"{Path(prefix)}{e}")) for e in ENDINGS]
        for file, head in zip(files, heads, strict=True):
            file.write(head.encode())
        files[0].writelines(_lines(table, losses=False))
        files[2].writelines(_lines(table, losses=True))

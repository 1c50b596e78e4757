"""The tuning constants of empirical iteration, each with its reason.

None depends on the unit of cost.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class EmpiricalConstants:
    """The constants of this folder."""

    rounds: int = 16
    most_actions: int = 2_000
    """Each action is a call of the model, so that all can meet the same random numbers."""
    most_pairs: int = 250_000
    first_reach: int = 64
    """The method is preferred if so many pairs hold all the states within so many steps of the
    start. With more, each would get too few draws."""
    room: int = 2
    further_reach: int = 16
    least_leak: float = 1e-7
    """The table may later grow to so many times those pairs. It grows by so many steps in each
    round in which the policy leaves it in this share of its steps."""
    first_draws: tuple[int, int] = (4, 256)
    layer_draws: int = 2**14
    """A new pair gets this range of draws: more where few are new, since the search ends when those
    find no further state."""
    round_draws: int = 2**21
    pair_draws: int = 2**12
    """A round takes the first number of draws, or on a small table the second for each pair."""
    batch: int = 2**16
    """The draws of one call of the model."""
    even_share: float = 0.2
    """This share of the draws is spread evenly, since a better policy may keep to other states."""
    exploration: float = 0.02
    """The share of uniform choices in the occupancy by which the other draws are spread."""
    improvements: int = 24
    work: float = 4e8
    least_work: float = 2e4
    """A round takes so many steps of modified policy iteration. Their sweeps together take so many
    multiplications, of which a sweep counts for at least the last number."""
    laziness: float = 0.1
    """A sweep keeps this share of the old values, so that a periodic chain converges too."""
    haste: float = 1e-7
    """A total is discounted by this much in each step. Otherwise to wait for ever at no loss would
    tie with the best way to a gain."""


EMPIRICAL = EmpiricalConstants()

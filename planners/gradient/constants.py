"""The tuning constants of the policy gradient, each with its reason.

None depends on the unit of cost or of time.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class NaturalGradientConstants:
    """Those of its estimate, and of the natural gradient of `DualALP`."""

    max_variables: int = 64
    """Beyond this, the dense matrices of the values and of the step take too long to solve."""
    rounds: int = 60
    """The default number of rounds. By then the steps are a seventeenth of their first entropy."""
    blocks: int = 4
    """The blocks of 32 runs. With a power of 2, sums are the same however the runs are split."""
    warm_up_steps: int = 2**16
    """The runs take these steps first, so that the first round does not see the start state."""
    first_events: int = 8192
    """The events of each run in the first round, in which the gradient is large and easy to see."""
    growth_rounds: int = 20
    """Runs grow by their first length in so many rounds, because the gradient shrinks."""
    most_growth: int = 8
    """No round is longer than this many first rounds, so that a time budget can be kept."""
    rounds_without_step: int = 2
    """The first rounds only fit the values, without which the gradient is mostly noise."""
    entropy: float = 0.02
    """ε at first, for each decision. The gradient holds only near the policy that was sampled."""
    entropy_rounds: int = 15
    """ε has halved after so many rounds, and goes on falling, so that the noise averages out."""
    steepest_logit: float = 0.07
    """The most that a unit of a typical variable adds to a logit, so that every option is tried."""
    idling_handicap: float = 3.0
    """Each option begins at least this far above idling in logit, because idling seldom helps."""
    first_horizon: float = 0.3
    horizon: float = 1.5
    """Residuals count for this many mean sojourn times. Later ones add more noise than signal."""
    first_weight: float = 0.15
    """w at first. Early gains lie along the patterns, and the other directions are mostly noise."""
    maturing_options: int = 30
    """With so many options, the horizon reaches its last value and w reaches 1 in `rounds`. With
    fewer it is sooner: the early rounds have the longest steps, and should not be spent on bias."""
    retention: float = 0.8
    """The weight of the earlier rounds' LSTD equations. One round's sample is too small."""
    first_ridge: float = 1e-4
    ridge: float = 1e-6
    """The first keeps the values from fitting a short round's noise, which would add to that of ∇.
    It also biases them, and so it falls to the second as the method matures."""
    all_pairs_up_to: int = 24
    """With more variables, only neighbours and workloads are paired, to keep the basis small."""


GRADIENT = NaturalGradientConstants()

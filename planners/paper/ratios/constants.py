"""The tuning constants of the program in ratios, each with its reason.

None depends on the unit of cost or of time.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class RatioConstants:
    """The constants of this folder."""

    most_alternatives: int = 1_000
    most_weights: int = 6_000
    entries: int = 2**24
    """These keep a decision's Fisher matrix, and its marks in a sample, to a few hundred MB."""
    levels: int = 256
    """A policy's tables have at most so many levels of a variable. That fixes its size."""
    knots: tuple[float, ...] = (0.0, 0.35, 0.7, 0.92, 0.999)
    """Apart from its least value, a variable has knots at these quantiles of its other values."""
    few_inputs: int = 24
    """A model with so few variables that it would have fewer inputs gets more knots."""
    sharpness: float = 2.0
    """The first logits are a rule's scores, scaled so that their usual gaps are this."""
    softness: float = 0.1
    imitations: int = 8
    """A start that is no rule is imitated by so many Newton steps, with this share of doubt."""
    marks: int = 32
    """The actions of a model in code have logits of their own, or if more, share so many."""
    boost: float = 6.0
    boosted: int = 12
    """A menu has the assignments in which one of so many groups of scores is moved by so much."""
    steps: int = 2**14
    uncompiled_steps: int = 2**8
    """The steps of each run in the first round, and the same where they are not compiled."""
    states: int = 2**13
    ridge: float = 3e-4
    """The states on which values are fitted, and what keeps so few from giving wild values."""
    program_states: int = 2**12
    """The states on which a program's constraints are sampled."""
    forgetting: float = 1e-5
    """The rate in a step at which w forgets a decision. It keeps w's equations regular."""
    pieces: int = 6
    """The natural gradient is cut into at most so many directions, by its options."""
    damping: float = 0.002
    """The squares of the logits' weights count so much in the length of θ. Otherwise a step could
    move them without limit where the base is nearly certain."""
    first_reach: float = 1.0
    """The root mean square of r − 1 at the edge of the first program's region."""
    boldness: float = 3.0
    """A setback is taken back, so negative mass may be cheaper than with fixed features."""
    halving_rounds: int = 25
    """The region has halved after so many rounds, so that the noise averages out."""
    setback: float = 0.002
    recovery: float = 1.15
    """A round that clearly raises the loss by more than this share is taken back, and the region is
    halved. Each round that is kept gives this factor back."""
    rounds: int = 64
    """The default limit on the rounds of all starts."""
    window: int = 5
    outlook: int = 15
    """A start's pace is that of its last so many rounds, and its outlook keeps it for so many."""
    quiet_rounds: int = 3
    least_promise: float = 0.002
    """A start ends when so many programs in a row promise less than this share of the loss."""
    finalists: int = 5
    """Rounds hover about the bounds, so under constraints so many earlier ones are validated
    too."""


RATIOS = RatioConstants()

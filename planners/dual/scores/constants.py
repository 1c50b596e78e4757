"""The tuning constants of the actor and its critics, each with its reason.

None depends on the unit of cost or of time.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class ActorConstants:
    """The constants of `actor_critic` and `actor`."""

    longest_sojourn: int = 2**15
    """Where a job stays for more steps, the evolution strategy works alone."""
    knots: tuple[float, ...] = (0.002, 0.3, 0.7, 0.93, 0.998)
    """The quantiles of each variable at which the actor's hats have their knots."""
    time_knots: int = 32
    """The knots of the time, which are spread evenly."""
    levels: int = 1024
    """The learned terms are tables over at most so many values of a variable."""
    iterations: int = 40
    """Those of the actor's regression. Stopping early also damps it."""
    bounded_step: float = 0.7
    """The longest step under constraints, whose prices must keep up with the policy."""
    recency: float = 6.0
    """The running mean of the actors reaches back over about 1 / this of the rounds so far."""
    least_price: float = 0.02
    """A price is within this factor of the loss divided by the bound."""
    tight: float = 0.15
    """A first price is that quotient, and falls by a factor of e for each such share of slack."""
    price_pace: float = 4.0
    """At first, a bound that is passed by 1% raises its price by half as many percent."""
    setback: float = 0.02
    """An actor that passes a bound by this share goes halfway back to the last that kept them."""
    caution: float = 0.02
    """Prices aim this share inside a bound, so that the last steps' noise leaves it met."""


@dataclass(frozen=True)
class CriticConstants:
    """The constants of `critic`."""

    damping: float = 1e-5
    """This keeps the LSTD equations regular."""
    retention: float = 0.5
    """The weight of the earlier rounds' LSTD equations. One round's sample is too small."""
    noise: tuple[float, ...] = (0.5, 1.0, 2.0)
    """The standard deviations of the noise on the scores, whose usual gaps are near 1."""
    step: float = 0.5
    """The length of the first step, in units of the noise. The values hold only near the actor."""
    tolerance: float = 0.5
    """A challenger is refused if it is worse by this share of the paired interval's half-width."""
    shrinkage: float = 0.5
    growth: float = 1.3
    decay: float = 0.95
    """The next step's length after a refusal, after a clear gain, and otherwise, as factors."""


@dataclass(frozen=True)
class PairedRunsConstants:
    """The constants of `paired_runs`."""

    jobs: int = 4
    work: int = 2**20
    """A round has so many jobs, and each follows pairs for about so many steps."""
    overhead: int = 4
    """A step of a walk counts as so many of those, and to begin a pair as four such steps."""
    memories: float = 8.0
    longest_pair: int = 2**14
    """A pair that has not met is stopped after so many times the network's memory, or so many
    steps. With longer pairs, a round would learn too little for its steps."""
    noise: tuple[float, ...] = (0.5, 1.0, 2.0, 4.0)
    """The standard deviations of the noise on the scores. The last can overturn a firm choice."""
    step: float = 2.0
    """The length of a first step that is wholly reliable, in units of the noise."""
    damping: float = 0.5
    """The gaps are noisy, so directions that few of them bear on must stay nearly still."""


ACTOR = ActorConstants()
CRITIC = CriticConstants()
PAIRS = PairedRunsConstants()

"""The tuning constants of the methods for scores, each with its reason.

None depends on the unit of cost or of time.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class NaturalGradientConstants:
    """The constants of `natural_gradient`, `gradient_step` and `gradient_values`."""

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


@dataclass(frozen=True)
class ActorConstants:
    """The constants of `actor_critic` and `actor`."""

    longest_sojourn: int = 2**15
    """Where a job stays for more steps, the evolution strategy works alone."""
    handicap: float = 2.0
    """Where a rule says "always" or "never", the first actor is so far from the other choice."""
    urge: float = 0.05
    """What each job adds to the scores of all options that compete for it, if they may idle."""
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

    products: int = 500
    ridges: int = 200
    """The numbers of test functions of both kinds. A round's work grows with their square."""
    sharpness: float = 2.0
    """A ridge bends over one standard deviation of the sample, divided by this."""
    ridge: float = 1e-5
    """This keeps the LSTD equations regular, since some test functions depend on the others."""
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


GRADIENT = NaturalGradientConstants()
ACTOR = ActorConstants()
CRITIC = CriticConstants()
PAIRS = PairedRunsConstants()

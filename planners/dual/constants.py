"""The tuning constants of the methods of `DualALP`, each with its reason.

Those of the evolution strategy are in `planners.common.tuning`, because other planners use it too.
None depends on the unit of cost or of time.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class PolicyIterationConstants:
    """The constants of `policy_iteration`, `scouts`, `visited_states` and `visited_values`."""

    rounds: int = 24
    """The default number of rounds. The later ones are long, and gain little."""
    constrained_rounds: int = 36
    """The same under constraints, whose prices need further rounds to settle."""
    first_steps: int = 2**20
    """The simulated steps of the first round. Early gains are large, and show in a short run."""
    growth: float = 1.12
    """Each round is longer by up to this factor, because later gains lie in rarer states."""
    most_growth: int = 64
    """No round is longer than this many first rounds, so that a time budget can be kept."""
    uncompiled_steps: tuple[int, int] = (2**15, 2**18)
    """The shortest and the longest round of a simulator that is not compiled, and so is slow."""
    explorations: tuple[float, ...] = (0.25, 0.1, 0.04)
    """A strict rule can miss whole regions of the state space, so the first round mixes in random
    actions, by the largest of these shares that costs no more than `exploration_cost`."""
    exploration_cost: float = 0.12
    """As a share of the loss. Costlier exploration samples states that good policies avoid."""
    step: float = 0.5
    """α, the weight of the newest values. Averaging over rounds damps their noise."""
    temperature: float = 0.05
    """T, as a share of the loss's standard deviation. Actions that nearly tie are all tried."""
    cooling: float = 0.8
    coolest: float = 0.05
    """In a model that is no network, T falls by the first factor in each round after the cautious
    ones, down to the second. Its actions may differ by little, and the values of a blurred policy
    then favour wrong ones."""
    noise_levels: tuple[float, ...] = (0.0, 0.5, 1.0, 2.0)
    noise_chances: tuple[float, ...] = (0.6, 0.25, 0.1, 0.05)
    """Where actions are not listed, the policy takes with these chances the actions that are best
    after so much noise, in units of T. Its odds are then about those of the soft minimum."""
    noise_cost: float = 0.01
    """T is lowered where that noise would cost more than this share of the loss."""
    listed_actions: int = 24
    """With more joint actions, it is quicker to find the best of them without a list."""
    probe_steps: int = 2**21
    least_recurrence: float = 0.96
    """A run of so many steps chooses the method: this one, if so much of its time goes to states
    that recur. With less, its rounds are slow, and its values extrapolate too much."""
    uncompiled_probe_steps: int = 2**16
    """The same run for a model in code, whose rounds are that short."""
    blind_states: int = 50_000
    """A model in code that has no start takes this method only with at most so many states."""
    cautious_rounds: int = 5
    """For so many rounds, the start policy decides outside the visited states. Early values
    extrapolate badly, and can lead runs into a region of high loss that they never leave."""
    extrapolation_margin: float = 0.01
    """A policy that extrapolates must win by this share, since runs can miss such a region."""
    recurring_share: float = 0.75
    """States count as recurring if this share of the time goes to those that two batches visit.
    If they do not recur, a table of the visited states covers too little to be of use."""
    max_transitions: float = 8e6
    """This bounds a round's memory. The least visited states beyond it join the frontier."""
    costly_states: int = 50_000
    """A round on so many states takes about a second, so a fit ends once its gains are small."""
    retention: float = 0.7
    """The share of its weight that a state keeps for a round. One round misses many rare states."""
    forgotten_below: float = 0.02
    """A state is dropped when its weight falls to this share of one visit, to bound the work."""
    scouting: int = 128
    """The steps of each scout. They show how a full queue drains, or that it stays full."""
    scout_weight: float = 0.1
    """A scout's visit counts as this share of a run's, so that its states are soon forgotten."""
    hats: int = 1296
    """The most hat functions. Their dense Gram matrix is factored in every round."""
    ridge: float = 1e-5
    """This keeps the weights of seldom visited hats near 0. It grows after a setback."""
    sweeps: int = 20
    """The Gauss-Seidel sweeps of one pass. Few suffice, as each pass continues from the last."""
    horizon: float = 0.2
    """The λ-returns look ahead for this share of the loss's correlation time. Looking further
    relies less on the hats, but converges more slowly."""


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
    damping: float = 1e-2
    """This is added to the Fisher matrix, which is singular where an option is never in doubt."""
    steepest_logit: float = 0.07
    """The most that a unit of a typical variable adds to a logit, so that every option is tried."""
    idling_handicap: float = 3.0
    """Each option begins at least this far above idling in logit, because idling seldom helps."""
    first_horizon: float = 0.3
    horizon: float = 1.5
    """Residuals count for this many mean sojourn times. Later ones add more noise than signal."""
    first_weight: float = 0.15
    """w at first. Early gains lie along the patterns, and the other directions are mostly noise."""
    maturing_rounds: int = 60
    maturing_options: int = 30
    """In so many rounds the horizon reaches its last value, and w reaches 1. With fewer options it
    takes fewer, since the early rounds have the longest steps and should not be spent on bias."""
    retention: float = 0.8
    """The weight of the earlier rounds' LSTD equations. One round's sample is too small."""
    first_ridge: float = 1e-4
    ridge: float = 1e-6
    """The first keeps the values from fitting a short round's noise, which would add to that of ∇.
    It also biases them, and so it falls to the second as the method matures."""
    all_pairs_up_to: int = 24
    """With more variables, only neighbours and workloads are paired, to keep the basis small."""


@dataclass(frozen=True)
class ActorCriticConstants:
    """The constants of `actor_critic`, `actor` and `critic`."""

    rounds: int = 24
    """The default number of rounds. By then the steps are mostly noise."""
    blocks: int = 2
    """The blocks of 32 runs. Their number is fixed, so that the result is the same on any cores."""
    steps: int = 2**14
    """The steps of each run in a round, for the actor and again for its challenger."""
    longest_sojourn: int = 2**15
    """Where a job stays for more steps, the evolution strategy works alone."""
    uncompiled_steps: int = 2**11
    """The same with a discount, whose simulator is not compiled, and so is slow."""
    samples: int = 128
    """The states of each run that a round looks at. Closer ones say little that is new."""
    path_samples: int = 512
    """The same where drifts come from the runs, and so need states that are closer together."""
    piece: int = 256
    """So many states are valued at once, which keeps their successors in the cache."""
    products: int = 500
    ridges: int = 200
    """The numbers of test functions of both kinds. A round's work grows with their square."""
    sharpness: float = 2.0
    """A ridge bends over one standard deviation of the sample, divided by this."""
    ridge: float = 1e-5
    """This keeps the LSTD equations regular, since some test functions depend on the others."""
    retention: float = 0.5
    """The weight of the earlier rounds' LSTD equations. One round's sample is too small."""
    handicap: float = 2.0
    """Where a rule says "always" or "never", the first actor is so far from the other choice."""
    noise_levels: tuple[float, ...] = (0.5, 1.0, 2.0)
    """The standard deviations of the noise on the scores, whose usual gaps are near 1."""
    knots: tuple[float, ...] = (0.002, 0.3, 0.7, 0.93, 0.998)
    """The quantiles of each variable at which the actor's hats have their knots."""
    levels: int = 1024
    """The learned terms are tables over at most so many values of a variable."""
    damping: float = 1e-2
    """This is added to the variances in the actor's regression, since rare inputs fit noise."""
    iterations: int = 40
    """Those of that regression. Stopping early also damps it."""
    step: float = 0.5
    """The length of the first step, in units of the noise."""
    tolerance: float = 0.5
    """A challenger is refused if it is worse by this share of the paired interval's half-width."""
    shrinkage: float = 0.5
    growth: float = 1.3
    decay: float = 0.95
    """The next step's length after a refusal, after a clear gain, and otherwise, as factors."""


@dataclass(frozen=True)
class NeuralIterationConstants:
    """The constants of `neural_iteration`, `twin_paths`, `neural_fits` and `learner`."""

    most_actions: int = 2_000
    most_inputs: int = 1_000
    """Every simulated step values every action, and the first layer's Gram matrix is factored."""
    rounds: int = 24
    listing_rounds: int = 16
    """The default number of rounds. Listing successors takes longer than a draw, and says more."""
    updates: int = 12
    """The updates of a round."""
    blocks: int = 4
    runs: int = 256
    """An update has so many blocks of so many runs. They are fixed, so that the result is the same
    on any cores."""
    path_steps: int = 16
    """The steps of two twins. By then they have mostly met again, and say nothing new."""
    draws: int = 4
    """The next states that are drawn from a list of successors. Their mean has far less noise."""
    first_life: int = 16
    """A run begins again after about so many updates, times one more than the rounds so far. Early
    policies may lead it far astray."""
    guidance: float = 0.4
    """The start policy takes this share of the steps, to the power of the rounds so far. An actor
    that leads too early takes extreme actions only, and the critic then learns of no others."""
    start_exploration: float = 0.3
    """The share of those steps in which a uniform choice replaces a start that the user gave."""
    exploration: float = 0.1
    most_exploration: float = 0.5
    """Drawing from the soft minimum may cost the first share of the loss's standard deviation,
    divided by one more than the rounds so far; and the second share of a uniform choice's cost."""
    horizon: float = 0.2
    least_horizon: float = 2.5
    """The returns look ahead for this share of the critic's correlation time, and at least for so
    many steps. Longer ones have more noise, and shorter ones spread what they learn more slowly."""
    least_common_weight: float = 0.02
    """The least weight of what two twins' errors share, which alone relates distant states."""
    tried: int = 1024
    tried_actions: int = 4
    """The states of a block in which to look ahead, and the actions that are tried in each."""
    trial_heat: float = 2.0
    uniform_trials: float = 0.05
    """Actions are tried as by the policy at this multiple of T, and with this share uniformly."""
    units_per_input: int = 2
    widths: tuple[int, int] = (64, 256)
    """The units of a hidden layer for each coordinate, and the fewest and the most."""
    least_spread: float = 0.3
    """This is added to each coordinate's standard deviation, so that a rare value is no outlier."""
    adaptation: float = 0.1
    """The weight of an update's sample in the running scales of the inputs and the outputs."""
    actor_range: float = 3.0
    """The actor's unit, in standard deviations of the values tried. Others lie further out."""
    critic_batch: int = 1024
    actor_batch: int = 256
    """The states of one step of each network."""
    rate: float = 5e-3
    rate_rounds: int = 4
    """The learning rate at first, and the rounds after which it has halved."""
    least_size: float = 1 / 8
    """Setbacks never cut the rate by more than this."""
    first_moment: float = 0.1
    second_moment: float = 0.02
    """The weights of the latest gradient in Adam's two running means."""
    rotation_steps: int = 40
    widest_rotation: int = 256
    """Eigenvectors are renewed after so many steps. A wider layer's outputs are not rotated."""
    averaging: int = 8
    """The mean of the actor's weights rests on about the last eighth of the updates."""
    pricing_states: int = 256
    """The states in which the prices and the temperature are tried."""
    pricing_rounds: int = 12
    """Before this round, prices are set for a temperature that is as low as it will be then."""
    price_step: float = 0.5
    """An update may change a price by this share, divided by one more than the rounds so far."""
    price_factors: tuple[float, ...] = (0.9, 0.97, 1.03, 1.1, 1.3, 2.0)
    """The last policy is also validated at these multiples of each price, and of all."""
    judging_runs: int = 64
    judging_steps: int = 2**17
    """The runs and the steps that judge a round. They need only show a setback."""
    validation_runs: int = 128
    validation_steps: int = 2**16
    """The runs of the validation, and its steps for each round taken."""
    earlier_margin: float = 1e-3
    """An earlier round's policy must beat the last one by this share."""


CRITIC = ActorCriticConstants()
NEURAL = NeuralIterationConstants()
ITERATION = PolicyIterationConstants()
GRADIENT = NaturalGradientConstants()

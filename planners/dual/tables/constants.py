"""The tuning constants of policy iteration, each with its reason.

None depends on the unit of cost or of time.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class PolicyIterationConstants:
    """The constants of `iteration`, `scouts`, `visited_states` and `visited_values`."""

    constrained_rounds: int = 36
    """The default number of rounds under constraints, whose prices need time to settle."""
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


ITERATION = PolicyIterationConstants()


@dataclass(frozen=True)
class EnvelopeConstants:
    """The constants of `in_time`."""

    rounds: int = 6
    """The default number of rounds. By then the envelope has grown as far as it can afford."""
    samples: int = 2048
    """The states of each run that a round looks at."""
    least_cover: float = 0.9
    """The share of the start's time that the states of other runs must cover. Layers add more."""
    work: float = 2e9
    """The most transitions times ticks in one pass through the time, which is some ten seconds."""
    most_entries: float = 1e7
    most_rows: float = 2e6
    """The most transitions of all kinds of slot, and states of all slots. These bound the
    memory."""
    first: int = 4096
    growth: int = 2
    layers: int = 24
    """An envelope may have so many states at first, and grows by at most this factor and so many
    layers in a round. Values are found on a small one first, and give the next a good start."""
    ticks: int = 2048
    tolerance: float = 1e-3
    """A round takes cycles for so many ticks, or until their rises differ by this share."""
    fitted: int = 8192
    """The most states to which the quadratic is fitted."""
    margin: float = 0.003
    """The share by which an earlier policy must simulate better than the last, to be returned."""


ENVELOPE = EnvelopeConstants()

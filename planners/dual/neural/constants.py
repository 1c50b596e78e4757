"""The tuning constants of neural iteration, each with its reason.

None depends on the unit of cost or of time.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class NeuralIterationConstants:
    """The constants of `iteration`, `paired_runs`, `fits` and `learner`."""

    most_actions: int = 2_000
    most_inputs: int = 1_000
    """Every simulated step values every action, and the first layer's Gram matrix is factored."""
    listing_rounds: int = 16
    """The default rounds with lists of successors, which take longer than a draw and say more."""
    updates: int = 12
    """The updates of a round."""
    blocks: int = 4
    runs: int = 256
    """An update has so many blocks of so many runs. They are fixed, so that the result is the same
    on any cores."""
    path_steps: int = 16
    """The steps of two branches. By then they have mostly met again, and say nothing new."""
    draws: int = 4
    """The next states that are drawn from a list of successors. Their mean has far less noise."""
    first_life: int = 16
    """A run begins again after about so many updates, times one more than the rounds so far. Early
    policies may lead it far astray."""
    unsettled_life: int = 1
    """It takes that one's place in a round whose policy has a loss that keeps growing. The runs
    would otherwise go so far that the networks lost sight of the states near the start."""
    longest_lead: int = 1024
    """Where runs end at an unknown step, the first ones are spread over at most so many."""
    guidance: float = 0.4
    """The start policy takes this share of the steps, to the power of the rounds so far. An actor
    that leads too early takes extreme actions only, and the critic then learns of no others."""
    start_exploration: float = 0.3
    """The share of those steps in which a uniform choice replaces a start that the user gave."""
    exploration: float = 0.1
    most_exploration: float = 0.5
    """Drawing from the soft minimum may cost the first share of the loss's standard deviation,
    divided by one more than the rounds so far; and the second share of a uniform choice's cost."""
    least_horizon: float = 2.5
    """The returns look ahead for at least so many steps, or they would spread too slowly."""
    least_common_weight: float = 0.02
    """The least weight of what two branches' errors share, which alone relates distant states."""
    tried: int = 1024
    tried_actions: int = 4
    """The states of a block in which to look ahead, and the actions that are tried in each."""
    uniform_trials: float = 0.05
    """Actions are tried as the policy takes them, and with this share uniformly."""
    units_per_input: int = 2
    widths: tuple[int, int] = (64, 256)
    """The units of a hidden layer for each coordinate, and the fewest and the most."""
    least_spread: float = 0.3
    """This is added to each coordinate's standard deviation, so that a rare value is no outlier."""
    real_spread: float = 0.02
    """Real numbers may have any unit, so they get this share of their range in its place."""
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


NEURAL = NeuralIterationConstants()

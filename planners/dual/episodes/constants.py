"""The tuning constants of the method for episodes, each with its reason.

None depends on the unit of the rewards or of the observations.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class EpisodeConstants:
    """The constants of this folder."""

    rounds: int = 24
    updates: int = 8
    """The default rounds, and the updates of each."""
    steps: int = 2048
    episodes: tuple[int, int] = (8, 512)
    """An update plays about so many steps, in whole episodes, of which it has this range."""
    width: int = 64
    """The units of a hidden layer. A wider one would leave less of the time for episodes."""
    group: int = 4
    """So many episodes share a seed, where copies repeat."""
    trace_decay: float = 0.92
    """λ. A longer look ahead relies less on the critic, and has more noise."""
    impatience: float = 0.05
    """1 − γ at first. It falls to 0 as the square of the share of the fit that is left. Where every
    early episode ends in a penalty, a discount rewards putting that off, which is the way to learn
    to avoid it."""
    least_unit: float = 0.5
    """Advantages are measured in their standard deviation, but early on in at least this share of a
    typical reward. Otherwise a policy that has all but settled would be driven on by noise."""
    stale: float = 2.0
    """A critic whose values spread so many times as widely as the returns is scaled down."""
    passes: int = 3
    batch: int = 512
    """The passes over an update's steps, and the steps of one descent."""
    actor_rate: float = 4e-3
    critic_rate: float = 5e-3
    least_rate: float = 0.05
    """The learning rates at first. They fall steadily over the fit, to this share."""
    clip: float = 0.2
    """An action whose probability has moved by this share in an update is moved no further."""
    entropy: float = 0.01
    """The weight of the entropy at first, beside advantages whose standard deviation is 1."""
    barrier: float = 0.01
    """The same for the mean of log π over the discrete choices, which falls as the square. Unlike
    the entropy, it brings back a choice that has become very rare."""
    averaging: int = 16
    """The mean of the actor's weights rests on about the last sixteenth of the updates."""
    imitation_updates: int = 4
    imitation_passes: int = 12
    imitation_doubt: float = 0.1
    """A start is imitated on so many updates' episodes, with this share of other actions."""
    validation_share: float = 0.02
    """Each candidate is judged on about this share of the steps of the fit."""
    time_share: float = 0.9
    """The share of a time budget by which the updates end."""


EPISODES = EpisodeConstants()

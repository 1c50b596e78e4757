"""An actor and a critic, and their update from some episodes.

Notation
    π     The actor: a softmax for each discrete entry of an action, or else a normal law.
    V     The critic: the expected rest of the total, from an observation and the steps so far.
    A_t   Σ_k (γλ)^k δ_{t+k}, with δ_t = r_t + γ V_{t+1} − V_t (Schulman and others 2016).

The objective is an episode's total, so V is 0 after its end, and γ rises to 1 over the fit. A limit
on the steps may end an episode in any state. V knows the steps, and so does not take such a state
for one that terminates.

Episodes with one seed meet the same luck, which is then part of all their A_t. So each A_t is
reduced by a multiple of the others' mean, which its own actions did not affect (Mao and others
2019). The multiple is found by regression. An update is a step of mirror descent on the occupancy,
in the clipped form of Schulman and others (2017).
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from alp_gym.episodes.copies import Environment, Episodes, Player
from alp_gym.episodes.policy import LOG_SPREADS, EpisodePolicy, chances, pick
from alp_gym.episodes.spaces import Spaces
from alp_gym.policies.perceptron import Perceptron
from alp_gym.support.arrays import Array, Bools, Floats, Ints
from planners.dual.episodes.constants import EPISODES
from planners.dual.neural.learner import Learner

_EDGE, _PULL = 5.0, 10.0
"""Past the first, a pick is at the end of its box, and only a pull would bring its mean back."""


class Sample(NamedTuple):
    """Some episodes, and a row for each of their steps, in the order in which they were played."""

    played: list[Episodes]
    inputs: Floats
    masks: Bools | None
    picks: Array
    outputs: Floats

    @property
    def totals(self) -> Floats:
        """Each episode's."""
        return np.concatenate([one.rewards.sum(axis=0) for one in self.played])


def policy_of(spaces: Spaces, network: Perceptron) -> EpisodePolicy:
    """The greedy policy of a copy of this network."""
    layers = [[layer[:-1].copy(), layer[-1].copy()] for layer in network.layers]
    return EpisodePolicy(spaces, network.centre, network.spread, 1e30, layers, "hinge")


class Agent:
    """The two networks. Its methods change them in place."""

    def __init__(self, environment: Environment, rng: np.random.Generator) -> None:
        self._environment, self._spaces = environment, environment.spaces
        self.actor = Learner.begin(self._spaces.inputs, self._spaces.outputs, rng, EPISODES.width)
        self._critic = Learner.begin(self._spaces.inputs + 1, 1, rng, EPISODES.width)

    def sample(
        self, seeds: Sequence[int], rng: np.random.Generator, guide: Player | None = None
    ) -> Sample:
        """Episodes from these seeds, under the actor or else under a guide."""
        spaces, steps = self._spaces, []

        def play(observations: list[Any], masks: Bools | None) -> Sequence[Any]:
            outputs = self.actor.network(inputs := spaces.flat(observations))
            actions = guide(observations, masks) if guide else None
            picks = pick(spaces, outputs, masks, rng) if actions is None else spaces.encode(actions)
            steps.append((inputs, masks, picks, outputs))
            return spaces.decode(picks) if actions is None else actions

        played = self._environment.play(play, seeds)
        columns: Any = (
            None if one[0] is None else np.concatenate(one) for one in zip(*steps, strict=True)
        )
        return Sample(played, *columns)

    def update(self, sample: Sample, group: int, pace: float, rng: np.random.Generator) -> None:
        """Improve both networks. Each `group` of episodes shares a seed, and `pace` scales the
        rates."""
        advantages = self._criticise(sample, group, pace, rng)
        size = np.sqrt(sum((one.rewards**2).sum() for one in sample.played) / len(advantages))
        unit = max(advantages.std(), EPISODES.least_unit * pace * size) or 1.0
        advantages = (advantages - advantages.mean()) / unit
        before = _scores(self._spaces, sample.outputs, sample.masks, sample.picks)[0]

        def errors_of(outputs: Floats, rows: Ints) -> Floats:
            masks = None if sample.masks is None else sample.masks[rows]
            picks = sample.picks[rows]
            logs, scores, entropy, barrier = _scores(self._spaces, outputs, masks, picks)
            ratios, own = np.exp(np.minimum(logs - before[rows], 2.0)), advantages[rows]
            weights = own * ratios * (np.sign(own) * (ratios - 1) < EPISODES.clip)
            widening = pace * EPISODES.entropy * entropy + pace**2 * EPISODES.barrier * barrier
            return np.asarray(-weights[:, None] * scores - widening)

        self.actor.adapt(sample.inputs, np.ones(self._spaces.outputs))
        _descend(
            self.actor, sample.inputs, errors_of, pace * EPISODES.actor_rate, EPISODES.passes, rng
        )

    def imitate(self, sample: Sample, group: int, rng: np.random.Generator) -> None:
        """Fit the critic to a guide's episodes, and the actor to its picks, with some doubt."""
        self._criticise(sample, group, 1.0, rng)
        spaces, doubt = self._spaces, EPISODES.imitation_doubt

        def errors_of(outputs: Floats, rows: Ints) -> Floats:
            picks, masks = sample.picks[rows], None if sample.masks is None else sample.masks[rows]
            if spaces.is_box:
                spreads = np.full(picks.shape, np.log(2 * doubt))
                return np.asarray(outputs - np.hstack([picks, spreads]))
            _, scores, _, barrier = _scores(spaces, outputs, masks, picks)
            return np.asarray(-(1 - doubt) * scores - doubt * barrier)

        self.actor.adapt(sample.inputs, np.ones(spaces.outputs))
        passes = EPISODES.imitation_passes
        _descend(self.actor, sample.inputs, errors_of, EPISODES.critic_rate, passes, rng)

    def _criticise(
        self, sample: Sample, group: int, pace: float, rng: np.random.Generator
    ) -> Floats:
        """A for each step, less its group's luck. The critic then moves towards V + A."""
        steps = [np.nonzero(_alive(one))[0] for one in sample.played]
        inputs = np.column_stack([sample.inputs, np.concatenate(steps)])
        critic, discount = self._critic, 1 - EPISODES.impatience * pace**2
        rests, _ = _advantages(sample.played, np.zeros(len(inputs)), discount, 1.0, group)
        values = critic.network(inputs)[:, 0].astype(float)
        if values.std() > EPISODES.stale * rests.std():  # it is from a far worse policy
            critic.rescale(share := rests.std() / values.std())
            values *= share
        critic.network.last[-1] += np.float32(shift := rests.mean() - values.mean())
        values += shift
        advantages, luck = _advantages(sample.played, values, discount, EPISODES.trace_decay, group)

        targets = (values + advantages)[:, None]
        critic.adapt(inputs, np.array([rests.std() or np.abs(rests).max()]))
        rate = pace * EPISODES.critic_rate
        _descend(critic, inputs, lambda out, rows: out - targets[rows], rate, EPISODES.passes, rng)
        luck = luck - luck.mean()
        return np.asarray(
            advantages - luck * np.clip(advantages @ luck / (luck @ luck or 1.0), 0, 1)
        )


def _alive(episodes: Episodes) -> Bools:
    return np.asarray(np.arange(len(episodes.rewards))[:, None] < episodes.lengths)


def _advantages(
    played: list[Episodes], values: Floats, discount: float, decay: float, group: int
) -> Floats:
    """`(2, steps)`: A, and the mean A of the group's other episodes in the same step."""
    found, ends = [], np.cumsum([one.lengths.sum() for one in played])
    for episodes, own in zip(played, np.split(values, ends[:-1]), strict=True):
        alive = _alive(episodes)
        by_step = np.zeros((len(alive) + 1, alive.shape[1]))
        by_step[:-1][alive] = own
        sums = episodes.rewards + discount * by_step[1:] - by_step[:-1]
        for step in reversed(range(len(sums) - 1)):
            sums[step] += discount * decay * sums[step + 1]
        of_group = sums.reshape(len(sums), -1, group).sum(axis=2).repeat(group, axis=1)
        found.append([sums[alive], ((of_group - sums) / max(group - 1, 1))[alive]])
    return np.hstack(found)


def _scores(
    spaces: Spaces, outputs: Floats, masks: Bools | None, picks: Array
) -> tuple[Floats, Floats, Floats, Floats]:
    """log π of the picks up to a constant, and three gradients in the outputs: of that, of the
    entropy, and of the barrier. A normal law's second also pulls it back from its limits."""
    if spaces.is_box:
        means, raw = np.hsplit(outputs, 2)
        logs = raw.clip(*LOG_SPREADS)
        gaps, inside = (picks - means) / np.exp(logs), 1.0 * (raw == logs)
        scores = np.hstack([gaps / np.exp(logs), inside * (gaps**2 - 1)])
        beyond = outputs - np.hstack([means.clip(-_EDGE, _EDGE), logs])
        entropy = np.hstack([0 * means, inside]) - _PULL * beyond
        return -(gaps**2 / 2 + logs).sum(axis=1), scores, entropy, 0 * entropy
    odds = chances(spaces, outputs, masks)
    logs, taken = np.log(odds + 1e-30), (np.arange(len(odds))[:, None], picks + spaces.firsts)
    entropies = -np.add.reduceat(odds * logs, spaces.firsts, axis=1).repeat(spaces.sizes, axis=1)
    scores = -odds
    scores[taken] += 1
    barrier = chances(spaces, 0 * outputs, masks) - odds
    return logs[taken].sum(axis=1), scores, -odds * (logs + entropies), barrier


def _descend(
    learner: Learner,
    inputs: Floats,
    errors_of: Any,
    rate: float,
    passes: int,
    rng: np.random.Generator,
) -> None:
    for _ in range(passes):
        for rows in np.array_split(
            rng.permutation(len(inputs)), max(len(inputs) // EPISODES.batch, 1)
        ):
            learner.descend(inputs[rows], partial(errors_of, rows=rows), rate)

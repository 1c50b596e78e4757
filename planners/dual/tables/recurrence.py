"""Whether a table of the visited states would cover enough of a policy's time to be of use."""

from alp_gym.models.offers import Offer
from alp_gym.models.protocol import count_states
from alp_gym.simulate.chains import Chains
from alp_gym.simulate.choice import simulator_for
from planners.common.visits import count_visits, most
from planners.dual.needs import Task
from planners.dual.tables.choices import can_weigh_actions, choices_for
from planners.dual.tables.constants import ITERATION
from planners.dual.tables.in_time import EnvelopeIteration
from planners.dual.tables.visited_states import most_states, recurring_share


def suits_a_table(task: Task) -> bool:
    """Whether the states recur, or the model is explicit, so that their numbers may mean nothing.

    A uniform start may keep to a corner of a large model, and so shows nothing by recurring.
    """
    if task.indirect:
        return EnvelopeIteration(task).covers_its_start()
    if Offer.MATRIX in task.model.offers:
        return True
    uniform = not task.given and Offer.EVENTS not in task.model.offers
    return not (uniform and count_states(task.model) > ITERATION.blind_states) and _recurs(task)


def _recurs(task: Task) -> bool:
    """Whether a short run of the start keeps to states that recur, and that a round could hold."""
    model = task.model
    if not can_weigh_actions(model, task.limits):
        return False
    is_network = Offer.EVENTS in model.offers
    steps = ITERATION.probe_steps if is_network else ITERATION.uncompiled_probe_steps
    runs = Chains.begin(model, 64, task.streams("method"))
    simulator = simulator_for(model, task.start)
    _, visits = count_visits(simulator, runs, steps, warm_up=steps // 256, stride=2)
    limit = most_states(model, choices_for(model, task.limits), visits.states)
    held = visits.counts[:, most(visits.shares, limit)]
    return recurring_share(held, visits.counts.sum()) >= ITERATION.least_recurrence

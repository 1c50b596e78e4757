"""What sets the options of a simple table apart, in numbers that have no unit.

A large network has too many options to learn about each by itself. Searches therefore also move
along these traits, so that what is learnt at one station serves the others.
"""

import numpy as np

from alp_gym.events import matrices
from alp_gym.events.table import EventTable
from alp_gym.support.arrays import Floats


def routes_of(table: EventTable) -> Floats:
    """`(variables, variables)`: what an event of one variable's option adds to each variable."""
    own = matrices.claims(table).toarray()
    return np.asarray(own.T @ (matrices.option_effects(table)[1] + own))


def speeds_and_durations(table: EventTable) -> tuple[Floats, Floats]:
    """Each option's rate, and each variable's mean time of service. Both have a mean of 1."""
    rates = matrices.option_effects(table)[0]
    times = np.divide(1, rates, np.zeros(len(rates)), where=rates > 0) @ matrices.claims(table)
    return rates / (rates.mean() or 1.0), times / (times.mean() or 1.0)


def option_traits(table: EventTable) -> Floats:
    """`(traits, options)`.

    They are 1; the option's log speed, its holding cost, and the services that its job has ahead;
    and the chance that the job stays, with the duration and the cost of its next stop.
    """
    own, routes, n = matrices.claims(table).toarray(), routes_of(table), len(table.bounds)
    (speed, duration), ones = speeds_and_durations(table), np.ones(n)
    cost = table.costs[:n] / (np.abs(table.costs[:n]).max() or 1.0)
    ahead = np.linalg.lstsq(np.eye(n) - routes, ones, rcond=None)[0]
    ahead /= np.abs(ahead).max() or 1.0
    of_variable = np.array([cost, ahead, routes @ ones, routes @ duration, routes @ cost])
    return np.vstack([np.ones(len(speed)), np.log(speed + 1e-3), of_variable @ own.T])

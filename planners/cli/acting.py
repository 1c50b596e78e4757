"""The command `act`: what a policy does in a state that the user typed, and the alternatives."""

import numpy as np

from alp_gym.events.table import NONE
from alp_gym.models.base import BaseModel
from alp_gym.models.offers import Offer
from alp_gym.networks import status
from alp_gym.networks.clock import read_moment
from alp_gym.networks.model import NetworkModel, network_of
from alp_gym.policies.base import Policy
from alp_gym.support.arrays import Ints
from planners.cli import terminal
from planners.reporting import handover, times
from planners.studies import states

_NOTE_FOR_UNIT = {
    "loss": "Worse by: the estimated rise in total loss from doing that for one step.",
    "score": "Worse by: the gap in the policy's own scores, which are not in units of loss.",
    None: "This policy has no values that say how much worse the alternatives are.",
}
_NOTE_ON_DEFAULTS = (
    "Unless STATE says otherwise, servers are up and free, and set up for their first queue. "
    "`alp-gym describe` names the further variables."
)
_NOTE_ON_RESOURCES = "A job that waits where a resource is taken is assumed not to have it yet."
_NOTE_ON_TWIN = "The estimate takes all times as exponential, with their own means."


def act(
    policy: Policy, model: BaseModel, state_text: str, as_json: bool, time: str | None = None
) -> None:
    """Print the answer in words or, with `as_json`, as JSON."""
    policy.domain.check(model)
    handover.require_decisions(policy)
    state, assumed, clock = states.state_of(state_text, model)
    if time is not None and clock is not None:
        raise ValueError(f"--time: STATE already has the time {clock}")
    time = time or clock
    network, when = network_of(model), []
    if network and network.timeline.variable != NONE:
        state = _at_time(network, state, time)
        slot = int(state[0, network.timeline.variable])
        span = times.slot_in_words(network.timeline, slot, network.network.unit)
        advice = " For another time, pass --time." * (time is None)
        when = [f"The time is in slot {slot}, {span}.{advice}"]
        holds = {hold.reason for station in status.stations(network) for hold in station.holds}
        assumed &= bool(holds - {status.OFF_DUTY} or status.setups(network))
    elif time is not None:
        raise ValueError("--time: the network has no schedule, so no decision depends on the time")
    action = np.asarray(policy.act(state, None)[0]).tolist()
    options, unit = handover.explain(network, policy, state) if network else ([], None)
    lines = handover.instructions(network, state, options) if network else []
    if as_json:
        records = [{k: v for k, v in vars(option).items() if k != "words"} for option in options]
        answer = {"action": action, "worse_by_unit": unit, "options": records}
        if network and (Offer.LINEAR_DRIFT not in network.offers or when):
            answer["state"] = dict(zip(network.names, state[0].tolist(), strict=True))
            answer["instructions"] = lines
        terminal.print_json(answer)
    elif network is None:
        terminal.print_lines(f"Take action {action}.")
    else:
        if model.deadlocked(state).any():
            terminal.print_lines("This state is deadlocked: some of its jobs can never move.")
        terminal.print_lines(*when, *lines)
        if options:
            only_servers = all(control.kind == "serve" for control in network.layout.controls)
            header = ["server" if only_servers else "decision", "option", "jobs", "chosen"]
            rows = [[*header, "worse by"], *map(_option_row, options)]
            terminal.print_table(rows, text_columns=2)
            terminal.print_lines(_NOTE_FOR_UNIT[unit])
            if unit == "loss" and network.not_markov:
                terminal.print_lines(_NOTE_ON_TWIN)
        else:
            terminal.print_lines("There is nothing to decide in this state.")
        if assumed:
            terminal.print_lines(
                _NOTE_ON_DEFAULTS, *[_NOTE_ON_RESOURCES] * bool(network.layout.gates)
            )


def _at_time(model: NetworkModel, state: Ints, time: str | None) -> Ints:
    """The state at the time that was typed, or else in its own slot, with that time's staff."""
    if time is None:
        timed = model.at_time(state, model.timeline.middles[state[0, model.timeline.variable]])
    else:
        timed = model.at_time(state, read_moment(time, model.network.unit, "--time"))
    for name, given, due in zip(model.names, state[0].tolist(), timed[0].tolist(), strict=True):
        if given and given != due:
            raise ValueError(
                f"STATE: {name!r} is {due} at that time, and not {given}; leave it out"
            )
    model.require_state(timed, "STATE")
    return timed


def _option_row(option: handover.Option) -> list[str]:
    jobs = "" if option.waiting is None else str(option.waiting)
    chosen = f"{option.share:.0%}" if option.share else ""
    worse_by = "" if option.worse_by is None else f"{option.worse_by:.3g}"
    return [option.server, option.words, jobs, chosen, worse_by]

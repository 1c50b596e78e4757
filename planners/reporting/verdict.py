"""What a comparison shows, in a sentence or two."""

from collections.abc import Collection

from alp_gym.evaluation.comparison import Comparison
from alp_gym.evaluation.results import (
    TAIL,
    TOO_MANY_JOBS,
    Evaluation,
    Waits,
    all_waits,
    lost_shares,
    waits_name,
)
from alp_gym.evaluation.table import horizon_in_words, tail_in_words
from alp_gym.models.measures import due_name
from alp_gym.networks.units import time_in_words
from alp_gym.support.text import with_error
from planners.reporting.goals import Goals

_ROUNDING = 1e-9
"""Losses that differ by less than this share are equal."""
_LONGER_TAIL = 2.0
"""A high percentile is much worse than another if it is surely so many times as long."""
_NO_GOALS = Goals()


def verdict(
    results: Comparison,
    rules: Collection[str],
    name: str,
    goals: Goals = _NO_GOALS,
    like_for_like: str | None = None,
) -> str:
    """How a policy fares against the baseline and the best rule. A `shortfall` is said first.

    Args:
        results: The evaluations of the policy and of the rules.
        rules, name: The names in `results` of the rules, and of the policy.
        goals: What the fit was asked to meet. A rule that meets the levels goes before others.
        like_for_like: The name of a policy that was fitted to lose no more jobs than the goals'
            `reference`. Its gain then comes first.
    """
    rule, leader = goals.best(results, rules), like_for_like or name
    reference, rule_meets = goals.reference(results, rules), goals.in_time(results[rule])
    kind = "rule" if goals.baseline else "standard rule"
    that = " that meets the service level" if goals.levels and rule_meets else ""
    subject = "Like for like, the fitted policy" if like_for_like else f"The {name} policy"
    best = f"the best {kind}{that}, {rule}"
    called = f"the baseline, {reference}" if reference == goals.baseline else best
    sentences = [_sentence(results, reference, called, leader, subject)]
    if reference != rule and results[leader].stable and results[rule].stable:
        sentences.append(f"It {_gap(results, rule, best, leader, 'is ')}.")
    elif goals.baseline and reference != goals.baseline:
        sentences.append(f"The baseline, {goals.baseline}, {_fate(results[goals.baseline])}.")
    if like_for_like:
        subject = f"Free to lose more jobs, the {name} policy"
        sentences.append(_sentence(results, reference, reference, name, subject))
    if missed := shortfall(results, rules, leader, goals):
        subject = "At the rule's share of lost jobs, the fit" if like_for_like else "The fit"
        sentences.insert(0, f"{subject} {missed}.")
    if goals.levels and (own := results[leader]).waits:
        short = "" if goals.in_time(own) else ", which is short of what was asked"
        sentences.append(f"Under the fitted policy, {_levels_in_words(own, goals)}{short}.")
    sentences += long_tails(results, leader, reference, "the fitted policy")
    if not rule_meets:
        sentences.append(f"No {kind} meets the service level.")
    elif goals.baseline and not goals.in_time(results[goals.baseline]):
        sentences.append("The baseline misses the service level.")
    return " ".join(sentences)


def shortfall(results: Comparison, rules: Collection[str], name: str, goals: Goals) -> str:
    """Words such as "did not beat LBFS", or nothing if the gain over the best rival is clear."""
    if (rule := goals.rival(results, rules)) is None or results[name].flooded:
        return ""
    if not (results[name].stable and results[rule].stable):
        return "" if results[name].stable else f"did not beat {rule}"
    gain, half_width = results.difference(rule, name)
    rounding = _ROUNDING * abs(results[name].average_loss)
    if gain > half_width + rounding:
        return ""
    if gain <= rounding:
        return f"did not beat {rule}"
    return f"did not clearly beat {rule}: its gain, {with_error(gain, half_width)}, is within noise"


def beside_full_policy(results: Comparison, short: str, full: str, goals: Goals) -> str:
    """How a short rule fares against the policy from which it was derived."""
    own, rival = results[short], results[full]
    if not rival.stable:
        return "The full policy has no average loss to compare it with."
    called = f"the full policy ({with_error(rival.average_loss, rival.half_width)})"
    sentences = [_sentence(results, full, called, short, "The short rule")]
    waits = dict(all_waits(own))
    sentences += [
        f"The short rule misses the service level of {100 * goals.levels[queue]:g}%: "
        f"{_level_in_words(own, queue, waits[queue])}."
        for queue in goals.missed(own)
        if own.stable and queue in waits
    ]
    sentences += long_tails(results, short, full, "the short rule")
    if own.stable and not goals.within_caps(own):
        sentences.append("The short rule loses more jobs than the full policy's cap allows.")
    return " ".join(sentences)


def long_tails(results: Comparison, name: str, other: str, called: str) -> list[str]:
    """A sentence for each target that a policy's latest jobs miss by far more than another's do.

    A level is met most cheaply by neglecting the jobs that are late already.
    """
    own, theirs, sentences = results[name], dict(all_waits(results[other])), []
    for queue, waits in all_waits(own):
        if waits.target is None or queue not in theirs:
            continue
        least = waits.percentiles[TAIL] - waits.percentile_half_widths[TAIL]
        most = theirs[queue].percentiles[TAIL] + theirs[queue].percentile_half_widths[TAIL]
        if least > _LONGER_TAIL * max(most, waits.target):
            sentences.append(
                f"Late jobs fare much worse under {called}: the {TAIL}th percentile of "
                f"{_time_called(own, queue)} is {tail_in_words(waits, own.unit)}, and under "
                f"{other} it is {tail_in_words(theirs[queue], own.unit)}."
            )
    return sentences


def _stream_of(result: Evaluation, queue: str | None) -> str | None:
    """The stream whose due date goes by this name, if any does."""
    return next((stream for stream in result.due if due_name(stream) == queue), None)


def _time_called(result: Evaluation, queue: str | None) -> str:
    stream = _stream_of(result, queue)
    return f"the time in the system from {stream}" if stream else f"the {waits_name(queue)}"


def _level_in_words(result: Evaluation, queue: str | None, waits: Waits) -> str:
    stream = _stream_of(result, queue)
    doing = f"from {stream} leave" if stream else f"at {queue} begin service"
    remarks = [f"{TAIL}th percentile {tail_in_words(waits, result.unit)}"]
    remarks += ["not settled"] * (waits_name(queue) in result.unsettled)
    within = time_in_words(waits.target or 0.0, result.unit)
    return f"{waits.service_level:.1%} of the jobs {doing} within {within} ({', '.join(remarks)})"


def _levels_in_words(result: Evaluation, goals: Goals) -> str:
    return " and ".join(
        _level_in_words(result, queue, waits)
        for queue, waits in all_waits(result)
        if queue and queue in goals.levels and waits.target is not None
    )


def _fate(result: Evaluation) -> str:
    """Why a policy has no averages."""
    if result.deadlocked:
        return "deadlocks"
    if result.flooded:
        return f"holds {TOO_MANY_JOBS}, so its loss is not known"
    return "lets the queues grow without end"


def _sentence(results: Comparison, rule: str, called: str, name: str, subject: str) -> str:
    """One policy against a rule. If that is `called` by its bare name, no more is said."""
    own, rival = results[name], results[rule]
    if not own.stable:
        likewise = ", as every standard rule does" * (own.deadlocked and rival.deadlocked)
        return f"{subject} {_fate(own)}{likewise}."
    loss = with_error(own.average_loss, own.half_width)
    sentence = f"{subject} has an average loss of {loss}"
    if own.unit:
        sentence += f" per {own.unit}"
    if own.horizon:
        sentence += f" over a horizon of {horizon_in_words(own)}"
    if not own.settled:
        sentence += " (not settled)"
    # A share of 0 is worth stating where another policy does lose jobs in that way.
    own_shares = {
        verb: share
        for verb, share in lost_shares(own).items()
        if any(lost_shares(result)[verb] > 0 for result in results.values())
    }
    if own_shares:
        sentence += f" and {_shares_in_words(own_shares)} of jobs"

    if rival.deadlocked:
        return f"{sentence}, while every standard rule deadlocks."
    if rival.flooded:
        return f"{sentence}, while the best standard rule holds {TOO_MANY_JOBS}."
    if not rival.stable:
        return f"{sentence}, while no standard rule keeps the queues finite."
    gap = _gap(results, rule, called, name)
    return f"{sentence}{', which' if gap.startswith('cannot') else ':'} {gap}."


def _gap(results: Comparison, rule: str, called: str, name: str, verb: str = "") -> str:
    """Words such as "3.1% below LBFS", after the verb; or that the two cannot be told apart."""
    own, rival = results[name], results[rule]
    gain, half_width = results.difference(rule, name)
    if abs(gain) <= half_width + _ROUNDING * abs(own.average_loss) or rival.average_loss == 0:
        return f"cannot be told apart from {called}"
    share = abs(gain / rival.average_loss)
    amount = f"{share:.1%}" if share >= 5e-4 else "less than 0.1%"
    lost = {way: share for way, share in lost_shares(rival).items() if share > 0}
    which = f", which {_shares_in_words(lost)}" if lost and called != rule else ""
    return f"{verb}{amount} {'below' if gain > 0 else 'above'} {called}{which}"


def _shares_in_words(shares: dict[str, float]) -> str:
    return " and ".join(f"{verb} {share:.1%}" for verb, share in shares.items())

"""What a comparison shows, in a sentence."""

from collections.abc import Sequence

from alp_gym.evaluation.comparison import Comparison
from alp_gym.evaluation.results import lost_shares
from alp_gym.support.text import with_error


def verdict(results: Comparison, rules: Sequence[str], name: str) -> str:
    """One sentence on how a policy fares against the best of the standard rules.

    Args:
        results: The evaluations of the policy and of the rules.
        rules: The rules' names in `results`.
        name: The policy's name in `results`.
    """
    own = results[name]
    if not own.stable:
        return f"Under {name} the queues grow without end."
    loss = with_error(own.average_loss, own.half_width)
    sentence = f"The {name} policy has an average loss of {loss}"
    # A share of 0 is worth stating where another policy does lose jobs in that way.
    own_shares = {
        verb: share
        for verb, share in lost_shares(own).items()
        if any(lost_shares(result)[verb] for result in results.values())
    }
    if own_shares:
        sentence += f" and {_shares_in_words(own_shares)} of jobs"

    rule = min(rules, key=lambda rule: results[rule].average_loss)
    rival = results[rule]
    if not rival.stable:
        return f"{sentence}, while no standard rule keeps the queues finite."
    gain, half_width = results.difference(rule, name)
    if abs(gain) <= half_width or rival.average_loss == 0:
        return f"{sentence}, which cannot be told apart from the best standard rule, {rule}."
    side = "below" if gain > 0 else "above"
    sentence += f": {abs(gain / rival.average_loss):.1%} {side} the best standard rule, {rule}"
    rival_shares = {verb: share for verb, share in lost_shares(rival).items() if share > 0}
    if rival_shares:
        sentence += f", which {_shares_in_words(rival_shares)}"
    return f"{sentence}."


def _shares_in_words(shares: dict[str, float]) -> str:
    return " and ".join(f"{verb} {share:.1%}" for verb, share in shares.items())

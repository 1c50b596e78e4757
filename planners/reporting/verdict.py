"""What a comparison shows, in a sentence or two."""

from collections.abc import Sequence

from alp_gym.evaluation.comparison import Comparison, best_of
from alp_gym.evaluation.results import lost_shares
from alp_gym.support.text import with_error


def verdict(
    results: Comparison, rules: Sequence[str], name: str, like_for_like: str | None = None
) -> str:
    """How a policy fares against the best of the standard rules.

    Args:
        results: The evaluations of the policy and of the rules.
        rules: The rules' names in `results`.
        name: The policy's name in `results`.
        like_for_like: The name of a policy that was fitted to lose no more jobs than the best rule.
            Its gain then comes first.
    """
    rule = best_of(results, rules)
    if like_for_like is None:
        return _sentence(results, rule, name, f"the {name} policy")
    fair = _sentence(results, rule, like_for_like, "like for like, the fitted policy")
    free = _sentence(results, rule, name, f"free to lose more jobs, the {name} policy", brief=True)
    return f"{fair} {free}"


def _sentence(results: Comparison, rule: str, name: str, subject: str, brief: bool = False) -> str:
    """One policy against the best rule, which a `brief` sentence only names."""
    own, rival = results[name], results[rule]
    subject = subject[0].upper() + subject[1:]
    if own.deadlocked:
        return f"{subject} deadlocks{', as every standard rule does' * rival.deadlocked}."
    if not own.stable:
        return f"Under {name} the queues grow without end."
    loss = with_error(own.average_loss, own.half_width)
    sentence = f"{subject} has an average loss of {loss}"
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
    if not rival.stable:
        return f"{sentence}, while no standard rule keeps the queues finite."
    gain, half_width = results.difference(rule, name)
    called = rule if brief else f"the best standard rule, {rule}"
    if abs(gain) <= half_width + 1e-9 * abs(own.average_loss) or rival.average_loss == 0:
        return f"{sentence}, which cannot be told apart from {called}."
    sentence += (
        f": {abs(gain / rival.average_loss):.1%} {'below' if gain > 0 else 'above'} {called}"
    )
    rival_shares = {verb: share for verb, share in lost_shares(rival).items() if share > 0}
    if rival_shares and not brief:
        sentence += f", which {_shares_in_words(rival_shares)}"
    return f"{sentence}."


def _shares_in_words(shares: dict[str, float]) -> str:
    return " and ".join(f"{verb} {share:.1%}" for verb, share in shares.items())

"""A policy of scores as plain data, in the form `scores` of a portable policy."""

from typing import Any

from alp_gym.events.model import EventModel
from alp_gym.events.scoring import ScoreRule, is_plain
from alp_gym.events.table import NONE
from alp_gym.support.arrays import Floats


def plain_scores(model: EventModel, rule: ScoreRule, slopes: Floats) -> dict[str, Any]:
    """Each *supply* is a row of `find_free`: the variables, and then the decisions.

    `slopes` has those of the rule as a dense matrix.
    """
    (n, table), actions = (len(model.bounds), model.table), model.actions
    instants = table.instants
    supplies: list[dict[str, Any]] = [{"variable": k, "sign": 1, "constant": 0} for k in range(n)]
    supplies += [{"variable": 0, "sign": 0, "constant": units} for units in actions.units]
    stocks = instants.stocks.tolist() if instants else []
    for k in stocks:
        supplies[k] |= {"sign": -1, "constant": model.bounds[k]}
    for row, supply in enumerate(supplies):
        ties = instants.ties[instants.ties["row"] == row].tolist() if instants else []
        supply["less"] = [[k, int(min(most, model.bounds[k]))] for k, _, most, _ in ties]
    options = []
    for a, (k, d) in enumerate(table.options.tolist()):
        option = {"base": rule.base[a], "slopes": slopes[a], "units": n + d}
        option["levels"] = rule.by_level[..., a]
        if k != NONE:
            option |= {"jobs": k, "takes": actions.takes[a]}
        elif (fills := actions.fills[a]) != NONE:
            option["room"] = [fills, model.bounds[fills]]
        if instants and k != NONE and (gate := instants.gates[k])["line"] != NONE:
            option["gate"] = [
                gate["line"],
                *(v for s, v in enumerate(stocks) if gate["lacks"] >> s & 1),
            ]
        if len(rule.reserves) and (kept := rule.reserves[a])["units"]:
            rows = list(range(n + kept["first"], n + kept["last"]))
            option["reserve"] = {"units": kept["units"], "of": rows, "unless_above": kept["floor"]}
        plain = is_plain(table, instants, a)
        options.append(option | {"assigned": bool(rule.assigns and plain and not table.simple)})
    return {"form": "scores", "may_idle": rule.may_idle, "supplies": supplies, "options": options}

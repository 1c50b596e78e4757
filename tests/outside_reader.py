"""Follows the files that a policy leaves as, by the manual alone. It imports nothing of ours."""

import itertools
import math


def decide(policy, x):
    """The decision of a portable policy in the observation `x`."""
    return {"table": by_table, "network": by_network, "scores": by_scores}[policy["form"]](
        policy, x
    )


def by_table(policy, x):
    if x not in policy["states"] and policy["otherwise"]:
        return decide(policy["otherwise"], x)
    distances = [math.dist(x, state) for state in policy["states"]]
    return policy["actions"][distances.index(min(distances))]


def by_network(policy, x):
    signal = [(v - c) / s for v, c, s in zip(x, policy["centre"], policy["spread"], strict=True)]
    for layer in policy["layers"]:
        columns = zip(zip(*layer["weights"], strict=True), layer["biases"], strict=True)
        outputs = [b + sum(w * v for w, v in zip(ws, signal, strict=True)) for ws, b in columns]
        signal = [(u + math.sqrt(u * u + 0.25)) / 2 for u in outputs]
    edges = [0, *itertools.accumulate(policy["parts"])]
    return [outputs[a:b].index(min(outputs[a:b])) for a, b in itertools.pairwise(edges)]


def score(option, x):
    by_level = sum(row[min(v, len(row) - 1)] for row, v in zip(option["levels"], x, strict=False))
    return option["base"] + sum(s * v for s, v in zip(option["slopes"], x, strict=True)) + by_level


def by_scores(policy, x):
    options, scores = policy["options"], [score(option, x) for option in policy["options"]]
    free = [
        max(
            s["constant"] + s["sign"] * x[s["variable"]] - sum(min(x[k], m) for k, m in s["less"]),
            0,
        )
        for s in policy["supplies"]
    ]
    rivals = [sum(other["units"] == option["units"] for other in options) for option in options]
    order = sorted(range(len(options)), key=lambda a: (-scores[a], rivals[a], a))
    units = [0] * len(options)
    for a in order:
        option = options[a]
        most = free[option["units"]]
        if "jobs" not in option:
            units[a] = most * ("room" not in option or x[option["room"][0]] < option["room"][1])
        elif scores[a] >= 0 or not policy["may_idle"]:
            if (kept := option.get("reserve")) and scores[a] <= kept["unless_above"]:
                most = min(most, max(sum(free[k] for k in kept["of"]) - kept["units"], 0))
            gate = option.get("gate", [])
            ready, entering = free[option["jobs"]], min((free[k] for k in gate), default=0)
            units[a] = min(most, ready + entering)
            jobs = min(units[a] * option["takes"], ready + entering)
            free[option["jobs"]] -= min(jobs, ready)
            for k in gate:
                free[k] -= max(jobs - ready, 0)
        free[option["units"]] -= units[a]
    for a in (a for a in order if "jobs" not in options[a]):
        units[a], free[options[a]["units"]] = units[a] + free[options[a]["units"]], 0
    return assigned(policy, scores, free, units)


def assigned(policy, scores, free, units):
    """Share out the units of the options that are `assigned` again, by trying every way."""
    own = [a for a, option in enumerate(policy["options"]) if option["assigned"]]
    ends = {a: (policy["options"][a]["units"], policy["options"][a]["jobs"]) for a in own}
    for a in own:
        for k in ends[a]:
            free[k] += units[a]
    worth = [s if policy["may_idle"] else max(s, 1e-6 / (1 + abs(s))) for s in scores]
    ways = [
        dict(zip(own, way, strict=True))
        for way in itertools.product(*(range(min(free[k] for k in ends[a]) + 1) for a in own))
    ]
    fitting = [
        w
        for w in ways
        if all(sum(w[a] for a in own if k in ends[a]) <= free[k] for k in range(len(free)))
    ]
    best = max(fitting, key=lambda way: sum(n * worth[a] for a, n in way.items()))
    return [best.get(a, n) for a, n in enumerate(units)]


def by_short_rule(clauses, lengths, servers):
    """By server, the jobs that it takes of each queue. `servers` has each one's count and
    queues."""
    waiting, taken = dict(lengths), {}
    for clause in clauses:
        count, queues = servers[clause["at"]]
        order = list(clause.get("order", queues))
        if clause.get("by") == "length":
            order.sort(key=lambda queue: -lengths[queue])
        holding = [
            one
            for one in clause.get("exceptions", [])
            if "when" not in one
            or one.get("at_least", 0) <= lengths[one["when"]] < one.get("below", math.inf)
        ]
        for one in reversed(holding):
            order.sort(key=lambda queue: (queue == one.get("last")) - (queue == one.get("first")))
        order = [
            q
            for q in order
            if not any(one.get("refuse") or one.get("skip") == q for one in holding)
        ]
        taken[clause["at"]] = dict.fromkeys(queues, 0)
        for queue in order:
            jobs = max(min(waiting[queue], count - clause.get("keep_free", {}).get(queue, 0)), 0)
            taken[clause["at"]][queue], waiting[queue], count = (
                jobs,
                waiting[queue] - jobs,
                count - jobs,
            )
    return taken

from dataclasses import replace
from types import SimpleNamespace

import pytest

from alp_gym.heuristics import LBFS
from planners import Constraint, DualALP
from tests.obvious import four_queues, machine, same_policy


def test_a_resumed_fit_is_the_uninterrupted_one(small, fitted, tmp_path, interrupt_after):
    planner = DualALP(seed=0, rounds=6, checkpoint=tmp_path / "progress")
    interrupt_after(3)
    first, resumed = planner.fit(small), planner.fit(small)
    assert resumed.report.history[:3] == first.report.history
    assert same_policy(resumed, fitted, small)
    assert resumed.report.average_loss == fitted.report.average_loss
    with pytest.raises(ValueError, match="checkpoint is of a fit with another seed"):
        DualALP(seed=1, checkpoint=tmp_path / "progress").fit(small)


def test_a_checkpoint_knows_what_is_code_by_its_answers(tmp_path):
    def coded(**options):
        inner = four_queues((2,) * 4, **options).unwrapped.model
        names = ("bounds", "start", "n_actions", "allowed", "loss", "successors")
        return SimpleNamespace(**{name: getattr(inner, name) for name in names})

    def cost(k):
        return [Constraint("jobs", lambda states, _: states[:, k], 5)]

    dearer = machine()
    dearer.loss[3] += 0.01
    for i, (what, first, second) in enumerate(
        [
            ("model", (machine(), {}), (dearer, {})),
            ("model", (coded(), {}), (coded(arrivals=(0.08, 0.081)), {})),
            ("start", (coded(), {"start": lambda _: 0}), (coded(), {"start": lambda _: 3})),
            ("constraint", *((coded(), {"constraints": cost(k)}) for k in (0, 1))),
        ]
    ):
        planner = DualALP(rounds=1, checkpoint=tmp_path / str(i))
        replace(planner, **first[1]).fit(first[0])
        with pytest.raises(ValueError, match=f"a fit with another {what}"):
            replace(planner, **second[1]).fit(second[0])


def test_a_large_network_resumes_too(tmp_path, short_tuning):
    planner = DualALP(rounds=5, start=LBFS("reentrant-2"), checkpoint=tmp_path / "progress")
    replace(planner, rounds=3).fit("reentrant-2")
    stopped = planner.fit("reentrant-2")
    direct = replace(planner, checkpoint=None).fit("reentrant-2")
    assert stopped.report.history[-1].average_loss == direct.report.history[-1].average_loss

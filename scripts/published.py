"""DualALP with its defaults on published networks: `python scripts/published.py [NAME ...]`."""

import sys
from dataclasses import replace

import alp_gym
from planners import DualALP, ExactSolver

CRISS_CROSS = [f"criss-cross-{regime}" for regime in ("il", "bl", "im", "bm", "ih", "bh")]
LINES = [f"reentrant-{stations}" for stations in range(2, 8)]


def criss_cross(name: str) -> None:
    """Beside the optimum, on buffers large enough to stand for unbounded ones."""
    network, room = alp_gym.load_network(name), 130 if name.endswith("h") else 60
    finite = replace(network, queues=[replace(queue, buffer=room) for queue in network.queues])
    optimum = ExactSolver(tolerance=5e-4).fit(finite).report
    policy = DualALP().fit(network)
    result = alp_gym.evaluate(network, policy, precision=0.003, max_steps=2**30)
    print(
        f"{name}: optimum {optimum.average_loss:.3f} in {optimum.seconds:.0f} s; DualALP "
        f"{result.average_loss:.3f} ± {result.half_width:.3f} in {policy.report.seconds:.0f} s",
        flush=True,
    )


def line(name: str) -> None:
    """With the fit's own figures for its two earlier stages."""
    policy = DualALP().fit(name)
    result = alp_gym.evaluate(name, policy, precision=0.004, max_steps=2**29)
    stages = "; ".join(
        f"{stage} {score['average_loss']:.2f} ± {score['half_width']:.2f}"
        for stage, score in policy.report.details["starts"].items()
    )
    print(
        f"{name}: {stages}; DualALP {result.average_loss:.2f} ± {result.half_width:.2f} "
        f"in {policy.report.seconds:.0f} s",
        flush=True,
    )


if __name__ == "__main__":
    for name in sys.argv[1:] or CRISS_CROSS + LINES:
        (criss_cross if name in CRISS_CROSS else line)(name)

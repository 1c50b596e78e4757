"""The large kernels that a comparison will need after its fits, for `warming` to compile."""

from collections.abc import Callable
from functools import partial

import numpy as np

from alp_gym import Network
from alp_gym.heuristics import FCFS
from alp_gym.networks.catalogue import rybko_stolyar
from alp_gym.networks.model import NetworkModel, network_of
from alp_gym.simulate.by_job import JobSimulator
from alp_gym.simulate.chains import Chains
from planners.exact.planner import ExactSolver
from planners.studies.optimum import sweeps_a_grid
from planners.studies.plan import Plan


def foreseen_kernels(plan: Plan, optimum: bool) -> dict[str, Callable[[], None]]:
    """By name, each with a function that has it compiled."""
    found: dict[str, Callable[[], None]] = {}
    if plan.follows_jobs and (model := network_of(plan.model)):
        found["run_jobs"] = partial(_compile_job_kernel, model.network)
    if optimum and sweeps_a_grid(plan.model):
        found["mix"] = found["sweep_slabs"] = _compile_sweeps
    return found


def _compile_job_kernel(network: Network) -> None:
    model = NetworkModel(network, long_run=False).with_waits()
    runs = Chains.begin(model, 1, np.random.default_rng(0))
    JobSimulator(model, FCFS(model), compiled=True).run(runs, 1)


def _compile_sweeps() -> None:
    ExactSolver().fit(rybko_stolyar(buffers=(2, 2, 2, 2)))

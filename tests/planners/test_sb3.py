import subprocess
import sys

import numpy as np
import pytest
from sb3_contrib import MaskablePPO
from stable_baselines3 import PPO
from stable_baselines3.common.env_checker import check_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.torch_layers import FlattenExtractor

from alp_gym import evaluate, export_model
from alp_gym.envs.spaces import action_masks
from alp_gym.envs.vector import BatchEnv
from alp_gym.policies.domain import Domain
from planners import SB3Baseline
from planners.sb3.adapter import Adapter
from planners.sb3.policy import Encoding, NeuralPolicy
from planners.sb3.training import Agent


def test_their_checker_and_evaluation_accept_ours(small, fitted):
    check_env(small.unwrapped)
    reward, _ = evaluate_policy(fitted, Monitor(small), n_eval_episodes=1)
    assert -reward / 10_000 == pytest.approx(4.72, rel=0.3)


def test_our_evaluation_accepts_theirs(small):
    agent = PPO("MlpPolicy", small, seed=0)
    actions = agent.predict(export_model(small).states, deterministic=True)[0].reshape(6, 5, 5, 6)
    expected = evaluate(small, lambda x: actions[tuple(x)], method="exact")
    assert evaluate(small, agent, method="exact") == expected


def test_a_masked_agent_is_evaluated_with_its_masks(small):
    agent, states = MaskablePPO("MlpPolicy", small, seed=0), export_model(small).states
    masks = action_masks(small.unwrapped.model, states)
    actions = agent.predict(states, deterministic=True, action_masks=masks)[0]
    assert (actions != agent.predict(states, deterministic=True)[0]).any()
    expected = evaluate(small, lambda x: actions.reshape(6, 5, 5, 6)[tuple(x)], method="exact")
    assert evaluate(small, agent, method="exact") == expected


def test_layers_that_cannot_be_stored_are_refused(small):
    class Doubled(FlattenExtractor):
        def forward(self, observations):
            return 2 * observations

    with pytest.raises(ValueError, match="features extractor"):
        SB3Baseline(settings={"policy_kwargs": {"features_extractor_class": Doubled}}).fit(small)


@pytest.mark.parametrize("algorithm", ["ppo", "masked-ppo", "dqn"])
def test_the_arrays_act_as_the_agent_does(small, algorithm):
    model, encoding = small.unwrapped.model, Encoding([5.0] * 4)
    agent = Agent(algorithm, Adapter(BatchEnv(model, 8, 100), encoding, 5, 50), {"seed": 0})
    agent.learn()
    options = {"relu": agent.relu, "masked": False, "greedy": True}
    policy = NeuralPolicy(Domain.of(model), encoding, agent.layers(), options)
    states = export_model(small).states
    theirs = agent._model.predict(encoding(states), deterministic=True)[0]
    assert np.mean(policy.predict(states)[0] == theirs) > 0.995


def test_ppo_learns_and_its_policy_loads_without_torch(small, tmp_path):
    policy = SB3Baseline(steps=200_000).fit(small)
    assert evaluate(small, policy, method="exact").average_loss < 5.33
    policy.save(tmp_path / "ppo.npz")
    code = f"""
import sys
sys.modules["torch"] = sys.modules["stable_baselines3"] = None
import planners
print(planners.load_policy({str(tmp_path / "ppo.npz")!r}).probabilities([[1, 1, 1, 1]]).tolist())
try:
    planners.SB3Baseline().fit(None)
except ImportError as error:
    print(error)
"""
    output = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert str(policy.probabilities([[1, 1, 1, 1]]).tolist()) in output
    assert "pip install '.[sb3]'" in output

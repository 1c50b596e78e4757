import logging
import shlex
import warnings
from dataclasses import replace

import gymnasium as gym
import pytest
from hypothesis import HealthCheck, settings

from planners import DualALP
from planners.cli.main import main
from planners.common.tuning import EVOLUTION
from planners.dual.scores.natural_gradient import NaturalGradient
from planners.gradient.constants import GRADIENT

settings.register_profile(
    "quick",
    max_examples=25,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


@pytest.fixture
def small():
    return gym.make("alp_gym:RybkoStolyar-v0", buffers=(5, 4, 4, 5))


@pytest.fixture(scope="session")
def fitted():
    return DualALP(seed=0, rounds=6).fit(gym.make("alp_gym:RybkoStolyar-v0", buffers=(5, 4, 4, 5)))


@pytest.fixture
def short_tuning(monkeypatch):
    """For tests of large networks that are not about how good the tuned rule is."""
    short = replace(EVOLUTION, generations=2, validation_steps=2**23)
    monkeypatch.setattr("planners.common.tuning.EVOLUTION", short)
    monkeypatch.setattr("planners.dual.verdict.EVOLUTION", short)
    monkeypatch.setattr(NaturalGradient, "validation_steps", lambda *_: 2**22)


@pytest.fixture
def short_gradient(short_tuning, monkeypatch):
    """For those that are not about how good the gradient's policy is either."""
    short = replace(GRADIENT, first_events=1024, warm_up_steps=2**13)
    monkeypatch.setattr("planners.dual.scores.natural_gradient.GRADIENT", short)
    monkeypatch.setattr("planners.gradient.estimate.GRADIENT", short)
    quick = replace(EVOLUTION, generations=2, cheap_steps=2**13)
    monkeypatch.setattr("planners.common.tuning.EVOLUTION", quick)


@pytest.fixture
def interrupt_after(caplog):
    """Presses Ctrl-C when a fit has logged that many rounds."""

    class Keyboard(logging.Handler):
        def emit(self, record):
            self.left -= "round" in record.getMessage()
            if self.left == 0:
                self.left = -1
                raise KeyboardInterrupt

    def arm(rounds):
        keyboard.left = rounds
        logging.getLogger("planners").addHandler(keyboard)

    keyboard = Keyboard()
    caplog.set_level(logging.INFO, "planners")
    yield arm
    logging.getLogger("planners").removeHandler(keyboard)


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Runs the command line in an empty folder. Returns its status, output and errors."""
    monkeypatch.chdir(tmp_path)

    def command(line):
        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            return main(shlex.split(line)), *capsys.readouterr()

    return command

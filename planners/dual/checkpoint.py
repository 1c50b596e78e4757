"""A fit's progress on disk. Rounds draw from stored streams, so a resumed fit is the same fit.

A checkpoint holds the *identity* of its fit, and no other fit may go on from it. Code cannot be
stored, so a model, a start policy or a cost that is code is identified by a fingerprint of its
answers in a fixed set of states.
"""

import json
import os
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from alp_gym.models.base import BaseModel
from alp_gym.models.checker import probe_pairs, probe_states
from alp_gym.models.offers import Offer
from alp_gym.policies.base import Policy
from alp_gym.policies.domain import Domain
from alp_gym.policies.score import ScorePolicy
from alp_gym.support import checks, formats, storage
from alp_gym.support.arrays import Array
from alp_gym.tabular.model import matrix_of
from planners.common.constraints import Limits
from planners.common.report import Round
from planners.dual.methods import EVOLUTION_STRATEGY, METHODS, NATURAL_GRADIENT, POLICY_ITERATION
from planners.dual.search import Search

_OVERHEAD = 0.05
"""The share of the time that writing may take."""
_GOLDEN = 0.6180339887498949


class Checkpoint:
    """The file of one fit's progress.

    Args:
        path: The file. With None, nothing is read or written.
        identify: Gives the fit's `identity`. It is called only if there is a path.
        method: The method that was asked for.

    Attributes:
        method: That, or for "auto" the method of the stored fit if there is one. A fit that
            chooses a method sets it.
    """

    def __init__(
        self,
        path: storage.PathLike | None,
        identify: Callable[[], Mapping[str, Any]],
        method: str,
    ) -> None:
        self._path, self.method = path, method
        self._due, self._failing = 0.0, False
        self._stored: dict[str, Any] = {}
        if path is None:
            return
        storage.require_writable(path)
        self._identity = json.loads(formats.strict_json(identify()))
        if not os.path.exists(path):
            return
        with formats.read_archive(path, "checkpoint") as self._stored:
            theirs: dict[str, Any] = {"method": _first_method(self._stored), "horizon": None}
            theirs |= self._stored["identity"]
            checks.one_of("method", theirs["method"], tuple(METHODS))
            self.method = theirs["method"] if method == "auto" else method
            ours = self._identity | {"method": self.method}
            different = [key for key, value in ours.items() if theirs[key] != value]
        if different:
            which = f", {theirs['method']!r}" if different[0] == "method" else ""
            raise ValueError(
                f"{path}: this checkpoint is of a fit with another {different[0]}{which}"
            )

    def tuned_rule(self, domain: Domain, tune: Callable[[], ScorePolicy]) -> ScorePolicy:
        """The stored rule, or else the one that `tune` gives, which is then kept."""
        if not self._stored:
            self._stored["tuned"] = tune().to_record()
        with formats.damage_in(self._path or "", "checkpoint"):
            return ScorePolicy.from_record(domain, self._stored["tuned"])

    def resume(self, searches: Sequence[Search[Any]]) -> list[Round]:
        """Put the searches where they stood. Returns the history."""
        if not searches or "searches" not in self._stored:
            return []
        with formats.damage_in(self._path or "", "checkpoint"):
            for search, record in zip(searches, self._stored.pop("searches"), strict=True):
                search.restore(record)
            return [Round(**line) for line in self._stored["history"]]

    def write(
        self, searches: Sequence[Search[Any]], history: Sequence[Round], now: bool = False
    ) -> None:
        """Store the progress: `now`, or if enough time has passed since it was last stored.

        A fit is worth more than its checkpoint, so a failure is a warning, and the next write tries
        again. On Windows it is enough that another program has the file open.
        """
        began = time.perf_counter()
        if self._path is None or not (now or began >= self._due):
            return
        content = {
            "identity": self._identity | {"method": self.method},
            "tuned": self._stored.get("tuned"),
            "history": [vars(line) for line in history],
            "searches": [search.to_record() for search in searches],
        }
        try:
            formats.write_archive(self._path, "checkpoint", content)
            self._failing = False
        except OSError as error:
            if not self._failing:
                warnings.warn(
                    f"{self._path}: the checkpoint could not be saved ({error.strerror or error}); "
                    "the fit goes on, and the file stays as it was until a later try succeeds",
                    stacklevel=2,
                )
            self._failing = True
        self._due = began + (time.perf_counter() - began) / _OVERHEAD


def _first_method(stored: Mapping[str, Any]) -> str:
    """The method of a file that names none."""
    if not stored["tuned"]:
        return POLICY_ITERATION
    return NATURAL_GRADIENT if stored["searches"] else EVOLUTION_STRATEGY


def identity(
    model: BaseModel, start: Policy | None, limits: Limits, seed: int, discount: float | None
) -> dict[str, Any]:
    """The fit as plain values, under the names by which an error calls them."""
    domain = Domain.of(model)
    costs = _fingerprint(limits.costs(*probe_pairs(model))) if limits.weights is None else None
    return {
        "model": [domain.to_record(), None if domain.network else _model_fingerprints(model)],
        "seed": seed,
        "start": _policy_fingerprint(model, start) if start else None,
        "discount": discount,
        "constraint": [limits.names, limits.bounds.tolist(), costs],
    }


def _fingerprint(values: Array) -> float:
    """A weighted sum, to nine digits so that another machine's rounding leaves it alone."""
    flat = np.ravel(values)
    weights = 1 + np.arange(len(flat)) * _GOLDEN % 1
    return float(f"{flat @ weights:.9g}")


def _model_fingerprints(model: BaseModel) -> list[float]:
    """Those of the loss, and of the expected square root of the next state; or of a draw."""
    if explicit := matrix_of(model):
        roots = explicit.transitions @ np.sqrt(np.arange(explicit.n_states))
        return [_fingerprint(explicit.loss), _fingerprint(roots)]
    pairs = probe_pairs(model)
    if Offer.SUCCESSORS not in model.offers:
        return list(map(_fingerprint, model.draw(*pairs, np.random.default_rng(0))))
    after, probabilities = model.successors(*pairs)
    roots = np.einsum("nk,nkd->nd", probabilities, np.sqrt(np.abs(after)))
    return [_fingerprint(model.loss(*pairs)), _fingerprint(roots)]


def _policy_fingerprint(model: BaseModel, policy: Policy) -> float:
    if model.n_actions > 1000 and (Offer.EVENTS in model.offers or not model.actions.listable):
        return _fingerprint(policy.act(probe_states(model), None))
    return _fingerprint(policy.probabilities(probe_states(model)).round(4))

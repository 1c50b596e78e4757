"""A fit's progress on disk. Rounds draw from stored streams, so a resumed fit is the same fit."""

import json
import os
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from alp_gym.support import formats, storage
from planners.common.report import Round
from planners.dual.learner import Score
from planners.dual.search import Search

_KEPT = ("number", "size", "position", "best", "record")
_OVERHEAD = 0.05
"""The share of the time that writing may take."""


class Checkpoint:
    """A file, or with no path nothing at all. `identity` says which fit it belongs to."""

    def __init__(
        self, path: storage.PathLike | None, identity: Callable[[], Mapping[str, Any]]
    ) -> None:
        self._path, self._due = path, 0.0
        self.stored: dict[str, Any] = {}
        if path is None:
            return
        storage.require_writable(path)
        self._identity = json.loads(formats.strict_json(identity()))
        if os.path.exists(path):
            with formats.read_archive(path, "checkpoint") as self.stored:
                theirs = self.stored["identity"]
                others = [key for key, value in self._identity.items() if theirs[key] != value]
            if others:
                raise ValueError(f"{path}: this checkpoint is of a fit with another {others[0]}")

    def resume(self, searches: Sequence[Search]) -> list[Round]:
        """Put the searches where they stood. Returns the history."""
        if "searches" not in self.stored:
            return []
        with formats.damage_in(self._path or "", "checkpoint"):
            for search, saved in zip(searches, self.stored["searches"], strict=True):
                vars(search).update({key: saved[key] for key in _KEPT})
                search.best_score = saved["score"] and Score(**saved["score"])
            return [Round(**line) for line in self.stored["history"]]

    def write(
        self, searches: Sequence[Search], history: Sequence[Round], now: bool = False
    ) -> None:
        """Store the progress, if that is due."""
        if self._path is None or not (now or time.perf_counter() >= self._due):
            return
        began = time.perf_counter()
        content = {
            "identity": self._identity,
            "tuned": self.stored.get("tuned"),
            "history": [vars(line) for line in history],
            "searches": [
                {
                    "score": s.best_score and vars(s.best_score),
                    **{key: vars(s)[key] for key in _KEPT},
                }
                for s in searches
            ],
        }
        formats.write_archive(self._path, "checkpoint", content)
        self._due = began + (time.perf_counter() - began) / _OVERHEAD

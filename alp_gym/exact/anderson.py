"""Anderson acceleration of a fixed-point iteration (Walker and Ni, 2011)."""

import numpy as np

from alp_gym.support.arrays import Floats


class Anderson:
    """Mixes the last `depth` iterates so that their residuals cancel as far as they can.

    It keeps only their differences, in single precision, which halves its memory and traffic.
    """

    def __init__(self, size: int, depth: int) -> None:
        self._residual_steps = np.empty((depth, size), np.float32)
        self._image_steps = np.empty((depth, size), np.float32)
        self._gram = np.zeros((depth, depth))
        self.restart()

    def restart(self) -> None:
        """Forget the past iterates."""
        self._count = 0
        self._last: tuple[Floats, Floats] | None = None

    def propose(self, image: Floats, residual: Floats) -> Floats:
        """The next point, given the map's image of the last one and that point's residual.

        Keeps both arrays, which the caller must not change.
        """
        last, self._last = self._last, (image, residual)
        if last is None:
            return image.copy()
        slot = self._count % len(self._gram)
        self._count += 1
        used = min(self._count, len(self._gram))
        np.subtract(image, last[0], out=self._image_steps[slot])
        np.subtract(residual, last[1], out=self._residual_steps[slot])
        steps = self._residual_steps[:used]
        self._gram[slot, :used] = self._gram[:used, slot] = steps @ steps[slot]
        scale = np.sqrt(self._gram.diagonal()[:used]) + 1e-300
        gram = self._gram[:used, :used] / scale / scale[:, None] + 1e-6 * np.eye(used)
        weights = np.linalg.solve(gram, steps @ residual.astype(np.float32) / scale) / scale
        return np.asarray(image - weights.astype(np.float32) @ self._image_steps[:used])

"""What is expected of interval values before the data speak, and the solver that weighs both.

The unknowns at each location are ln Vnmo and eta at the knots. They are smooth in time, and take a
random walk along the line, so the normal equations are block tridiagonal and cost the same for
each location, however long the line.
"""

import numpy as np
from scipy import linalg

# Standard deviations, each with the time over which it is correlated, in typical reflection times.
_VELOCITY = ((0.7, 4.0), (0.1, 0.25))
_ETA = ((0.25, 8.0), (0.08, 0.5))
# The same, for the change over one spread length along the line.
_VELOCITY_DRIFT = ((0.04, 4.0), (0.015, 0.4))
_ETA_DRIFT = ((0.015, 4.0), (0.005, 0.5))
_FIXED = 1e-5


class Prior:
    """A Gaussian prior on the models of all locations, each a vector of (ln Vnmo, eta) by knot."""

    def __init__(
        self, knots: np.ndarray, gaps: np.ndarray, mean: np.ndarray, free: np.ndarray
    ) -> None:
        """`knots` are in typical times and `gaps` in spread lengths; eta varies at `free` knots."""
        scale = np.where(free, 1.0, _FIXED)
        self.mean, self.gaps = mean, gaps
        self.level = _precision(knots, _VELOCITY, _ETA, scale) / (gaps.size + 1)
        self.drift = _precision(knots, _VELOCITY_DRIFT, _ETA_DRIFT, scale)

    def step(self, models: np.ndarray, normal: np.ndarray, pull: np.ndarray) -> np.ndarray:
        """Return the change of `models` that solves the data's normal equations with the prior."""
        strain = np.diff(models, axis=0) @ self.drift / self.gaps[:, None]
        pull = pull - (models - self.mean) @ self.level
        pull[:-1] += strain
        pull[1:] -= strain
        inverses = self._eliminate(normal)
        for i, gap in enumerate(self.gaps):
            pull[i + 1] += self.drift @ (inverses[i] @ pull[i]) / gap
        change = np.einsum("lij,lj->li", inverses, pull)
        for i in reversed(range(self.gaps.size)):
            change[i] += inverses[i] @ (self.drift @ change[i + 1]) / self.gaps[i]
        return change

    def covariance(self, normal: np.ndarray) -> np.ndarray:
        """Return the posterior covariance at each location."""
        covariance = self._eliminate(normal)
        for i in reversed(range(self.gaps.size)):
            gain = covariance[i] @ self.drift / self.gaps[i]
            covariance[i] += gain @ covariance[i + 1] @ gain.T
        return covariance

    def _eliminate(self, normal: np.ndarray) -> np.ndarray:
        """Return the inverse of each diagonal block, once the blocks before it are eliminated."""
        inverses = normal + self.level
        for i, gap in enumerate(self.gaps):
            link = self.drift / gap
            known = inverses[i].copy()
            inverses[i] = np.linalg.inv(known + link)
            passed = link @ inverses[i] @ known
            inverses[i + 1] += (passed + passed.T) / 2
        inverses[-1] = np.linalg.inv(inverses[-1])
        return inverses


def _precision(knots: np.ndarray, velocity: tuple, eta: tuple, scale: np.ndarray) -> np.ndarray:
    apart = np.abs(knots[:, None] - knots)
    blocks = []
    for (trend, long), (detail, short) in (velocity, eta):
        # Matern covariances: a trend with a continuous gradient, and rougher layering on it.
        covariance = trend**2 * (1 + apart / long) * np.exp(-apart / long)
        blocks.append(np.linalg.inv(covariance + detail**2 * np.exp(-apart / short)))
    return linalg.block_diag(blocks[0], blocks[1] / np.outer(scale, scale))

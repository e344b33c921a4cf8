"""The margin that a quantity needs, to stay below a limit with the stated confidence."""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from dtwin_pde.arrays import Array
from dtwin_pde.core.planning.outlook import Spread

_SHOCKS = 32  # samples of the noise, if there are no draws to pair them with


class Margins(NamedTuple):
    """Of J rows, at the U checks of a `Spread`. The quantile is shift + width above σ̂'s value.

    Attributes:
        learnable: the part of the width that knowing σ would remove.
        weights: those of each draw's deviation in the quantile's gradient, shape (U, M, J).
    """

    shift: Array
    width: Array
    learnable: Array
    weights: Array | None


class Survey(NamedTuple):
    """Of many nodes, at the U checks of a `Spread`.

    Attributes:
        margins: rough ones, shape (U, nodes).
        excess: the standard deviations to add, for the confidence to hold at all nodes together.
        samples: of the deviation about its mean, shape (U, any, columns).
    """

    margins: Array
    excess: Array
    samples: Array


class Quantiles:
    """The noise is Gaussian. The draws count as Gaussian too, unless their own tail is longer.

    They are few, so Student's quantile takes the place of the normal one for them.
    """

    def __init__(self, confidence: float) -> None:
        self.confidence, self.normal = confidence, float(ndtri(confidence))

    def margins(
        self,
        spread: Spread,
        deviations: Array | None,
        columns: slice,
        rows: Array,
        excess: Array | float = 0.0,
    ) -> Margins:
        """`excess` adds standard deviations; it has shape (U, 1)."""
        rows = rows.astype(spread.roots.dtype)
        noise = (rows @ spread.roots[:, columns]).astype(float)
        squares = self.normal**2 * np.einsum("ujr,ujr->uj", noise, noise)
        scale = 1 + excess / self.normal
        if deviations is None:
            none = np.zeros(squares.shape)
            return Margins(none, scale * np.sqrt(squares), none, None)
        values, count = (deviations[:, :, columns] @ rows.T).astype(float), deviations.shape[1]
        shift = values.sum(axis=1) / count
        values = values - shift[:, None]
        variance = np.maximum(np.einsum("umj,umj->uj", values, values) / (count - 1), 1e-300)
        student, place, share = _for_few(self.confidence, count)
        ordered = np.sort(values, axis=1)
        tail = ordered[:, place] + share * (ordered[:, place + 1] - ordered[:, place])
        parametric = np.maximum(student**2 * variance, tail.clip(0.0) ** 2)
        root = np.sqrt(parametric + squares)
        pull = scale * parametric / variance / ((count - 1) * root)
        weights = 1 / count + pull[:, None] * values
        return Margins(shift, scale * root, scale * (root - np.sqrt(squares)), weights)

    def survey(
        self, spread: Spread, deviations: Array | None, columns: slice, rows: Array, values: Array
    ) -> Survey:
        """Look over many nodes at once, whose `values` at σ̂ have shape (U, nodes).

        In standard deviations, the largest of Gaussian values is no wider than one of them
        (Borell's inequality), so its mean above that of the hottest node is enough to add.
        """
        roots, count = (
            spread.roots[:, columns],
            _SHOCKS if deviations is None else len(deviations[0]),
        )
        samples = _shocks(count, roots.shape[2]).astype(roots.dtype) @ roots.mT
        if deviations is not None:
            samples = samples + deviations[:, :, columns]
        centre = samples.mean(axis=1, keepdims=True)
        samples = samples - centre
        seen = samples.astype(np.float32, copy=False) @ rows.T.astype(np.float32)
        widths = np.sqrt(np.einsum("umj,umj->uj", seen, seen) / count) + np.float32(1e-30)
        margins = centre[:, 0] @ rows.T + self.normal * widths
        edges = values + margins
        gaps = (edges.max(axis=1, keepdims=True) - edges).astype(np.float32)
        with np.errstate(over="ignore"):
            excess = ((seen - gaps[:, None]) / widths[:, None]).max(axis=2).mean(axis=1)
        return Survey(margins, excess.clip(0.0)[:, None], samples)


@cache
def _for_few(confidence: float, count: int) -> tuple[float, int, float]:
    """Return Student's factor, and where the quantile of a further draw lies among sorted ones."""
    position = min(confidence * (count + 1) - 1, count - 1)
    place = min(int(position), count - 2)
    return float(stdtrit(count - 1, confidence) * np.sqrt(1 + 1 / count)), place, position - place


@cache
def _shocks(count: int, size: int) -> Array:
    """They are the same at every sample, so that margins do not flicker."""
    half = np.random.default_rng(0).standard_normal((count // 2, size))
    half /= np.sqrt((half**2).mean(axis=0))
    return np.vstack([half, -half])

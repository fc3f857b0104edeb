"""Written residuals that hold indicators (Chen and Pouzo 2015, equation 1.1 and section 4.3)."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cache

import numpy as np

from ...core.annealing import DENSITY, Annealed, scales_at_zero
from ...core.distance import Nonlinear
from ...core.fields import Array
from ...core.fit import Problems
from ...core.linalg import Span
from ...core.optimise import Function, gauss_newton
from ...core.weighting import stacked
from ..evaluation import Evaluation
from ..steps import Switches

_ONE_SIDED = "a comparison in the residual is the same for all observations; set method.start"
_TIED = "the data are tied where a comparison in the residual turns; they must be continuous"


def residual_functions(evaluation: Evaluation) -> tuple[Function, Function]:
    """The residuals, one equation's after another's, and minus their derivative."""
    return (
        lambda coef: evaluation.values(coef).reshape(len(coef), -1),
        lambda coef: evaluation.slopes(coef, sign=-1).reshape(*coef.shape, -1),
    )


@dataclass(frozen=True)
class Smoothing:
    """Each step is smoothed over `bandwidth` times the local scale of its index."""

    switches: Switches
    bandwidth: float

    def _scales(self, evaluation: Evaluation, coef: Array) -> Array:
        return scales_at_zero(evaluation.values(coef, self.switches.indices))

    def criterion(self, evaluation: Evaluation, plain: Nonlinear) -> Annealed:
        """In the place of the `plain` one, with the bandwidths at its start."""
        widths, batch = self.bandwidth * self._scales(evaluation, plain.start), evaluation.batch

        def widened(factor: float) -> tuple[Function, Function]:
            own = dict(zip(self.switches.widths, factor * widths.swapaxes(0, 1), strict=True))
            return residual_functions(
                Evaluation(self.switches.smoothed, batch, evaluation.functions.components, own)
            )

        at: Callable[[float], tuple[Function, Function]] = cache(widened)
        own = {x.name: getattr(plain, x.name) for x in fields(plain)}
        return replace(Annealed(**own, widened=at), function=at(1)[0], derivative=at(DENSITY)[1])

    def start(
        self, evaluation: Evaluation, plain: Callable[[Array], Nonlinear], single: Span, coef: Array
    ) -> Array:
        """Far from the data a step is flat. So centre the indices first, and then narrow the bandwidths."""
        root = plain(coef).root
        for _ in range(3):
            coef = self._centred(evaluation, single, root, coef)
        for factor in sorted({2 / self.bandwidth, 1 / self.bandwidth, 4, 2, 1}, reverse=True):
            coef = self.criterion(evaluation, plain(coef)).descended(coef, factor, 5).coef
        return coef

    def _centred(self, evaluation: Evaluation, single: Span, root: Array | None, start: Array) -> Array:
        """Minimum distance for the indices and any smooth residuals, winsorised and in units of their spreads."""
        nodes = [*self.switches.indices, *self.switches.stepless]
        instruments, values = stacked(single, len(nodes)), evaluation.values(start, nodes)
        low, high = np.quantile(values, [0.1, 0.9], axis=-1, keepdims=True)
        excess, spread = values - np.clip(values, low, high), np.where(high > low, high - low, 1)

        def moments(coef: Array) -> Array:
            found = instruments.coordinates(
                ((evaluation.values(coef, nodes) - excess) / spread).reshape(len(coef), -1)
            )
            return found if root is None else np.hstack([found, (coef[:, None] @ root)[:, 0]])

        def slopes(coef: Array) -> Array:
            found = instruments.coordinates(
                (evaluation.slopes(coef, nodes) / spread[:, None]).reshape(*coef.shape, -1)
            )
            return found if root is None else np.concatenate([found, root], -1)

        return gauss_newton(moments, slopes, start, steps=5).coef

    def problems(self, evaluation: Evaluation, coef: Array) -> Problems:
        """A fitted function's own wiggles can hide ties, so they are also sought with the unknowns at zero."""
        indices, bare = (
            evaluation.values(own, self.switches.indices) for own in (coef, np.zeros(coef.shape))
        )
        count = int(indices.shape[-1] ** (2 / 3))
        near = np.take_along_axis(bare, np.argpartition(np.abs(indices), count)[..., :count], -1)
        tied = ((near == np.median(near, -1, keepdims=True)).mean(-1) > 0.4) & (np.ptp(bare, axis=-1) > 0)
        tied |= np.isnan(scales_at_zero(indices)[..., 0])
        crossing = (indices < 0).any(-1) & (indices > 0).any(-1)
        return {_ONE_SIDED: ~crossing.all(-1), _TIED: tied.any(-1)}

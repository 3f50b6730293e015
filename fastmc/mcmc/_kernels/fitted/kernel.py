"""The kernel with a fitted proposal, which is also the default for a density without a gradient."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fastmc._runtime import checks
from fastmc._runtime.core import Stream
from fastmc.mcmc._core.kernel import Kernel, factor_of, spread_setting
from fastmc.mcmc._core.on import On
from fastmc.mcmc._core.stepper import Stepper
from fastmc.mcmc._core.tether import TetheredDensity
from fastmc.mcmc._kernels.fitted.step import MOST_COMPONENTS, WARMUP, FittedStepper
from fastmc.mcmc._kernels.random_walk import RandomWalk
from fastmc.model._densities.density import Density

_LARGEST = 50  # coordinates; beyond, a warm-up has too few effective draws for a fit
_COMPONENTS = 8
_MOST_MOVES = 40  # in a step of warm-up, unless a random walk's own warm-up would be longer
_HIGHEST_DF = 200
_KEYS = ("weights", "dfs", "centres", "shapes", "walk", "shares", "step", "box", "moves")


class FittedProposal(Kernel):
    """Metropolis-Hastings moves that learn the posterior's shape in warm-up. Needs no gradient.

    Each chain fits a mixture of Student-t laws to its own draws. It then mixes independent draws
    from that with Crank-Nicolson steps and a random walk, which keep it right where the fit is
    poor. A step takes as many moves as make the draws nearly independent, up to 25.

    Args:
        components: The most that the mixture may have, from 1 to 12.
        fit: What an earlier run arrived at, as in `FittedProposal(**run.tuning[0])`. Then nothing
            adapts.
        on: The parameters to move; at most 50 free coordinates.

    Raises:
        ValueError: If `fit` is not such a result, or there are too many coordinates.
    """

    _effort = 5.0
    _tether = "cut"  # a fit lies in one turn of an angle

    def __init__(
        self, components: int = _COMPONENTS, *, fit: Mapping[str, Any] | None = None, on: On = None
    ) -> None:
        super().__init__(on)
        self.components = checks.count("components", components, 1, MOST_COMPONENTS)
        self.fit = None if fit is None else _checked(fit)

    def _has_lengths(self) -> bool:
        return self.fit is not None

    def _default_warmup(self, size: int) -> int:
        return WARMUP

    def _stepper(self, density: Density, stream: Stream) -> Stepper:
        if (size := density.size) > _LARGEST:
            raise ValueError(
                f"FittedProposal moves at most {_LARGEST} coordinates, not {size}; use "
                "fm.RandomWalk(), or split the parameters into blocks with on= in an fm.Cycle"
            )
        if self.fit is None:
            return FittedStepper(density, stream, None, None, self.components, _most_moves(size))
        walk = factor_of("the walk of fit", self.fit["walk"], size)
        return FittedStepper(density, stream, self.fit, walk, MOST_COMPONENTS, 1)


class DefaultFit(RandomWalk):
    """`FittedProposal` in the place of the random walk, which programs know as the default.

    So its tuning, and its name in checkpoints, are those of the walk among its moves. With that
    tuning given, or with too many coordinates, it is that walk. It always moves all parameters.
    """

    _thin = 1
    _tether = FittedProposal._tether

    @classmethod
    def thinned(cls, thin: int) -> "DefaultFit":
        """For a run that keeps every `thin`-th step, whose steps need fewer moves."""
        kernel = cls()
        kernel._thin = thin
        return kernel

    @property
    def _kind(self) -> str:
        return "RandomWalk"

    def _is_walk(self, size: int) -> bool:
        return self._has_lengths() or size > _LARGEST

    def _default_warmup(self, size: int) -> int:
        return super()._default_warmup(size) if self._is_walk(size) else WARMUP

    def _stepper(self, density: Density, stream: Stream) -> Stepper:
        if self._is_walk(density.size):
            return super()._stepper(density, stream)
        most = _most_moves(density.size)
        looks_ahead = not isinstance(density, TetheredDensity)  # whose cuts move at every step
        return FittedStepper(
            density, stream, None, None, _COMPONENTS, most, self._thin, looks_ahead, False
        )


def _most_moves(size: int) -> float:
    return max(_MOST_MOVES, RandomWalk()._default_warmup(size) / WARMUP)


def _checked(fit: Any) -> dict[str, Any]:
    if not isinstance(fit, Mapping) or set(fit) != set(_KEYS):
        raise ValueError(f"fit must be a dict with the keys {_KEYS}, as in run.tuning[0]['fit']")
    walk = spread_setting("the walk of fit", fit["walk"])
    count, size = np.size(fit["weights"]), len(np.atleast_1d(walk))
    shapes = (count,), (count,), (count, size), (count, size, size), (size, size), (3,), ()
    arrays = {key: checks.finite(f"{key} of fit", fit[key]).copy() for key in _KEYS[:-2]}
    box = checks.floats("box of fit", fit["box"]).copy()
    if box.shape != (2, size) or not (np.isfinite(box[0]) & (box[1] > 0)).all():
        raise ValueError(f"box of fit must hold {size} middles and positive half widths, got {box}")
    for (key, array), shape in zip(arrays.items(), shapes, strict=True):
        if array.shape != shape:
            raise ValueError(f"{key} of fit must have shape {shape}, got {array.shape}")
    weights, dfs, shares, step = (arrays[key] for key in ("weights", "dfs", "shares", "step"))
    checks.count("the number of components of fit", count, 0, MOST_COMPONENTS + 1)
    checks.require("weights of fit", weights, weights > 0, "positive")
    checks.require("dfs of fit", dfs, (dfs >= 1) & (dfs <= _HIGHEST_DF), f"1 to {_HIGHEST_DF}")
    checks.require("step of fit", step, (step > 0) & (step <= 1), "above 0 and at most 1")
    if shares.min() < 0 or abs(shares.sum() - 1) > 1e-9:
        raise ValueError(f"shares of fit must be chances that sum to 1, got {shares}")
    for shape_matrix in arrays["shapes"]:
        spread_setting("each of the shapes of fit", shape_matrix)
    moves = checks.count("moves of fit", fit["moves"])
    return arrays | {"step": float(step), "box": box, "moves": moves}

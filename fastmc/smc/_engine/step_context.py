"""What one particle's step may ask of its surroundings, traced or in plain Python."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fastmc._runtime.types import Shape
from fastmc.dist import Categorical, Distribution
from fastmc.dist._base import Noise, surely
from fastmc.dist._real import LocationScale
from fastmc.trace._graph.gradient import jacobian
from fastmc.trace._record.array import Traced
from fastmc.trace._record.conversions import traced


class StepContext:
    """Plain Python. A `strict` context raises for invalid parameters, which otherwise give NaN."""

    is_traced = False

    def __init__(self, noise: Noise, strict: bool = False) -> None:
        self.noise, self.strict = noise, strict
        self.faults: list[Any] = []

    def adopt(self, function: Any) -> Any:
        return function

    def vet(self, law: Distribution, drawn: bool = False) -> None:
        """Notes invalid parameters. A draw may have a scale of zero, and is then certain."""
        for name, quality, invalid in law._faults():
            if drawn and name == "scale" and isinstance(law, LocationScale):
                quality, invalid = "non-negative", law.scale < 0
            if self.strict and np.any(invalid):
                raise ValueError(f"{name} must be {quality}, but a particle has {law!r}")
            if drawn and not surely(~invalid):
                self.faults.append(invalid)

    def draw(self, law: Distribution, shape: Shape = ()) -> Any:
        self.vet(law, drawn=True)
        shape = shape or law._batch_shape()
        if isinstance(law, Categorical):  # by inversion, whether or not the weights are known
            running = np.cumsum(law._weights(), -1)
            level = self.noise.uniform(shape) * running[..., -1]
            return np.sum((running < np.expand_dims(level, -1)) * 1, -1)
        value = law._draw(self.noise, shape)
        value = value if hasattr(value, "astype") else np.asarray(value)
        return value.astype(np.int64) if law._is_discrete else value

    def differentiate(self, function: Callable[[Any], Any], size: int) -> tuple[Any, Any]:
        """`function` at `size` zeros, and the Jacobian there of its first result."""
        raise NotImplementedError


class TracedStepContext(StepContext):
    """`origin` is an input that is later set to zero. Derivatives are taken by it."""

    is_traced = True

    def __init__(self, scope: Any, origin: Traced) -> None:
        super().__init__(scope)
        self._scope, self._origin = scope, origin

    def adopt(self, function: Any) -> Any:
        return self._scope.adopt(function)

    def differentiate(self, function: Callable[[Any], Any], size: int) -> tuple[Any, Any]:
        origin = self._origin
        results = function(origin[:size])
        value = traced(origin.recorder, results[0])
        slopes = origin.like(jacobian(value.node, origin.node), (value.size, origin.size))
        return results, slopes[:, :size]


class SteadyNoise:
    """A typical value in place of each draw, so that a tape and Python can be compared."""

    CONSTANTS = (("draw_uniform", 0.618), ("draw_normal", 0.414), ("draw_exponential", 0.732))
    SHARE = 0.875

    def uniform(self, shape: Shape) -> Any:
        return np.full(shape, self.CONSTANTS[0][1])

    def normal(self, shape: Shape) -> Any:
        return np.full(shape, self.CONSTANTS[1][1])

    def exponential(self, shape: Shape) -> Any:
        return np.full(shape, self.CONSTANTS[2][1])

    def gamma(self, concentration: Any, shape: Shape) -> Any:
        return np.full(shape, concentration * self.SHARE)

    def von_mises(self, kappa: Any, shape: Shape) -> Any:
        return self.gamma(kappa, shape)

    def poisson(self, mean: Any, shape: Shape) -> Any:
        return np.floor(self.gamma(mean, shape) + 0.382)

    def binomial(self, trials: Any, probability: Any, shape: Shape) -> Any:
        return self.poisson(trials * probability, shape)

    @classmethod
    def rewrite(cls, node: Any) -> Any:
        """The same for a node of a graph; None if it is no draw."""
        if not node.op.startswith("draw_"):
            return None
        if not node.args:
            return node.graph.fill(node.graph.number(dict(cls.CONSTANTS)[node.op]), node.size)
        value = (node.args[0] * node.args[1] if len(node.args) > 1 else node.args[0]) * cls.SHARE
        is_count = node.op in ("draw_poisson", "draw_binomial")
        value = (value + 0.382).to("floor") if is_count else value
        return node.graph.fill(value, node.size)

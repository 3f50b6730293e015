"""`map` and `predict`, as methods of a result. What they need loads at their first call."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from fastmc._runtime.core import draw_key
from fastmc._runtime.types import Floats, Seed
from fastmc.model._parameters.layout import Layout


class FunctionsOfDraws:
    """The methods that all results with draws share."""

    _layout: Layout

    def _flat_draws(self) -> Floats:
        """Flat points along the last axis."""
        raise NotImplementedError

    def _weighted(self) -> Any:
        """Which draws have any weight, or None for all."""
        return None

    def keys(self) -> list[str]:
        """The names of the parameters."""
        return [entry.name for entry in self._layout.entries]

    def __iter__(self) -> Iterator[str]:
        return iter(self.keys())

    def __getitem__(self, name: str) -> Any:
        return Layout([self._layout.entry(name)], False).unflatten(self._flat_draws())

    def map(self, f: Callable[..., Any], *, threads: int | None = None) -> Any:
        """A function of the parameters, at every draw. It is traced, and runs natively.

        Args:
            f: It takes a point as `log_prob` does, though it may leave out parameters of a dict. It
                returns a number, an array or a dict of them.
            threads: The most threads to use.

        Returns:
            What `f` returns, with the axes of the draws in front.

        Raises:
            TypeError: If `f` asks for a name that is no parameter.
            ValueError: If the keys or shapes of what `f` returns change.
        """
        from fastmc.model._derived.mapped import map_draws

        return self._where_defined(lambda points: map_draws("f", f, self._layout, points, threads))

    def predict(
        self, f: Callable[..., Any], *, threads: int | None = None, rng: Seed = None
    ) -> Any:
        """Simulates data: one draw from the distribution that `f` returns, at every draw.

        Args:
            f: As for `map`, but it returns a distribution or a dict of them.
            threads: The most threads to use.
            rng: A seed or a NumPy generator.

        Returns:
            An array or a dict of arrays, with the axes of the draws in front.

        Raises:
            TypeError: If `f` returns no distribution.
            ValueError: If a distribution has invalid parameters. The message names the draw.
        """
        from fastmc.model._derived.predicted import predict_draws

        key = draw_key(rng)
        return self._where_defined(
            lambda points: predict_draws("f", f, self._layout, points, key, threads)
        )

    def _where_defined(self, apply: Callable[[Floats], Any]) -> Any:
        """A function may fail outside the support, where draws have no weight. Those get NaN."""
        points, kept = self._flat_draws(), self._weighted()
        try:
            return apply(points)
        except (ValueError, ArithmeticError):
            if kept is None or kept.all():
                raise

        def spread(values: Floats) -> Floats:
            whole = np.full((len(points), *values.shape[1:]), np.nan)
            whole[kept] = values
            return whole

        found = apply(points[kept])
        return (
            {k: spread(x) for k, x in found.items()} if isinstance(found, dict) else spread(found)
        )

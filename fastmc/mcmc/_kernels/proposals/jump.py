"""A reversible jump between two models, and its Jacobian."""

import functools
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import numpy as np

from fastmc._runtime import checks
from fastmc._runtime.types import Floats
from fastmc.dist._base import Distribution
from fastmc.dist._scipy import as_distribution
from fastmc.mcmc._core.audit import Audit
from fastmc.mcmc._kernels.proposals.laws import ProposerFactory, tape_of, trial_noise
from fastmc.model._compare import Case, Results, values_agree
from fastmc.model._contract import Contract
from fastmc.model._parameters.layout import Layout
from fastmc.model._parameters.transform import Transform
from fastmc.trace._graph.gradient import jacobian
from fastmc.trace._tape.machine import Machine
from fastmc.trace._tape.tape import Tape
from fastmc.trace._trace import Scope, lift

_TRIALS = 3
_DIFFERENCE = 1e-6
_DIFFERENCE_ERROR = 1e-3  # of a log determinant from such differences


class Jump:
    """A move between two models of `reversible_jump`, in both directions.

    From the point x, it draws u from `auxiliary` and goes to `y, v = forward(x, u)`. The way back
    draws v from `reverse_auxiliary` and goes to `x, u = backward(y, v)`. Where an auxiliary is
    None, its variable is left out of the arguments and results. Points are shaped like their
    model's `init`.

    Args:
        source: The name or place of the model of x.
        destination: That of the model of y.
        auxiliary: The continuous distribution of u, or a function from x to it.
        forward: The map to y. By default y is x with u appended, both flattened.
        backward: Its inverse.
        reverse_auxiliary: The continuous distribution of v, or a function from y to it.

    Raises:
        TypeError: If only one of `forward` and `backward` is given.
    """

    def __init__(
        self,
        source: Hashable,
        destination: Hashable,
        auxiliary: Any = None,
        *,
        forward: Callable[..., Any] | None = None,
        backward: Callable[..., Any] | None = None,
        reverse_auxiliary: Any = None,
    ) -> None:
        if (forward, backward) != (None, None) and not (callable(forward) and callable(backward)):
            raise TypeError(
                f"forward and backward must both be functions, got {forward!r} and {backward!r}"
            )
        self.source, self.destination = source, destination
        self.forward, self.backward = forward, backward
        self.auxiliary = _check_auxiliary("auxiliary", auxiliary)
        self.reverse_auxiliary = _check_auxiliary("reverse_auxiliary", reverse_auxiliary)

    def __repr__(self) -> str:
        return f"Jump({self.source!r}, {self.destination!r})"


def _check_auxiliary(name: str, given: Any) -> Any:
    is_function = callable(given) and not hasattr(given, "rvs")
    return given if given is None or is_function else as_distribution(name, given)


class JumpEnd:
    """A model with its auxiliary variable. A `pair` is both of them in one flat array."""

    def __init__(self, transform: Transform, auxiliary: Any, start: Floats) -> None:
        self.transform, self.auxiliary, self.start = transform, auxiliary, start
        self.layout: Layout = transform.layout
        if transform.size != self.layout.size or transform.is_integer.any():
            raise ValueError("a jump cannot map Simplex or Integer parameters")
        law = self.law(transform.constrain(start)[0])
        self.shape = (0,) if law is None else law._batch_shape() + law._event_shape()
        if law is not None and law._is_discrete:
            raise ValueError(f"an auxiliary must be continuous, got {law!r}")
        self.size = self.layout.size + int(np.prod(self.shape))

    def law(self, point: Any, scope: Scope | None = None) -> Distribution | None:
        if self.auxiliary is None or isinstance(self.auxiliary, Distribution):
            return self.auxiliary
        function = self.auxiliary if scope is None else scope.adopt(self.auxiliary)
        return as_distribution("an auxiliary", function(self.layout.unflatten(point.copy())))

    def weigh(self, pair: Any, free: Any, scope: Scope | None) -> Any:
        """The auxiliary's log density, less the Jacobian that the model's density includes."""
        law, extra = self.law(pair[: self.layout.size], scope), pair[self.layout.size :]
        logpdf = 0.0 if law is None else np.sum(law.logpdf(extra.reshape(self.shape)))
        return logpdf - self.transform.constrain(free)[1]

    def leave(self, noise: Any, free: Any, scope: Scope | None = None) -> list[Any]:
        pair = self.transform.constrain(free)[0]
        if (law := self.law(pair, scope)) is not None:
            pair = np.concatenate([pair, np.ravel(law._draw(noise, law._batch_shape()))])
        return [pair, -self.weigh(pair, free, scope)]

    def enter(self, pair: Any) -> Any:
        return self.transform.unconstrain(pair[: self.layout.size])

    def unpack(self, pair: Any) -> tuple[Any, ...]:
        point = self.layout.unflatten(pair[: self.layout.size])
        if self.auxiliary is None:
            return (point,)
        extra = pair[self.layout.size :]
        return point, extra.reshape(self.shape) if self.shape else extra[0]

    def pack(self, result: Any) -> Any:
        if self.auxiliary is not None and not (isinstance(result, tuple) and len(result) == 2):
            raise ValueError(
                f"a jump's map must return the point and its auxiliary, got {result!r}"
            )
        point, *extra = (result,) if self.auxiliary is None else result
        parts = (
            [point[entry.name] for entry in self.layout.entries] if self.layout.is_dict else [point]
        )
        pair = _flatten([*parts, *extra])
        if pair.size != self.size:
            raise ValueError(f"a jump's map must return {self.size} numbers, got {pair.size}")
        return pair


def _flatten(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return np.concatenate([_flatten(item) for item in value])
    return np.ravel(value)


class JumpDirection:
    """One direction of a jump."""

    def __init__(
        self, name: str, old: JumpEnd, new: JumpEnd, function: Callable[..., Any] | None
    ) -> None:
        self.name, self.old, self.new, self.function = name, old, new, function
        if old.size != new.size:
            raise ValueError(
                f"the dimensions of {name} must match, but with their auxiliaries its models have "
                f"{old.size} and {new.size}"
            )

    def map(self, pair: Any, scope: Scope | None = None) -> Any:
        if self.function is None:
            return pair
        function = self.function if scope is None else scope.adopt(self.function)
        return self.new.pack(function(*self.old.unpack(pair.copy())))

    def log_determinant(self, pair: Floats) -> float:
        """By central differences, for a map that cannot be traced."""
        if self.function is None:
            return 0.0
        steps = _DIFFERENCE * np.maximum(np.abs(pair), 1e-3)
        columns = [self.map(pair + step) - self.map(pair - step) for step in np.diag(steps)]
        return float(np.linalg.slogdet(np.array(columns) / (2 * steps[:, None]))[1])

    def propose(self, noise: Any, free: Floats) -> tuple[Floats, Callable[[], Any]]:
        @np.errstate(all="ignore")
        def correction() -> Any:
            return term + self.new.weigh(image, arrival, None) + self.log_determinant(pair)

        with np.errstate(all="ignore"):
            pair, term = self.old.leave(noise, free[: self.old.layout.size])
            image = self.map(pair)
            arrival = self.new.enter(image)
        return arrival, correction

    def check_inverse(self, back: "JumpDirection") -> None:
        noise = trial_noise()
        for _ in range(_TRIALS):
            with np.errstate(all="ignore"):
                pair = self.old.leave(noise, self.old.start)[0]
                image = checks.floats("the result of a jump's map", self.map(pair))
                is_inside = np.isfinite(self.new.enter(image)).all()
                if is_inside and not values_agree(pair, returned := back.map(image), _DIFFERENCE):
                    raise ValueError(
                        f"forward and backward of {self.name} must undo each other, but {pair} "
                        f"comes back as {returned}"
                    )

    def _tapes(self, contract: Contract) -> list[Tape]:
        def arrive(scope: Scope, pair: Any) -> list[Any]:
            image = self.map(pair, scope)
            free = self.new.enter(image)
            return [free, self.new.weigh(image, free, scope), image]

        first = contract.trace(
            lambda scope, x: self.old.leave(scope, x, scope), [(self.old.layout.size,)]
        )
        second = contract.trace(arrive, [(self.old.size,)])
        (pair,), (free, term, image) = second.inputs, second.outputs
        if image is not pair:
            square = (pair.size, pair.size)
            matrix = jacobian(image, pair)
            term = term + lift(lambda x: [np.linalg.slogdet(x.reshape(square))[1]], matrix)[0]
        return [tape_of(first.inputs, first.outputs), tape_of([pair], [free, term])]

    def _cases(self, machines: list[Machine], noise: Any, free: Floats) -> Iterator[Case]:
        """The tape draws the auxiliary, and the functions say what follows from it."""
        pair, term = machines[0](free, stream=noise)
        arrival, rest = machines[1](pair)

        def where() -> str:
            return self.old.layout.describe(self.old.transform.apply(free)[0])

        def arrive() -> Results:
            return Results(values=_finite_or_nan(self.new.enter(self.map(pair))))

        def weigh() -> Results:
            density = self.new.weigh(self.map(pair), arrival, None)
            return Results([density + self.log_determinant(pair)])

        yield Case(Results(term), lambda: Results([-self.old.weigh(pair, free, None)]), where)
        yield Case(Results(values=_finite_or_nan(arrival)), arrive, where, _DIFFERENCE)
        if np.isfinite(arrival).all():
            yield Case(Results(rest), weigh, where, _DIFFERENCE_ERROR * (1 + abs(rest.item())))

    def factory(self, audit: Audit, owner: Hashable) -> ProposerFactory:
        """Traces this direction if it can. `audit` belongs to the model that the jump leaves."""
        size = self.new.layout.size
        contract = audit.contract(owner, f"{self.name}, with a Jacobian from finite differences,")
        if tapes := contract.attempt(lambda: self._tapes(contract)):
            cases = functools.partial(self._cases, list(map(Machine, tapes)), trial_noise())
            if audit.watch(owner, cases, [self.old.start] * _TRIALS):
                return ProposerFactory(tapes, None, size)
        return ProposerFactory([], self.propose, size)


def _finite_or_nan(free: Floats) -> Floats:
    """Infinities and NaN all mean that a jump is rejected."""
    return np.where(np.isfinite(free), free, np.nan)

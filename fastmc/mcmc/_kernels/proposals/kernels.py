"""The kernels that draw from the user's distributions."""

import functools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from fastmc._runtime.core import Stream
from fastmc._runtime.types import Floats, Integers, Symbolic
from fastmc._runtime.warn import ConvergenceWarning, warn
from fastmc.dist._scipy import as_distribution
from fastmc.mcmc._core.kernel import Kernel, KernelContext, Plan
from fastmc.mcmc._core.on import On, ParameterBlock, find_block
from fastmc.mcmc._core.stepper import Stepper
from fastmc.mcmc._kernels.proposals.laws import Law, ProposerFactory, replaced, tape_of, trial_noise
from fastmc.mcmc._kernels.proposals.steps import ProposalStepper
from fastmc.model._compare import Case, Results
from fastmc.model._densities.density import Density
from fastmc.model._parameters.layout import Layout
from fastmc.model._parameters.transform import Transform
from fastmc.trace._tape.machine import Machine
from fastmc.trace._tape.tape import Tape
from fastmc.trace._trace import Scope

_SEAM_TRIALS = 50
_TRIALS = 3


class _Proposing(Kernel):
    _tether = None
    _role = ""  # what messages call the source of the distributions
    _is_exact = False

    def _law(
        self, layout: Layout, block: ParameterBlock, point: Any, scope: Scope | None = None
    ) -> Law:
        raise NotImplementedError

    def _discrete(self, transform: Transform, layout: Layout, on: On) -> list[int]:
        with np.errstate(all="ignore"):
            law = self._law(layout, find_block(transform, on), transform.init)
        return [int(i) for each, places in law.pieces if each._is_discrete for i in places.flat]

    def _plan(self, context: KernelContext) -> Plan:
        fit = _Fit(self, context)
        fit.validate()
        is_exact = self._is_exact and not context.is_tempered
        if is_exact:
            fit.compare_with_target()
        tapes = fit.compile(is_exact)
        factory = ProposerFactory(tapes, None if tapes else fit.propose, fit.block.free.size)
        return _ProposalPlan(factory, fit.block.free, is_exact)


class _OfThePoint(_Proposing):
    def __init__(self, name: str, function: Callable[..., Any], on: On) -> None:
        super().__init__(on)
        if not callable(function) or hasattr(function, "logpdf"):
            raise TypeError(
                f"{name} must be a function that returns a distribution, got {function!r}; for a "
                "fixed distribution use fm.Independence"
            )
        self._function = function

    def _law(
        self, layout: Layout, block: ParameterBlock, point: Any, scope: Scope | None = None
    ) -> Law:
        function = self._function if scope is None else scope.adopt(self._function)
        given = layout.call(function, point.copy())
        return Law(f"the result of {self._role}", given, layout, block)


class MetropolisHastings(_OfThePoint):
    """Proposes from the distribution that `proposal` returns, with the Hastings correction.

    Args:
        proposal: A function that gets the whole point as `log_prob` does. It returns the
            distribution of the block's new constrained values, or a dict of them by name.
        on: The parameters to update, by name or index; all by default.

    Raises:
        TypeError: If `proposal` is a distribution, which calls for `Independence`, or no function.
    """

    _role = "proposal"

    def __init__(self, proposal: Callable[..., Any], *, on: On = None) -> None:
        super().__init__("proposal", proposal, on)
        self.proposal = proposal


class Gibbs(_OfThePoint):
    """Draws the block from its distribution given all other parameters.

    Under `Tempering` and in `anneal`, that distribution serves as a proposal.

    Args:
        conditional: A function that gets the whole point as `log_prob` does. It returns that
            distribution, or a dict of independent ones by name.
        on: The parameters to update, by name or index; all by default.

    Raises:
        TypeError: If `conditional` is no function.
    """

    _role = "conditional"
    _is_exact = True

    def __init__(self, conditional: Callable[..., Any], *, on: On = None) -> None:
        super().__init__("conditional", conditional, on)
        self.conditional = conditional


class Independence(_Proposing):
    """Proposes from one fixed distribution, with the Hastings correction.

    Args:
        distribution: That of the block's constrained values, or a dict of them by name.
        on: The parameters to update, by name or index; all by default.

    Raises:
        TypeError: If it is no distribution.
    """

    _role = "distribution"

    def __init__(self, distribution: Any, *, on: On = None) -> None:
        super().__init__(on)
        self.distribution = check_distributions("distribution", distribution)

    def _law(
        self, layout: Layout, block: ParameterBlock, point: Any, scope: Scope | None = None
    ) -> Law:
        return Law(self._role, self.distribution, layout, block)


def check_distributions(name: str, given: Any) -> Any:
    if isinstance(given, Mapping):
        return {key: as_distribution(f"{name}[{key!r}]", each) for key, each in given.items()}
    return as_distribution(name, given)


class _Fit:
    """A proposing kernel on one block of one model. Its laws speak of constrained points."""

    def __init__(self, kernel: _Proposing, context: KernelContext) -> None:
        self.kernel, self.context, self.transform = kernel, context, context.space.transform
        self.block, self.layout = context.block(kernel.on), self.transform.layout
        self.law = functools.partial(kernel._law, self.layout, self.block)

    def __getstate__(self) -> dict[str, Any]:
        """What `propose` needs, for a chain in another process."""
        return {name: x for name, x in vars(self).items() if name not in ("context", "forward")}

    def constrain(self, free: Any) -> tuple[Any, Any]:
        if self.transform.is_identity:
            return free, 0.0
        if isinstance(free, Symbolic):
            return self.transform.constrain(free)
        point, log_jacobian = self.forward(free)
        return point, log_jacobian[0]

    @functools.cached_property
    def forward(self) -> Machine:
        return Machine(self.transform.forward)

    def draw(self, noise: Any, free: Any, scope: Scope | None = None) -> tuple[Any, Any, Law]:
        """The old point, the new point and the law that led there."""
        old = self.constrain(free)[0]
        law = self.law(old, scope)
        return old, law.redraw(noise, old), law

    def coordinates(self, new: Any) -> Any:
        free = (
            new
            if self.transform.is_identity
            else self.transform.unconstrain(self.transform.wrapped(new))
        )
        return free[self.block.free]

    def correction(
        self, free: Any, old: Any, new: Any, law: Law, scope: Scope | None = None
    ) -> Any:
        """The Hastings term, less the change in the log Jacobian that the density includes."""
        landed = self.transform.wrapped(new)
        back = old if landed is new else old + (landed - new)  # it crosses the seam the other way
        hastings = self.law(landed, scope).logpdf(back) - law.logpdf(new)
        if self.transform.is_identity:
            return hastings
        moved = replaced(free, self.block.free, self.coordinates(new))
        return hastings + self.constrain(free)[1] - self.constrain(moved)[1]

    def propose(self, noise: Any, free: Floats) -> tuple[Floats, Callable[[], Any]]:
        def correction() -> Any:
            with np.errstate(all="ignore"):
                return self.correction(free, old, new, law)

        with np.errstate(all="ignore"):
            old, new, law = self.draw(noise, free)
            return self.coordinates(new), correction

    def validate(self) -> None:
        role, labels = self.kernel._role, self.layout.labels
        with np.errstate(all="ignore"):
            law = self.law(self.transform.constrain(self.context.starts[0])[0])
            for distribution, _ in law.pieces:
                distribution._validate()
            new = self.draw(trial_noise(), self.context.starts[0])[1]
        is_whole = np.zeros(self.layout.size, bool)
        for entry, constraint in zip(self.layout.entries, self.transform.constraints, strict=True):
            is_whole[entry.span] = entry.kind == "i"
            if not constraint._spans(new[entry.span].reshape(entry.shape)):
                kind = type(constraint).__name__
                raise ValueError(f"{entry.name} is a {kind}, but the {role} is not on one")
        if isinstance(self.kernel, Independence) and self.transform.is_angle[self.block.free].any():
            self._require_reach(law, new)
        for distribution, places in law.pieces:
            for place in places[is_whole[places] != distribution._is_discrete][:1]:
                raise ValueError(
                    f"{labels()[place]} is an Integer, but the {role} for it is continuous"
                    if is_whole[place]
                    else f"the {role} for {labels()[place]} is discrete; give that parameter its "
                    "own entry in a dict init, wrapped in fm.Integer"
                )

    def _require_reach(self, law: Law, point: Floats) -> None:
        """A fixed law whose draws need wrapping must be periodic, or they are never accepted."""
        noise = trial_noise()
        for _ in range(_SEAM_TRIALS):
            new = law.redraw(noise, point)
            landed = self.transform.wrapped(new)
            if not np.isclose(law.logpdf(landed), law.logpdf(new)):
                raise ValueError(
                    f"the distribution for {self.layout.labels()[np.argmax(landed != new)]} draws "
                    "outside its Periodic range, and is not periodic itself; use one such as "
                    "dist.VonMises, or keep it within the range"
                )

    def compare_with_target(self) -> None:
        """Between two values of the block, a conditional changes just as the joint density does."""
        density, noise, free = self.context.space.density(), trial_noise(), self.context.starts[0]
        for _ in range(_TRIALS):
            coordinates, correction = self.propose(noise, free)
            if not np.isfinite(coordinates).all():
                continue
            before, after = (
                density(free)[0],
                density(replaced(free, self.block.free, coordinates))[0],
            )
            gap = after - before + correction() if math.isfinite(after) else math.inf
            if abs(gap) > 1e-4 + 1e-8 * abs(before):
                names = ", ".join(self.layout.labels()[i] for i in self.block.flat[:3])
                warn(
                    f"The conditional of {names} does not match log_prob: between two points their "
                    f"changes differ by {gap:.3g}. Correct it, or use it as the proposal of "
                    "fm.MetropolisHastings.",
                    ConvergenceWarning,
                )
                return

    def compile(self, is_exact: bool) -> list[Tape]:
        """The tape of the proposal in a list, which is empty if the proposal must run in Python."""

        def body(scope: Scope, free: Any) -> list[Any]:
            old, new, law = self.draw(scope, free, scope)
            correction = 0.0 if is_exact else self.correction(free, old, new, law, scope)
            return [self.coordinates(new), correction, new, law.logpdf(new)]

        kernel, audit, starts = self.kernel, self.context.audit, self.context.starts
        contract = audit.contract(kernel, f"The {kernel._role} of {type(kernel).__name__}")
        traced = contract.attempt(lambda: contract.trace(body, [(self.transform.size,)]))
        if traced is None:
            return []
        witness = Machine(tape_of(traced.inputs, traced.outputs))
        cases = functools.partial(self.cases, witness, trial_noise(), is_exact)
        if not audit.watch(kernel, cases, (starts[i % len(starts)] for i in range(_TRIALS))):
            return []
        return [tape_of(traced.inputs, traced.outputs[:2])]

    def try_step(self, noise: Stream, is_exact: bool, free: Floats) -> Results:
        """Calls the function as a step from here would, for the sake of its exceptions."""
        coordinates, correction = self.propose(noise, free)
        moved = replaced(free, self.block.free, coordinates)
        if not is_exact and math.isfinite(self.context.space.density()(moved)[0]):
            correction()
        return Results([math.nan])

    def cases(
        self, witness: Machine, noise: Stream, is_exact: bool, free: Floats
    ) -> Iterator[Case]:
        """The tape draws a proposal, and the function gives its density and its correction."""
        coordinates, correction, new, logpdf = witness(free, stream=noise)
        old = self.constrain(free)[0]
        where = functools.partial(self.layout.describe, old)
        if np.isnan(new).all():  # the mark of an exception, perhaps from the way back
            yield Case(
                Results(logpdf), functools.partial(self.try_step, noise, is_exact, free), where
            )
            return
        yield Case(Results(logpdf), lambda: Results([self.law(old).logpdf(new)]), where)
        if not is_exact and np.isfinite(coordinates).all():
            moved = replaced(free, self.block.free, coordinates)
            if math.isfinite(self.context.space.density()(moved)[0]):
                real = functools.partial(self.correction, free, old, new)
                yield Case(Results(correction), lambda: Results([real(self.law(old))]), where)


class _ProposalPlan(Plan):
    def __init__(self, factory: ProposerFactory, block: Integers, is_exact: bool) -> None:
        self.factory, self.moved, self.is_exact = factory, block, is_exact
        self.calls_python = factory.callback is not None
        self.effort = 2.0

    def stepper(self, density: Density, stream: Stream) -> Stepper:
        proposer = self.factory.proposer(density.size, stream)
        return ProposalStepper(density, stream, proposer, self.moved, self.is_exact)

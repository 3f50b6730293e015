"""Sampling across models of different dimension."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from fastmc._runtime import checks
from fastmc._runtime.core import Stream, draw_key
from fastmc._runtime.threads import choose_threads
from fastmc._runtime.types import Floats, Key, Seed
from fastmc.diagnostics._after_run import find_problems
from fastmc.diagnostics._convergence import standard_error
from fastmc.diagnostics._estimate import Estimate
from fastmc.mcmc._core.audit import Audit
from fastmc.mcmc._core.chain import Chain
from fastmc.mcmc._core.kernel import Kernel, KernelContext, Plan, check_kernel
from fastmc.mcmc._core.sampler import Record, Sampler
from fastmc.mcmc._core.stepper import Stepper
from fastmc.mcmc._kernels.proposals.jump import Jump, JumpDirection, JumpEnd
from fastmc.mcmc._kernels.proposals.jump_step import JumpStepper
from fastmc.mcmc._kernels.proposals.laws import ProposerFactory
from fastmc.mcmc._report.warnings import problems_of, warn_of
from fastmc.mcmc._setup.choose import choose_kernel, whole_plan
from fastmc.mcmc._setup.starts import find_starts
from fastmc.model._contract import rerun_if_wrong
from fastmc.model._densities.density import Density
from fastmc.model._densities.factory import Space
from fastmc.model._map_rows import map_rows
from fastmc.model._parameters.layout import Layout, parse_init
from fastmc.model._parameters.transform import Transform
from fastmc.model._prepared import undefined_points
from fastmc.model._target import Target, prepare


class JumpRun:
    """The result of `reversible_jump`.

    `run[name]` is that model's draws, shaped like its `init` after one axis for all chains' draws.

    Attributes:
        names: The models' names, or their places in a list.
        model: The position in `names` of each draw's model, with the axes (chain, draw).
        log_prob: The density at each draw, with the same axes.
        acceptance_rate: The share of the jumps that was accepted.
    """

    def __init__(self, names: list[Hashable], spaces: list[Space], record: Record) -> None:
        self.names, self.model = names, record.stats["model"]
        self.acceptance_rate = float(record.stats["accepted"].mean())
        self.log_prob = record.log_prob
        self._layouts = [space.transform.layout for space in spaces]
        self._points = []
        for index, space in enumerate(spaces):
            free = record.points[self.model == index, : space.size]
            if len(free) and not space.transform.is_identity:
                both = map_rows(
                    "a constraint",
                    _Constrain(space.transform),
                    Layout.of({"x": (space.size,)}, False),
                    free,
                )
                free = both[:, :-1]
                self.log_prob[self.model == index] -= both[:, -1]
            self._points.append(free)

    def __repr__(self) -> str:
        shares = ", ".join(
            f"{name!r}: {p.value:.3f} ± {p.stderr:.2g}" for name, p in self.probabilities.items()
        )
        return f"<JumpRun with the probabilities {{{shares}}}>"

    def __getitem__(self, name: Hashable) -> Any:
        if name not in self.names:
            raise KeyError(f"there is no model {name!r}; the names are {self.names}")
        index = self.names.index(name)
        return self._layouts[index].unflatten(self._points[index])

    @property
    def probabilities(self) -> dict[Hashable, Estimate]:
        """The posterior probability of each model."""
        visits = ((self.model == index) * 1.0 for index in range(len(self.names)))
        estimates = (Estimate(float(x.mean()), float(standard_error(x, False))) for x in visits)
        return dict(zip(self.names, estimates, strict=True))


class _Constrain:
    def __init__(self, transform: Transform) -> None:
        self.transform = transform

    def __call__(self, free: Any) -> Any:
        point, log_jacobian = self.transform.constrain(free)
        return np.concatenate([point, np.ravel(log_jacobian)])


def reversible_jump(
    models: Mapping[Hashable, Target] | Sequence[Target],
    jumps: Iterable[Jump],
    *,
    kernel: Kernel | Mapping[Hashable, Kernel] | None = None,
    draws: int = 10_000,
    warmup: int | None = None,
    chains: int = 4,
    thin: int = 1,
    threads: int | None = None,
    rng: Seed = None,
    progress: bool | None = None,
) -> JumpRun:
    """Draws a model and its parameters together (Green 1995).

    A step applies the kernel, and then proposes one of the jumps that touch the present model.

    Args:
        models: A list or a dict of `Target` objects. Each log density must keep every constant that
            differs between the models, their prior probabilities included.
        jumps: `Jump` objects that connect all models.
        kernel: What moves within a model, or a dict of kernels by model.
        draws: The points to keep of each chain.
        warmup: The steps that adapt the kernels and are dropped; by default they choose.
        chains: The number of chains, which start in different models.
        thin: The steps for each draw.
        threads: The most threads to use.
        rng: A seed or a NumPy generator.
        progress: Whether to show a progress bar.

    Returns:
        A `JumpRun`.

    Raises:
        ValueError: If the jumps do not connect the models, the dimensions of a jump differ, its
            maps do not undo each other, or `kernel` holds an `Ensemble`.

    Warns:
        ConvergenceWarning: If the chains mix poorly between the models.
    """
    draws, thin = checks.count("draws", draws), checks.count("thin", thin)
    chains = checks.count("chains", chains, 1, 100_000)
    checks.count("draws * thin", draws * thin)
    warmup = None if warmup is None else checks.count("warmup", warmup, 0, 2**60)
    choose_threads(threads, chains)
    named = dict(models if isinstance(models, Mapping) else enumerate(models))
    for name, model in named.items():
        if not isinstance(model, Target):
            raise TypeError(f"models[{name!r}] must be an fm.Target, got {model!r}")
    names, key, jumps = list(named), draw_key(rng), list(jumps)
    _check_connections(names, jumps)
    kernels = [_kernel_for(kernel, name) for name in names]
    audits = [Audit(prepare(model)) for model in named.values()]

    def attempt() -> tuple[JumpRun, list[Chain]]:
        plan = _JumpPlan(names, audits, kernels, jumps, chains, key)
        sampler = Sampler(
            _Widest(plan.spaces), plan, key, plan.warmup if warmup is None else warmup, thin
        )
        runners, record = sampler.begin(plan.placeholders(), draws)
        sampler.fill(runners, record, 0, threads, progress)
        run = JumpRun(names, plan.spaces, record)
        for k, (audit, space) in enumerate(zip(audits, plan.spaces, strict=True)):
            points, log_prob = run._points[k][None], run.log_prob[run.model == k][None]
            audit.require(space.transform, points, log_prob, plan.undefined_points(k))
        return run, runners

    run, runners = rerun_if_wrong(
        attempt, lambda: [x for each in audits for x in each.contracts.values()]
    )
    if problems := find_problems(run.model[..., None] * 1.0, lambda: ["the model"], threads):
        problems.append(f"{run.acceptance_rate:.2%} of the jumps were accepted")
    warn_of(problems + problems_of(runners, "in one of the models"))
    return run


def _kernel_for(kernel: Any, name: Hashable) -> Kernel | None:
    kernel = kernel.get(name) if isinstance(kernel, Mapping) else kernel
    if kernel is not None and check_kernel("kernel", kernel)._has_walkers():
        raise ValueError("kernel must move single points, but it holds an Ensemble")
    return kernel  # type: ignore[no-any-return]


def _check_connections(names: list[Hashable], jumps: list[Jump]) -> None:
    if len(names) < 2:
        raise ValueError(f"models must hold at least two models, got {len(names)}")
    for jump in jumps:
        if not isinstance(jump, Jump):
            raise TypeError(f"jumps must hold fm.mcmc.Jump objects, got {jump!r}")
        if jump.source not in names or jump.destination not in names:
            raise ValueError(f"jumps has {jump}, but the models are {names}")
    reached = {names[0]}
    for _ in names:
        reached.update(
            *({j.source, j.destination} for j in jumps if {j.source, j.destination} & reached)
        )
    if missing := [name for name in names if name not in reached]:
        raise ValueError(f"no jumps lead from model {names[0]!r} to {missing}")


class _Widest(Space):
    """Room for the free coordinates of any of the models."""

    def __init__(self, spaces: list[Space]) -> None:
        self.widest = max(spaces, key=lambda space: space.size)
        super().__init__(Transform(*parse_init(np.zeros(self.widest.size))))
        self.mode = self.widest.mode

    def density(self, *, value: bool = True, gradient: bool = False, rows: int = 0) -> Density:
        return self.widest.density(gradient=gradient and self.widest.has_gradient)


class _JumpPlan(Plan):
    def __init__(
        self,
        names: list[Hashable],
        audits: list[Audit],
        kernels: list[Kernel | None],
        jumps: list[Jump],
        chains: int,
        key: Key,
    ) -> None:
        self.spaces: list[Space] = []
        self.starts: list[Floats] = []
        self.parts: list[Plan] = []
        self.audits = audits
        self.densities: list[list[Density]] = [[] for _ in names]
        for audit, kernel in zip(audits, kernels, strict=True):
            target = audit.target
            assert target is not None
            chosen = choose_kernel(kernel, target)
            space, starts, scales, _ = find_starts(target, chosen, None, chains, key)
            self.spaces.append(space)
            self.starts.append(starts)
            self.parts.append(
                whole_plan(chosen, KernelContext(space, starts, audit, scales=scales))
            )
        self.include(self.parts)
        self.departures: list[list[tuple[ProposerFactory, int]]] = [[] for _ in names]
        for jump in jumps:
            self._add(jump, names.index(jump.source), names.index(jump.destination))
        for space, part in zip(self.spaces, self.parts, strict=True):
            self.calls_python |= space.density(gradient=part.needs_gradient).needs_gil
        self._made = 0

    def _add(self, jump: Jump, a: int, b: int) -> None:
        old = JumpEnd(self.spaces[a].transform, jump.auxiliary, self.starts[a][0])
        new = JumpEnd(self.spaces[b].transform, jump.reverse_auxiliary, self.starts[b][0])
        there, back = (
            JumpDirection(repr(jump), old, new, jump.forward),
            JumpDirection(repr(jump), new, old, jump.backward),
        )
        there.check_inverse(back)
        for direction, source, destination in ((there, a, b), (back, b, a)):
            factory = direction.factory(self.audits[source], (jump, direction is there))
            self.departures[source].append((factory, destination))
            self.calls_python |= factory.callback is not None

    def undefined_points(self, model: int) -> list[Floats]:
        """Where a model's tape gave NaN. The models of a chain count such points together."""
        space, densities = self.spaces[model], self.densities[model]
        free = undefined_points(densities, None) if space.mode == "traced" else []
        return [space.transform.apply(x)[0] for x in free if not densities[0](x)[0] < np.inf]

    def placeholders(self) -> Floats:
        """Starts of the right width. The steppers bring their own for every model."""
        return max(self.starts, key=lambda starts: starts.shape[1])

    def stepper(self, density: Density, stream: Stream) -> Stepper:
        chain, self._made = self._made, self._made + 1
        parts, departures = [], []
        for k, (part, directions) in enumerate(zip(self.parts, self.departures, strict=True)):
            own = self.spaces[k].density(gradient=part.needs_gradient)
            self.densities[k].append(own)
            parts.append(part.stepper(own, stream))
            departures.append([(each.proposer(own.size, stream), to) for each, to in directions])
        return JumpStepper(
            parts, departures, [starts[chain] for starts in self.starts], chain % len(parts)
        )

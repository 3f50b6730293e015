"""Importance sampling from a mixture of Student's t distributions, fitted over rounds."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from fastmc import dist
from fastmc._numerics.weights import Weights, normalise
from fastmc._runtime import checks
from fastmc._runtime.core import Stream, draw_key
from fastmc._runtime.types import Floats, Seed
from fastmc.direct._common.proposal import PointDistribution, next_key
from fastmc.direct._common.weigh import Weigher, match
from fastmc.direct._importance import WeightedDraws, check_room, weighted_draws
from fastmc.dist._scipy import is_variable
from fastmc.model._prepared import PreparedTarget
from fastmc.model._target import Target, prepare

_LEAST_SHARE = 0.1  # of a round's live draws that tempering keeps effective
_EM_STEPS = 4
_EM_STEPS_AT_FIRST = 12
_STALLED_ROUNDS = 2


class _Component(NamedTuple):
    weight: float
    mean: Floats
    shape: Floats


def adaptive_importance(
    log_prob: Any,
    proposal: Any,
    size: int,
    *,
    components: int = 1,
    df: float = 5.0,
    rounds: int = 100,
    round_size: int | None = None,
    threads: int | None = None,
    rng: Seed = None,
) -> WeightedDraws:
    """As `importance`, after fitting a mixture of Student's t distributions as the proposal.

    Args:
        log_prob: The unnormalised log density, as a function of one point or a `Target`.
        proposal: Where the fit starts: a distribution, a dict of them, or a point like `init`.
        size: The number of draws in the result. They are new ones, so the fit adds no bias.
        components: The number of distributions in the mixture.
        df: Their degrees of freedom.
        rounds: The most times to refit. The fit ends earlier once the ESS stops growing.
        round_size: The draws for each refit. By default 200 for each parameter and component, and
            at least 4000.
        threads: The most threads to use.
        rng: A seed or a NumPy generator.

    Returns:
        `WeightedDraws`, whose `proposal` is the best fit.

    Raises:
        ValueError: If a parameter is an integer, a constraint such as `Simplex` ties numbers
            together, or all weights of a round are zero.

    Warns:
        ConvergenceWarning: If the weights cannot be trusted.
    """
    size, count = checks.count("size", size, 2), checks.count("components", components, 1, 1000)
    df, rounds = checks.number("df", df, above=0), checks.count("rounds", rounds)
    keys = Stream(draw_key(rng))
    target, source = _starting_pair(log_prob, proposal, df)
    if source.layout.integers.any() or target.layout.integers.any():
        raise ValueError("adaptive_importance needs continuous parameters, but some are integers")
    for entry, constraint in zip(target.layout.entries, target.transform.constraints, strict=True):
        if constraint._free_size < constraint.value.size:
            raise ValueError(
                f"{entry.name} is a {type(constraint).__name__}, whose numbers are tied together, "
                "so no Student's t fits it; use importance with a proposal on it, or fm.sample"
            )
    if round_size is None:
        round_size = max(4000, 200 * source.size * count)
    round_size = checks.count("round_size", round_size, 10 * (source.size + 1))
    check_room(max(size, 4 * round_size), source)

    with target.on_workers():
        mixture: list[_Component] = []
        best, best_ess, stalled = proposal, -1.0, 0
        for _ in range(rounds):
            points, log_weights = Weigher(target, source, round_size, threads, taped=False).weigh(
                next_key(keys), round_size
            )
            live = log_weights > -np.inf
            if not live.any():
                raise ValueError(
                    f"all {round_size} weights of a round are zero; start from a proposal that "
                    "covers the support of log_prob"
                )
            points, log_weights = points[live], log_weights[live] - log_weights.max()
            power = _tempering(log_weights, max(_LEAST_SHARE * len(points), 2 * source.size))
            if mixture and power == 1:
                ess = Weights.of(log_weights).ess
                stalled = 0 if ess > 1.03 * best_ess else stalled + 1
                if ess > best_ess:
                    best, best_ess = proposal, ess
                if stalled == _STALLED_ROUNDS:
                    break
            mixture = _refit(mixture, points, normalise(power * log_weights), count, df, keys)
            proposal = _as_distribution(mixture, df)
            source = PointDistribution("proposal", proposal)
        best = best if best_ess > 0 else proposal
        return weighted_draws(
            target, PointDistribution("proposal", best), best, size, threads, next_key(keys)
        )


def _starting_pair(
    log_prob: Any, start: Any, df: float
) -> tuple[PreparedTarget, PointDistribution]:
    values = start.values() if isinstance(start, Mapping) else [start]
    if any(
        isinstance(each, dist.Distribution) or hasattr(each, "rvs") or is_variable(each)
        for each in values
    ):
        return match(log_prob, "proposal", start)
    is_target = isinstance(log_prob, Target)
    target = prepare(log_prob, None if is_target else start)
    is_given = is_target and start is not None
    centre = target.layout.flatten("proposal", start) if is_given else target.transform.init
    return target, PointDistribution(
        "proposal", dist.MultivariateStudentT(df, centre, np.eye(len(centre)))
    )


def _as_distribution(mixture: list[_Component], df: float) -> dist.Distribution:
    parts = [dist.MultivariateStudentT(df, each.mean, each.shape) for each in mixture]
    return dist.Mixture(parts, [each.weight for each in mixture]) if parts[1:] else parts[0]


def _tempering(log_weights: Floats, least_ess: float) -> float:
    """The greatest power of the weights, up to one, that leaves that many effective draws."""
    if Weights.of(log_weights).ess >= least_ess:
        return 1.0
    low, high = -100.0, 0.0
    for _ in range(14):
        middle = (low + high) / 2
        is_enough = Weights.of(math.exp(middle) * log_weights).ess >= least_ess
        low, high = (middle, high) if is_enough else (low, middle)
    return math.exp(low)


def _scatter(residuals: Floats, weights: Floats) -> Floats:
    """A weighted sum of outer products that is safely positive definite."""
    matrix = np.einsum("ni,nj->ij", residuals * weights[:, None], residuals, optimize=True)
    return np.asarray((matrix + matrix.T) / 2 + np.diag(1e-10 * np.diagonal(matrix) + 1e-300))


def _seed(points: Floats, weights: Floats, count: int, keys: Stream) -> list[_Component]:
    """Centres that lie far apart, each the best of a few candidates, as in greedy k-means++."""
    mean = weights @ points
    shape = _scatter(points - mean, weights)
    if count == 1:
        return [_Component(1.0, mean, shape)]
    white = points / np.sqrt(np.diagonal(shape))
    nearest = np.full(len(points), np.inf)
    mixture: list[_Component] = []
    for _ in range(count):
        chances = weights * (nearest + 1e-12) if mixture else weights
        picks = dist.Categorical(chances).sample(8, rng=list(next_key(keys)))
        options = [np.minimum(nearest, np.sum((white - white[pick]) ** 2, 1)) for pick in picks]
        choice = int(np.argmin([weights @ option for option in options]))
        nearest = options[choice]
        mixture.append(_Component(1 / count, points[picks[choice]], shape / count))
    return mixture


def _refit(
    mixture: list[_Component], points: Floats, weights: Floats, count: int, df: float, keys: Stream
) -> list[_Component]:
    """Steps of weighted expectation-maximisation. A few pseudo-draws keep the old shapes."""
    size, steps = points.shape[1], _EM_STEPS if mixture else _EM_STEPS_AT_FIRST
    mixture = mixture or _seed(points, weights, count, keys)
    for _ in range(steps):
        parts = [dist.MultivariateStudentT(df, each.mean, each.shape) for each in mixture]
        logs = np.array([part.logpdf(points) for part in parts])
        logs += np.log([[each.weight] for each in mixture])
        shares = np.exp(logs - logs.max(0))
        shares *= weights / shares.sum(0)
        fitted = []
        for old, part, share in zip(mixture, parts, shares, strict=True):
            if (mass := share.sum()) < 1e-100:
                continue
            share = share / mass
            ess = 1 / np.sum(share**2)
            pull = share * (df + size) / (df + part._squared_distance(points))
            mean = pull @ points / pull.sum()
            trust = ess / (ess + size + 1)
            shape = trust * _scatter(points - mean, pull / pull.sum()) + (1 - trust) * old.shape
            fitted.append(_Component(max(mass, 0.02 / count), mean, shape))
        mixture = fitted
    return mixture

"""Finding the coordinates along which a density jumps.

The graph names those that pass through a step. Many steps leave the density continuous, as in a
Huber loss or an interpolation, or lie where no chain goes. So lines through typical points decide.
"""

from collections.abc import Sequence

import numpy as np

from fastmc._runtime.core import Stream
from fastmc._runtime.types import Floats, Integers, Key
from fastmc.mcmc._core.kernel import KernelContext
from fastmc.mcmc._core.sampler import Sampler
from fastmc.mcmc._kernels.hamiltonian.kernels import NUTS
from fastmc.mcmc._setup.climb import probing
from fastmc.mcmc._setup.line_integral import unexplained_change
from fastmc.model._densities.factory import Space, TracedSpace
from fastmc.model._parameters.stepped import stepped_elements

_REACH = 6  # of a line to either side, in widths of the density
_SMALLEST_JUMP = 0.5  # in nats; NUTS takes a smaller one in its stride
_SINGLY = 8  # more coordinates are first tested together, along one line in their span
_PILOT_STEPS, _PILOT_DEPTH = 80, 4
_PILOT_STREAM = 2**62


def suspects_of(space: Space) -> Integers:
    """The real coordinates along which the density may jump, for all that its graph shows."""
    is_real = ~space.transform.is_integer
    if isinstance(space, TracedSpace):
        return np.flatnonzero(is_real & stepped_elements(space.value, space.free))
    return np.flatnonzero(is_real)


def find_jumps(
    space: Space, suspects: Integers, centres: Sequence[Floats], widths: Floats
) -> Integers:
    """Those of the suspects along which the density jumps, within some widths of a centre."""
    noise = Stream((0, 0, 0, 0))
    with probing(space.density(value=False, gradient=True), space.size, True) as probe:

        def jumps_within(group: Integers) -> bool:
            for centre in centres:
                shares = noise.uniform(group.size) - 0.5  # so that no two coordinates cancel
                direction = np.zeros(space.size)
                direction[group] = _REACH * widths[group] * (shares / 2 + np.copysign(1, shares))
                depth = _REACH**2 * group.size  # twice what a normal density falls by
                if unexplained_change(probe, centre, direction, depth) > _SMALLEST_JUMP:
                    return True
            return False

        def search(group: Integers) -> list[int]:
            if group.size <= _SINGLY:
                return [i for i in group if jumps_within(np.array([i]))]
            parts = np.array_split(group, _SINGLY) if jumps_within(group) else []
            return [i for part in parts for i in search(part)]

        return np.array(search(suspects), np.int64)


def jumps_near_mass(context: KernelContext, key: Key) -> Integers:
    """Looks around the first start, and around where a short chain gets to from there.

    The height of a jump may depend on other parameters, and be small just there. So where most
    suspects in one parameter jump, its others count too.
    """
    space, start = context.space, context.starts[0]
    suspects = suspects_of(space) if isinstance(space, TracedSpace) else np.empty(0, np.int64)
    if not suspects.size:
        return suspects
    plan = context.plan(NUTS(max_depth=_PILOT_DEPTH, max_halvings=0))
    pilot_key = tuple(Stream(key, _PILOT_STREAM).bits(4).tolist())
    sampler = Sampler(space, plan, pilot_key, _PILOT_STEPS, 1)
    (chain,), record = sampler.begin(start[None], 1)
    chain.plan_survey(_PILOT_STEPS // 2, _PILOT_STEPS)
    sampler.fill([chain], record, 0, 1, False)
    end, deviations = chain.extent()
    assert context.scales is not None
    jumps = find_jumps(space, suspects, [end, start], np.maximum(deviations, context.scales))
    owners = space.transform.owners
    found, suspected = (np.bincount(owners[x], minlength=owners[-1] + 1) for x in (jumps, suspects))
    return np.union1d(jumps, suspects[(2 * found > suspected)[owners[suspects]]])

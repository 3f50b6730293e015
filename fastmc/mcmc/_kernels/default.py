"""The kernel for a density with a gradient, when none is named."""

import numpy as np

from fastmc._runtime.core import Stream
from fastmc._runtime.types import Integers
from fastmc.mcmc._core.kernel import KernelContext, Plan, search_radii
from fastmc.mcmc._core.stepper import Stepper
from fastmc.mcmc._kernels.discontinuous_step import DiscontinuousStepper, ShearStepper
from fastmc.mcmc._kernels.hamiltonian.kernels import NUTS
from fastmc.mcmc._kernels.slice import WideSlice
from fastmc.model._densities.density import Density

_MOST_SHEARED = 1 << 16  # covariances between a coordinate that jumps and any other


class DefaultNUTS(NUTS):
    """NUTS, with slice moves for the coordinates along which the density `jumps`.

    With a `thin`, warm-up may take several trajectories for each step, if one does not mix well.
    """

    def __init__(self, jumps: Integers, thin: int | None) -> None:
        super().__init__()
        self._jumps, self._thin = jumps, thin

    @property
    def _kind(self) -> str:
        return "NUTS"

    def _plan(self, context: KernelContext) -> Plan:
        if not self._jumps.size:
            return super()._plan(context)
        smooth = np.setdiff1d(context.real_coordinates(self), self._jumps)
        return _DiscontinuousPlan(context, smooth, self._jumps, self._thin or 0)


class _DiscontinuousPlan(Plan):
    def __init__(
        self, context: KernelContext, smooth: Integers, jumps: Integers, thin: int
    ) -> None:
        assert context.scales is not None
        self.thin = thin
        self.axes = WideSlice()._plan_on(context, jumps)
        self.smooth = NUTS()._plan_on(context, smooth) if smooth.size else None
        self.include([self.axes] if self.smooth is None else [self.smooth, self.axes])
        self.first_scales = search_radii(context.scales[jumps])
        self.logits = np.flatnonzero(context.space.transform.is_logit)

    def stepper(self, density: Density, stream: Stream) -> Stepper:
        jumps, parts = self.axes.moved, [self.axes.stepper(density, stream)]
        if density.size > 1 and jumps.size * density.size <= _MOST_SHEARED:
            parts.append(ShearStepper(density, stream, jumps, self.logits, self.first_scales))
        if self.smooth is None:
            return DiscontinuousStepper(None, parts, jumps[:0], jumps, self.thin)
        smooth = self.smooth.stepper(density, stream)
        return DiscontinuousStepper(smooth, parts, self.smooth.moved, jumps, self.thin)

"""What a run is asked for, and where it stands."""

import math
import sys
from typing import NamedTuple

import numpy as np

from fastmc._nested.points import Points
from fastmc._runtime import checks
from fastmc._runtime.types import Floats


class Settings(NamedTuple):
    live: int
    periodic: list[int]
    steps: int | None = None


class Limits(NamedTuple):
    dlogz: float
    highest: float = math.inf
    deaths: int = sys.maxsize
    calls: int = sys.maxsize

    @staticmethod
    def of(dlogz: float, highest: float, deaths: int, calls: int) -> "Limits":
        if not checks.floats("dlogz", dlogz) >= 0:
            raise ValueError(f"dlogz must not be negative, got {dlogz!r}")
        return Limits(float(dlogz), float(highest), min(deaths, sys.maxsize), calls)


class Peak(NamedTuple):
    """The top of a mode in the cube, with its normal approximation."""

    centre: Floats
    axes: Floats  # rows, each one standard deviation long
    value: float


class State(NamedTuple):
    """Between two rounds. It is replaced whole, so an interrupt never finds it half changed."""

    live: Points  # in the order of their values, as are the dead
    dead: tuple[Points, ...]
    free: list[int]  # strands that wait for a point
    level: float
    log_volume: float
    log_evidence: float  # of the dead
    support: tuple[float, float]  # as for `Shells`
    round: int
    calls: int
    steps: float
    correlations: Floats  # recent ones of chains' starts and ends: each coordinate, then the rank
    rank_products: tuple[float, int] = (0.0, 0)  # the last of those, summed over all chains
    sliced_rounds: int = 0  # in a row, up to now
    tries: int = 1
    earlier_calls: int = 0  # the part of `calls` that other tries made
    peaks: tuple[Peak, ...] = ()  # of modes that an earlier try lost
    lost: tuple[tuple[Peak, float], ...] | None = None  # what `Search.lost` gave, once it has run
    has_ended: bool = False

    @property
    def deaths(self) -> int:
        return sum(len(part.values) for part in self.dead)

    @property
    def remainder(self) -> float:
        """The most that the live points could add to the log evidence."""
        return float(np.logaddexp(0, self.live.values[-1] + self.log_volume - self.log_evidence))

    def points(self) -> Points:
        return Points.join([*self.dead, self.live])

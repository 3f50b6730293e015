"""An axis whose length depends on the parameters: a mask over the greatest length."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from fastmc.trace._graph.node import Untraceable
from fastmc.trace._record.array import Traced
from fastmc.trace._record.conversions import traced
from fastmc.trace._record.exits import exit_if
from fastmc.trace._record.integers import likely_range

UNKNOWN_LENGTH = "an array whose length depends on the parameters"
_LONGEST_TO_PACK = 256  # packing an arbitrary mask takes the square of its length


class Axis:
    """The elements that `mask` keeps stay where they are, until they must meet another array.

    Then they are packed to the front. `locate` gives the position of the j-th of them.
    """

    def __init__(
        self,
        mask: Any,  # traced
        count: Any = None,
        locate: Callable[[Any], Any] | None = None,
        start: Any = None,  # if they are consecutive
    ) -> None:
        self.mask, self.size, self.start = mask, len(mask), start
        self._count, self._locate = count, locate

    @classmethod
    def between(cls, start: Any, stop: Any, size: int) -> "Axis":
        """For ends from 0 to `size`, of which one at least is traced."""
        positions, is_first = np.arange(size), not isinstance(start, Traced) and start == 0
        if is_first:
            mask, count = positions < stop, stop
        elif not isinstance(stop, Traced) and stop == size:
            mask, count = positions >= start, size - start
        else:
            mask, count = (positions >= start) & (positions < stop), np.maximum(stop - start, 0)
        return cls(mask, count, lambda j: start + j, start)

    @classmethod
    def of_length(cls, count: Traced) -> "Axis":
        """For a new array. A length beyond the likely ones is an exit."""
        node = count.node
        if node.op == "sum" and node.args[0].primitive.is_boolean:  # that of a selection
            return cls(count.like(node.args[0], (node.args[0].size,), "b"))
        if (found := likely_range(count.recorder, node)) is None:
            raise Untraceable(UNKNOWN_LENGTH)
        size = max(found[1], 1)
        exit_if(
            np.logical_not((count >= 0) & (count <= size)),
            "a length is outside the range that was traced",
        )
        return cls.between(0, count, size)

    @classmethod
    def joined(cls, recorder: Any, parts: Sequence["Axis | int"]) -> "Axis":
        masks = [x.mask if isinstance(x, Axis) else np.ones(x, bool) for x in parts]
        counts = [x.count if isinstance(x, Axis) else x for x in parts]

        def locate(j: Any) -> Any:
            result, before, offset = j, 0, 0
            for part, mask, count in zip(parts, masks, counts, strict=True):
                inside = part.locate(j - before) if isinstance(part, Axis) else j - before
                result = np.where(j >= before, offset + inside, result)
                before, offset = before + count, offset + len(mask)
            return result

        return cls(np.concatenate([traced(recorder, mask) for mask in masks]), sum(counts), locate)

    @property
    def count(self) -> Any:
        return self.mask.sum() if self._count is None else self._count

    @property
    def is_packed(self) -> bool:
        return not isinstance(self.start, Traced) and self.start == 0

    @property
    def is_cheap_to_pack(self) -> bool:
        return self._locate is not None or self.size <= _LONGEST_TO_PACK

    def is_same(self, other: "Axis") -> bool:
        return self.mask.node is other.mask.node

    def locate(self, j: Any) -> Any:
        if self._locate is not None:
            return self._locate(j)
        if not self.is_cheap_to_pack:
            raise Untraceable(f"mixing {UNKNOWN_LENGTH} with other arrays")
        return np.sum(np.cumsum(self.mask) <= np.expand_dims(j, -1), -1)

    def ranks(self) -> Any:
        """For each position, how many of the kept elements come before it."""
        return np.cumsum(self.mask) - 1 if self.start is None else np.arange(self.size) - self.start

    def pack(self, whole: Any, axis: int, length: int) -> Any:
        """The first `length` elements that are kept, and then arbitrary ones."""
        if self.is_packed and length <= self.size:
            return whole[(slice(None),) * axis + (slice(length),)]
        return take(whole, self.locate(np.arange(length)), axis)

    def require(self, count: Any) -> None:
        if not (isinstance(count, Traced) and count.node is getattr(self.count, "node", None)):
            exit_if(self.count != count, "it combines arrays of different lengths")

    def along(self, axis: int, ndim: int) -> Any:
        """The mask, shaped to broadcast."""
        return self.mask.reshape((-1,) + (1,) * (ndim - axis - 1))


def take(whole: Any, positions: Any, axis: int) -> Any:
    """Positions outside the array, whose elements are masked anyway, are moved inside."""
    inside = np.minimum(np.maximum(positions, 0), whole.shape[axis] - 1)
    return whole[(slice(None),) * axis + (inside,)]

"""The tape, and the assembler that lays out its instructions and memory."""

import dataclasses
from collections.abc import Sequence
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastmc._runtime.core import aligned_zeros
from fastmc._runtime.types import Floats, Integers
from fastmc.trace._machine import OPCODES

VECTOR = 8  # the widest vector; arrays are padded to it


class Port(NamedTuple):
    address: int
    size: int


@dataclasses.dataclass(frozen=True, eq=False)
class Tape:
    """Plain data, which `Machine` runs.

    A row of `code` holds the fields of `fm_instruction`. Address k >= 0 is in the machine's
    `memory` doubles, and ~k in `constants`; dims and index are offsets into `integers`. `cost` is
    a rough time for one run in nanoseconds, and the same on every machine.
    """

    code: Integers
    constants: Floats
    integers: Integers
    memory: int
    inputs: tuple[Port, ...]
    outputs: tuple[Port, ...]
    lanes: int
    cost: float
    uses_blas: bool
    is_random: bool


def padded(size: int) -> int:
    return -(-size // VECTOR) * VECTOR


def shift(address: int, by: int) -> int:
    return address + by if address >= 0 else address - by


class _Pool:
    """Read-only data. Each array starts on a vector boundary and is followed by zeros."""

    def __init__(self) -> None:
        self.entries: list[tuple[int, Any]] = []
        self.size = 0

    def add_numbers(self, numbers: Sequence[float]) -> int:
        if not self.entries or not isinstance(self.entries[-1][1], list):
            self.entries.append((self.size, []))
        self.entries[-1][1].extend(numbers)
        self.size += len(numbers)
        return self.size - len(numbers)

    def add_array(self, array: NDArray[Any]) -> int:
        start = padded(self.size)
        self.entries.append((start, array))
        self.size = start + padded(array.size)
        return start

    def build(self, dtype: type) -> NDArray[Any]:
        pool = aligned_zeros(self.size + VECTOR, dtype)
        for start, entry in self.entries:
            values = np.asarray(entry)
            pool[start : start + values.size].reshape(values.shape)[...] = values
        return pool


class Assembler:
    def __init__(self) -> None:
        self.rows: list[tuple[int, ...]] = []
        self.constants = _Pool()
        self.integers = _Pool()
        self.memory = 0
        self.uses_blas = False
        self.is_random = False
        self._free: dict[int, list[int]] = {}
        self._scalars = iter(range(0))
        self._moves: list[int] | None = None
        self._loop_start = 0

    def allocate(self, size: int, fresh: bool = False) -> int:
        """Memory that a released array may have used, unless it must be `fresh`."""
        if size == 1:
            address = next(self._scalars, None)
            if address is None:
                address = self.allocate(VECTOR, True)
                self._scalars = iter(range(address + 1, address + VECTOR))
            return address
        size = padded(size)
        if not fresh and self._free.get(size):
            return self._free[size].pop()
        self.memory += size
        return self.memory - size

    def release(self, address: int, size: int) -> None:
        if size > 1:
            self._free.setdefault(padded(size), []).append(address)

    def emit(
        self,
        op: str,
        n: int,
        out: int,
        operands: Sequence[int] = (),
        *,
        flags: int = 0,
        dims: Sequence[int] = (),
        index: int = 0,
        moves: Sequence[int] = (),
    ) -> None:
        """One instruction. Inside a loop, `moves` gives its six numbers for `run_loop`."""
        a, b, c = (*operands, 0, 0, 0)[:3]
        where = self.integers.add_numbers(dims) if dims else 0
        self.rows.append((OPCODES[op], flags, n, out, a, b, c, where, index))
        if self._moves is not None:
            self._moves += (*moves, 0, 0, 0, 0, 0, 0)[:6]

    def begin_loop(self) -> None:
        self._loop_start = len(self.rows)
        self.rows.append(())
        self._moves = []

    def end_loop(self, passes: int) -> None:
        assert self._moves is not None
        where = self.integers.add_numbers([len(self._moves) // 6, *self._moves])
        self.rows[self._loop_start] = (OPCODES["loop"], 0, passes, 0, 0, 0, 0, where, 0)
        self._moves = None
        self.emit("end", 0, 0)

    def finish(self, inputs: list[Port], outputs: list[Port], lanes: int, cost: float) -> Tape:
        self.emit("end", 0, 0)
        return Tape(
            code=np.fromiter(chain.from_iterable(self.rows), np.int64).reshape(len(self.rows), -1),
            constants=self.constants.build(np.float64),
            integers=self.integers.build(np.int64),
            memory=self.memory + VECTOR,
            inputs=tuple(inputs),
            outputs=tuple(outputs),
            lanes=lanes,
            cost=cost + 3 * len(self.rows),
            uses_blas=self.uses_blas,
            is_random=self.is_random,
        )

from collections.abc import Callable, Sequence
from typing import final

from fastmc._runtime.types import Floats, Integers
from fastmc.trace._graph.body import Body
from fastmc.trace._graph.node import Node
from fastmc.trace._graph.primitive import Primitive
from fastmc.trace._tape.assembler import Assembler
from fastmc.trace._tape.schedule import BlockedSteps, Step
from fastmc.trace._tape.tape import Port, Tape

def owner(node: Node) -> Node: ...

class Lowering:
    assembler: Assembler
    lanes: int
    cost: float
    addresses: dict[Node, int]
    results: dict[Node, list[Node]]
    lower_body: Callable[..., int]
    lower_loop: Callable[..., None]
    def extent(self, node: Node) -> int: ...
    def address(self, node: Node) -> int: ...
    def port(self, output: Node) -> Port: ...
    def charge(self, primitive: Primitive, elements: float) -> None: ...
    def build(
        self, plan: Sequence[Step | BlockedSteps], inputs: list[Node], outputs: list[Node]
    ) -> Tape: ...
    def lower(
        self, plan: Sequence[Step | BlockedSteps], inputs: list[Node], outputs: list[Node]
    ) -> tuple[list[Port], list[Port]]: ...
    def emit(self, step: Step, out: int, moves: Sequence[int] = (), block: int = 0) -> None: ...
    def emit_elementwise(
        self, op: str, n: int, out: int, operands: list[int], flags: int, moves: Sequence[int] = ()
    ) -> None: ...

@final
class Site:
    node: Node
    args: tuple[Node, ...]
    n: int
    lanes: int
    def __init__(
        self,
        lowering: Lowering,
        step: Step,
        out: int,
        lanes: int,
        moves: Sequence[int] = (),
        block: int = 0,
        operands: Sequence[int] | None = None,
    ) -> None: ...
    def emit(
        self,
        opcode: str | None = None,
        *,
        n: int | None = None,
        operands: Sequence[int] | None = None,
        dims: Sequence[int] = (),
        positions: Integers | None = None,
        bodies: Sequence[int] = (),
    ) -> None: ...
    def body(
        self, body: Body, *, runs: float, lanes: int = 1, shared: Sequence[int] = ()
    ) -> int: ...
    def loop(self) -> None: ...
    def address(self, position: int) -> int: ...
    def varies(self, position: int) -> bool: ...
    def constant(self, values: Floats) -> int: ...
    def panels(self, position: int, rows: int) -> int: ...
    def scratch(self, size: int) -> int: ...
    def charge(self, additions: float) -> None: ...
    def load_blas(self) -> bool: ...
    def copy_operands(self, offsets: Sequence[int]) -> None: ...
    def lane_by_lane(self) -> None: ...

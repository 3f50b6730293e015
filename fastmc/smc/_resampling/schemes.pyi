from fastmc._runtime.types import Floats, Integers, Key

METHODS: tuple[str, ...]
BLOCK_SIZE: int

def draw_indices(weights: Floats, size: int, method: int, are_logs: bool, key: Key) -> Integers: ...

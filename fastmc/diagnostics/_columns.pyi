from collections.abc import Sequence

from fastmc._runtime.types import Floats

def column_statistics(draws: Floats, names: Sequence[str], threads: int) -> list[Floats]: ...

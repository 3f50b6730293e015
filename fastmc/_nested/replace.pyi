from fastmc._runtime.types import Floats, Integers

def replace(
    values: Floats,
    births: Floats,
    ranks: Floats,
    strands: Integers,
    given: int,
    wanted: int,
    free: list[int],
    level: float,
    log_volume: float,
    log_evidence: float,
    top: float,
    dlogz: float,
    highest: float,
    most_deaths: int,
) -> tuple[Integers, Integers, float, float, float, bool]: ...

"""Finds the rule or the stand-in for anything of SciPy's."""

from typing import Any

from fastmc.trace._intercept.opaque import Adopting
from fastmc.trace._scipy import linalg, ndimage, signal, special_functions  # noqa: F401
from fastmc.trace._scipy.functions import register
from fastmc.trace._scipy.interpolate.stand_ins import STAND_INS as INTERPOLANTS
from fastmc.trace._scipy.other_families import is_helper
from fastmc.trace._scipy.solvers import common, integrals, odes, roots, sampled  # noqa: F401
from fastmc.trace._scipy.stats import stats_stand_in
from fastmc.trace._scipy.tables import RULES, STAND_INS

STAND_INS.update(common.STAND_INS | INTERPOLANTS)
RULES.update(sampled.RULES)


def scipy_stand_in(adopter: Adopting, value: Any) -> Any:
    """None where the general stand-in will do, perhaps now that the function is registered."""
    package, name = str(value.__module__).split(".")[1:2], getattr(value, "__name__", "")
    key = ".".join([*package, name])
    if is_helper(value):
        return adopter.function(value)
    register(key, value)
    if key in STAND_INS:
        return STAND_INS[key](adopter, value)
    is_of_stats = package == ["stats"] or hasattr(value, "_argcheck")
    return stats_stand_in(adopter, value) if is_of_stats else None

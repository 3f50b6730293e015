"""Independent draws: by transformation, by rejection, and with importance weights."""

from fastmc.direct._adaptive_importance import adaptive_importance
from fastmc.direct._adaptive_rejection import adaptive_rejection
from fastmc.direct._expect import expect
from fastmc.direct._importance import WeightedDraws, importance
from fastmc.direct._rejection import AcceptedDraws, rejection, rejection_from_prior
from fastmc.direct._transformation import box_muller, inverse_cdf

__all__ = [
    "AcceptedDraws",
    "WeightedDraws",
    "adaptive_importance",
    "adaptive_rejection",
    "box_muller",
    "expect",
    "importance",
    "inverse_cdf",
    "rejection",
    "rejection_from_prior",
]

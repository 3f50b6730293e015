"""Function to graph to gradient to tape. It is all private, and starts in `_trace.py`."""

# These register the common primitives. The others come with the rules that bind them.
from fastmc.trace._loops import primitives  # noqa: F401
from fastmc.trace._primitives import (  # noqa: F401
    draws,
    elementwise,
    exits,
    indexing,
    linalg,
    reductions,
)

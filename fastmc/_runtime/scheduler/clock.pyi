from collections.abc import Callable
from typing import Any

def call_interruptibly(function: Callable[..., Any], *arguments: Any) -> Any: ...

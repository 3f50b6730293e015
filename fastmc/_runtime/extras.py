"""Optional dependencies, which are imported on first use."""

import importlib
from typing import Any


def import_extra(module: str, user: str) -> Any:
    package = module.partition(".")[0]
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        if error.name not in (package, module):
            raise
        raise ModuleNotFoundError(
            f"{user} needs {package}; install it with `pip install {package}`", name=package
        ) from None

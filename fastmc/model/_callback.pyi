from fastmc.model._density import Density
from fastmc.model._function import Function

class CallbackDensity(Density):
    def __init__(self, function: Function, with_gradient: bool) -> None: ...

from typing import Protocol, type_check_only

@type_check_only
class _HasNeeds(Protocol):
    @property
    def needs_gil(self) -> bool: ...
    @property
    def uses_blas(self) -> bool: ...

class NativeWork:
    needs_gil: bool
    uses_blas: bool
    def add_needs(self, *parts: _HasNeeds | None) -> None: ...

PYTHON: NativeWork

class Task(NativeWork):
    progress: int

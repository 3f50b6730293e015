"""Compiled densities: ctypes and cffi pointers, numba cfuncs and SciPy's LowLevelCallable."""

import ctypes
import re
from typing import Any, NamedTuple

# Normalised signatures: whether each has a gradient, and whether it takes user data.
_ACCEPTED = {
    "int(size_t,double*,double*,double*,void*)": (True, True),
    "double(int,double*,void*)": (False, True),
    "double(int,double*)": (False, False),
}
_SPELLED_OUT = (
    "int f(size_t n, const double *x, double *grad, double *logp, void *data)",
    "double f(int n, double *x, void *data)",
    "double f(int n, double *x)",
)
_SIZE = r"\b(unsigned long long|unsigned long|ulonglong|ulong|uint64_t|uintptr_t|size_t)\b"


class Pointer(NamedTuple):
    address: int
    data: int
    has_gradient: bool
    takes_data: bool
    owner: object  # keeps the code and the data alive


def as_pointer(function: Any) -> Pointer | None:
    """None for an ordinary Python callable."""
    kind = type(function)
    data = 0
    if kind.__module__.startswith("numba") and hasattr(function, "address"):
        address, signature = function.address, _ctypes_signature(function.ctypes)
    elif isinstance(function, ctypes._CFuncPtr):  # type: ignore[attr-defined]
        address = ctypes.cast(function, ctypes.c_void_p).value
        signature = _ctypes_signature(function)
    elif kind.__module__ == "_cffi_backend":
        import cffi

        ffi = cffi.FFI()
        address, signature = (
            int(ffi.cast("uintptr_t", function)),
            ffi.getctype(ffi.typeof(function)),
        )
    elif isinstance(function, tuple) and any(
        c.__name__ == "LowLevelCallable" for c in kind.__mro__
    ):
        signature = function.signature  # type: ignore[attr-defined]
        address, data = _open_capsule(tuple.__getitem__(function, 0), signature)
    else:
        return None
    normalised = re.sub(r"\bconst\b|\(\*\)|\s", "", re.sub(_SIZE, "size_t", signature))
    if normalised not in _ACCEPTED:
        raise TypeError(
            f"a compiled log_prob cannot have the signature {signature}; the accepted ones are:\n  "
            + "\n  ".join(_SPELLED_OUT)
        )
    if not address:
        raise ValueError("log_prob is a null pointer")
    return Pointer(address, data, *_ACCEPTED[normalised], function)


def _ctypes_signature(function: Any) -> str:
    def spelled(kind: Any) -> str:
        name = "void" if kind is None else kind.__name__.replace("c_void_p", "void *")
        return name.removeprefix("LP_").removeprefix("c_") + (" *" if name[:3] == "LP_" else "")

    arguments = (
        ["argtypes not set"] if function.argtypes is None else map(spelled, function.argtypes)
    )
    return f"{spelled(function.restype)} ({', '.join(arguments)})"


def _open_capsule(capsule: object, name: str) -> tuple[int, int]:
    pointer_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", ctypes.pythonapi)
    )
    context_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object)(
        ("PyCapsule_GetContext", ctypes.pythonapi)
    )
    return pointer_of(capsule, name.encode()), context_of(capsule) or 0

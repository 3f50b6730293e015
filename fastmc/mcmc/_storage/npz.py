"""An .npz file with a JSON header: replaced in one step, and checked when it is read."""

import contextlib
import json
import math
import os
import struct
import uuid
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from fastmc._runtime import system

FORMAT_VERSION = 2  # the newest; a file is of version 1 unless its header says otherwise
CHUNK = 1 << 22  # bytes between chances for Ctrl-C
_ALIGNMENT = 64
_ZIP_HEADER, _ZIP64_FIELD, _PADDING_FIELD = 30, 20, 0xD935
_LARGEST_COPY = 1 << 28  # bytes; larger arrays are mapped


class BadFileError(ValueError):
    """Its message is ready for the user."""


def as_path(name: str, path: Any) -> Path:
    try:
        text = os.fsdecode(path)
    except TypeError:
        raise TypeError(f"{name} must be a path, got {path!r}") from None
    if not text or "\0" in text:
        raise ValueError(f"{name} must be a path, got {path!r}")
    return Path(text).expanduser().absolute()


@contextlib.contextmanager
def reading(path: Path) -> Iterator[None]:
    """Damage can surface as nearly any exception of the parsers."""
    try:
        yield
    except (BadFileError, MemoryError, PermissionError):
        raise
    except Exception as error:
        raise BadFileError(
            f"{path} is damaged, or is not a file of fastmc ({type(error).__name__}: {error})"
        ) from error


def write_archive(path: Path, header: dict[str, Any], arrays: dict[str, NDArray[Any]]) -> None:
    """Whatever goes wrong, the path holds either its old contents or the whole new file."""
    text = json.dumps({"format": "fastmc", "version": 1, **header})
    if not path.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}, since there is no folder {path.parent}")
    draft = path.with_name(f".{path.name[:100]}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        with draft.open("xb") as file:
            with zipfile.ZipFile(file, "w") as archive:
                for name, array in {"header": np.array(text), **arrays}.items():
                    entry = _aligned_entry(f"{name}.npy", file.tell())
                    with archive.open(entry, "w", force_zip64=True) as member:
                        np.lib.format.write_array(member, array, (1, 0), allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        system.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def _aligned_entry(name: str, position: int) -> zipfile.ZipInfo:
    """Padded so that the array can be mapped where it lies."""
    entry = zipfile.ZipInfo(name)
    padding = -(position + _ZIP_HEADER + len(name.encode()) + 4 + _ZIP64_FIELD) % _ALIGNMENT
    entry.extra = struct.pack("<HH", _PADDING_FIELD, padding) + bytes(padding)
    return entry


def read_archive(
    path: Path, mmap: bool | None = False, verify: bool = True
) -> tuple[dict[str, Any], dict[str, NDArray[Any]]]:
    """With `mmap=None`, only large arrays are mapped. `verify` applies to mapped ones."""
    with path.open("rb") as file, reading(path), zipfile.ZipFile(file) as archive:
        header = json.loads(str(_read_member(file, archive, "header.npy", False, True)))
        if header["format"] != "fastmc" or header["version"] < 1:
            raise ValueError("its header names another format")
        if header["version"] > FORMAT_VERSION:
            raise BadFileError(
                f"{path} has format version {header['version']}, and this fastmc reads up to "
                f"{FORMAT_VERSION}; upgrade fastmc"
            )
        return header, {
            name.removesuffix(".npy"): _read_member(file, archive, name, mmap, verify)
            for name in archive.namelist()
            if name != "header.npy"
        }


def _read_member(
    file: IO[bytes], archive: zipfile.ZipFile, name: str, mmap: bool | None, verify: bool
) -> NDArray[Any]:
    entry = archive.getinfo(name)
    with archive.open(entry) as member:
        np.lib.format.read_magic(member)
        shape, is_fortran, dtype = np.lib.format.read_array_header_1_0(member)
        start, size = member.tell(), math.prod(shape) * dtype.itemsize
        order: Any = "F" if is_fortran else "C"
        if dtype.kind not in "fiubU" or start + size != entry.file_size:
            raise ValueError(f"{name} has the wrong type or size")
        wanted = size > _LARGEST_COPY if mmap is None else mmap
        if wanted and size and entry.compress_type == zipfile.ZIP_STORED:
            while verify and member.read(CHUNK):  # the checksum is compared at the end
                pass
            file.seek(entry.header_offset + _ZIP_HEADER - 4)
            lengths = file.read(4)
            start += entry.header_offset + _ZIP_HEADER + sum(struct.unpack("<HH", lengths))
            return np.memmap(file, dtype, "r", start, shape, order)
        data = np.empty(size, np.uint8)
        for first in range(0, size, CHUNK):
            data[first : first + CHUNK] = np.frombuffer(member.read(CHUNK), np.uint8)
        array: NDArray[Any] = data.view(dtype).reshape(shape, order=order)
        return array

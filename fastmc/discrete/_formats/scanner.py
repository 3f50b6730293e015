"""Reading and writing text files, and the scanner that the network formats share."""

import codecs
import gzip
import os
import re
import reprlib
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

import numpy as np

from fastmc._runtime.types import Floats

FilePath: TypeAlias = str | os.PathLike[str]

LARGEST_FILE = 2**27
_CHUNK = 2**20
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_DECLARATION = re.compile(rb"""\s*<\?xml[^>]{0,200}?encoding\s*=\s*["']([\w.-]+)""", re.I)
# Windows-1252 is Latin-1 with printable characters in place of some control codes.
_WINDOWS = {code: bytes([code]).decode("cp1252", "ignore") or code for code in range(128, 160)}
_NOT_NUMERIC = re.compile(r"[^0-9eE+\-.\s]")
_SPACE = re.compile(r"\s|\Z")
_ESCAPE = re.compile(r'\\(["\\]|u[0-9a-fA-F]{4})')
BLOCK_COMMENT = r"/\*(?:[^*]++|\*(?!/))*+\*/"
C_COMMENT = rf"//[^\n]*+|{BLOCK_COMMENT}"
QUOTED = r'"(?:[^"\\\n]++|\\.)*+"'
LONG_QUOTED = r'"(?:[^"\\]++|\\[\s\S])*+"'  # may span lines


@dataclass(frozen=True)
class SourceText:
    """A file's text. Places in it are kept as offsets, and become lines only in an error."""

    name: str
    text: str

    @classmethod
    def open(cls, path: FilePath, encoding: str | None = None) -> "SourceText":
        name = file_name(path)
        with open(name, "rb") as file:
            too_large = os.fstat(file.fileno()).st_size > LARGEST_FILE
            reader = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file
            data = bytearray()
            try:
                while not too_large and (chunk := reader.read(_CHUNK)):
                    data += chunk
                    too_large = len(data) > LARGEST_FILE
            except (gzip.BadGzipFile, EOFError, zlib.error) as error:
                raise ValueError(f"{name}: the gzip data are damaged: {error}") from None
        if too_large:
            raise ValueError(f"{name}: larger than the limit of {LARGEST_FILE >> 20} MiB of text")
        text = _decode(name, data, encoding).lstrip("\ufeff").rstrip("\x1a")
        source = cls(name, text.replace("\r\n", "\n").replace("\r", "\n"))
        if "\0" in source.text:
            raise source.error(source.text.index("\0"), "a zero byte; this is not a text file")
        return source

    def error(self, offset: int, cause: str) -> ValueError:
        return self.error_in_line(self.text.count("\n", 0, offset) + 1, cause)

    def error_in_line(self, line: int, cause: str) -> ValueError:
        return ValueError(f"{self.name}, line {line}: {cause}")


def file_name(path: FilePath) -> str:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a file's name, got {reprlib.repr(path)}")
    return os.fspath(path)


def _decode(name: str, data: bytearray, encoding: str | None) -> str:
    encoding = encoding or next((_MARKS[mark] for mark in _MARKS if data.startswith(mark)), None)
    if encoding is None and 0 in data[:2]:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    if encoding is None and (declared := _DECLARATION.match(data)):
        # Programs declare these whatever they write, and the declaration itself was one-byte text.
        vague = declared[1].lower().startswith((b"us-ascii", b"ascii", b"utf"))
        encoding = None if vague else declared[1].decode()
    try:
        return data.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"{name}: unknown encoding {encoding!r}") from None
    except UnicodeDecodeError as error:
        if encoding is None:
            return data.decode("latin-1").translate(_WINDOWS)
        line = data.count(b"\n", 0, error.start) + 1
        raise ValueError(f"{name}, line {line}: not valid {encoding}: {error.reason}") from None


def write_text(path: FilePath, text: str) -> None:
    data = text.encode()
    zipped = file_name(path).lower().endswith(".gz")
    Path(path).write_bytes(gzip.compress(data, 6, mtime=0) if zipped else data)


def spelt(values: Floats, separator: str = " ") -> str:
    """With as many digits as give the same numbers back."""
    return separator.join(map(repr, values.ravel().tolist()))


class NotANumberError(ValueError):
    def __init__(self, word: str, offset: int) -> None:
        super().__init__(f"expected a number, found {reprlib.repr(word)}")
        self.offset = offset


def numbers_in(text: str) -> Floats:
    """The numbers between white space. NaN, infinity and Python's other spellings are refused."""
    parts, start = [np.empty(0)], 0
    while start < len(text):
        boundary = _SPACE.search(text, start + _CHUNK)
        chunk = text[start : boundary.end() if boundary else None]
        if (numbers := _converted(chunk)) is None:
            word = next(w for w in re.finditer(r"\S+", chunk) if _converted(w[0]) is None)
            raise NotANumberError(word[0], start + word.start())
        parts.append(numbers)
        start += len(chunk)
    return parts[-1] if len(parts) == 2 else np.concatenate(parts)


def _converted(text: str) -> Floats | None:
    try:
        return None if _NOT_NUMERIC.search(text) else np.array(list(map(float, text.split())))
    except ValueError:
        return None


def blank(match: re.Match[str]) -> str:
    """A replacement that keeps all offsets."""
    return " " * len(match[0])


def unquoted(token: str) -> str:
    if not token.startswith('"'):
        return token
    return _ESCAPE.sub(lambda m: m[1] if len(m[1]) == 1 else chr(int(m[1][1:], 16)), token[1:-1])


class Scanner:
    """Splits a source into quoted strings, words and single marks, skipping comments."""

    def __init__(self, source: SourceText, comment: str, word: str) -> None:
        self.source, self._comment = source, re.compile(comment)
        self._next = re.compile(rf"(?:\s++|{comment})*+(({QUOTED}|{word})|.|\Z)")
        self._stretch = re.compile(rf"(?:[0-9.\s,]++|{comment}|[^;{{}}/])*+")
        self.move_to(0)

    def move_to(self, offset: int) -> None:
        """Makes the first token from `offset` on the present one. It is "" at the end."""
        found = self._next.match(self.source.text, offset)
        assert found is not None
        self.token, self.is_name = found[1], found[2] is not None
        self.start, self.end = found.span(1)

    def error(self, cause: str) -> ValueError:
        return self.source.error(self.start, cause)

    def unexpected(self, wanted: str) -> ValueError:
        found = reprlib.repr(self.token) if self.token else "the end of the file"
        if self.token == '"':
            found = "a quotation mark that is not closed"
        elif self.source.text.startswith("/*", self.start):
            found = "a comment that is not closed"
        return self.error(f"expected {wanted}, found {found}")

    def accept(self, token: str) -> bool:
        if accepted := self.token.lower() == token:
            self.move_to(self.end)
        return accepted

    def expect(self, token: str) -> None:
        if not self.accept(token):
            raise self.unexpected(repr(token))

    def name(self) -> str:
        if not self.is_name:
            raise self.unexpected("a name")
        token = self.token
        self.move_to(self.end)
        return unquoted(token)

    def names(self) -> list[str]:
        """The names that follow, with or without commas."""
        found = []
        while self.is_name:
            found.append(self.name())
            self.accept(",")
        return found

    def family(self) -> tuple[str, list[str]]:
        """Reads `(node | parents)`."""
        self.expect("(")
        node, parents = self.name(), self.names() if self.accept("|") else []
        self.expect(")")
        return node, parents

    def skip_braces(self) -> None:
        self.expect("{")
        depth = 1
        while depth:
            if self.token in ("", '"', "/"):
                raise self.unexpected("'}'")
            depth += (self.token == "{") - (self.token == "}")
            self.move_to(self.end)

    def rest_of_statement(self) -> tuple[str, int]:
        """The text up to the next semicolon with its comments blanked, and its offset."""
        found = self._stretch.match(self.source.text, self.start)
        assert found is not None
        self.move_to(found.end())
        self.expect(";")
        return self._comment.sub(blank, found[0]), found.start()

    def numbers(self, text: str, offset: int) -> Floats:
        try:
            return numbers_in(text.replace(",", " "))
        except NotANumberError as error:
            raise self.source.error(offset + error.offset, str(error)) from None

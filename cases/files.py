"""Reading and writing users' files: size limits, encodings and atomic writes."""

from __future__ import annotations

import codecs
import contextlib
import os
import shutil
from collections.abc import Iterator
from pathlib import Path

from eciopf.cases.errors import CaseError

MAX_FILE_BYTES = 256 * 2**20
TOO_LARGE = f"the limit of {MAX_FILE_BYTES // 2**20} MiB"

PathLike = str | os.PathLike[str]

# UTF-32 comes first: its little-endian mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WINDOWS_1252 = {0xDC00 + k: bytes([k]).decode("cp1252", "replace") for k in range(128, 256)}


@contextlib.contextmanager
def reporting(path: PathLike, action: str) -> Iterator[None]:
    """Turn the operating system's errors into a ``CaseError``. ``action`` is read or write."""
    try:
        yield
    except OSError as error:
        raise CaseError(f"cannot {action} {path}: {error.strerror or error}") from error


def read_bytes(path: PathLike) -> bytes:
    """A file's content, unless it is empty or too large."""
    with reporting(path, "read"), open(path, "rb") as file:
        size = os.fstat(file.fileno()).st_size  # 0 for a pipe
        data = b"" if size > MAX_FILE_BYTES else file.read(size or MAX_FILE_BYTES + 1)
    if max(size, len(data)) > MAX_FILE_BYTES:
        raise CaseError(f"{path}: the file is larger than {TOO_LARGE}")
    if not data:
        raise CaseError(f"{path}: the file is empty")
    return data


def read_text(path: PathLike) -> tuple[str, bool]:
    """A file's text, and whether its encoding is a guess (Windows-1252, for want of a mark)."""
    return decode_text(read_bytes(path), path)


def decode_text(data: bytes, path: PathLike) -> tuple[str, bool]:
    """As ``read_text``, for the bytes of the file at ``path``."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), _unmarked(data))
    guessed = False
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise CaseError(f"{path}: the file is not text, or is damaged {encoding}") from None
        # Byte by byte, since a UTF-8 file may have been edited in another encoding.
        text, guessed = data.decode("utf-8", "surrogateescape").translate(_WINDOWS_1252), True
    text = text.lstrip("\ufeff").rstrip("\x00\x1a")  # DOS ends a file with Ctrl-Z
    if "\x00" in text:
        raise CaseError(f"{path}: the file holds binary data, not text")
    return text, guessed


def _unmarked(data: bytes) -> str:
    """In UTF-16, every other byte of digits and Latin letters is zero."""
    start = data[:400]
    for encoding, high in (("utf-16-le", start[1::2]), ("utf-16-be", start[0::2])):
        if high.count(0) > len(high) / 2:
            return encoding
    return "utf-8"


def check_writable(path: PathLike, *, folder: bool = False) -> None:
    """Raise a ``CaseError`` now if a file (or a folder) could not be written at ``path`` later."""
    if not os.fspath(path) or "\x00" in os.fspath(path):
        raise CaseError(f"cannot write {os.fspath(path)!r}: that is not a file name")
    with reporting(path, "write"):
        cause = _obstacle(Path(path), folder)
    if cause:
        raise CaseError(f"cannot write {path}: {cause}")


def _obstacle(path: Path, folder: bool) -> str | None:
    if path.exists():
        if path.is_dir() != folder:
            return "it is a file, not a folder" if folder else "it is a folder, not a file"
        if not os.access(path, os.W_OK):
            return "it is read-only"
        if not path.is_file():
            return None
    parent = Path(os.path.realpath(path)).parent
    if not parent.is_dir():
        return f"there is no folder {parent}"
    return None if os.access(parent, os.W_OK | os.X_OK) else f"the folder {parent} is read-only"


def temporary_name(suffix: str = "") -> str:
    """A hidden name that no other writer uses."""
    return f".eciopf-{os.urandom(6).hex()}{suffix}"


@contextlib.contextmanager
def atomic_write(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path with the same extension, and move it to ``path`` on success.

    On any failure, what was at ``path`` stays as it was.
    """
    check_writable(path)
    with reporting(path, "write"):
        if os.path.exists(path) and not os.path.isfile(path):
            yield Path(path)  # a device or a pipe must not be replaced
            return
        target = Path(os.path.realpath(path))
        temporary = target.with_name(temporary_name(Path(path).suffix))
        try:
            yield temporary
            with open(temporary, "rb+") as file:
                os.fsync(file.fileno())
            if target.exists():
                shutil.copymode(target, temporary)
            os.replace(temporary, target)
        finally:
            temporary.unlink(missing_ok=True)

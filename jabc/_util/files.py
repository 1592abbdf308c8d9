"""Writing a file so that no failure, at any moment, spoils the one that it replaces."""

import contextlib
import errno
import hashlib
import os
import re
import secrets
import shutil
import stat
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

from jabc._util.errors import JabcError

_DIGITS = 8


def as_path(path: Any) -> Path:
    text = os.fspath(path) if isinstance(path, str | os.PathLike) else None
    if not isinstance(text, str) or not text or "\0" in text:
        raise JabcError(f"Name the file with a string or a Path, not {path!r:.60}.")
    return Path(os.path.expanduser(text))


def _refusal(path: Any, cause: Any, cure: str = "Choose another path") -> JabcError:
    return JabcError(f"Cannot write {path}: {cause}. {cure}.")


@contextlib.contextmanager
def explaining(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cause = (error.strerror or str(error)).lower()
        if "space" in cause or "quota" in cause:
            raise _refusal(path, cause, "Free some space, or choose another disk") from error
        raise _refusal(path, cause) from error


def _target(path: Path) -> Path:
    """The file that a link points to, so that the link survives."""
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise _refusal(path, f"there is no folder {target.parent}", "Create it first")
    with contextlib.suppress(FileNotFoundError):
        mode = target.stat().st_mode
        if not stat.S_ISREG(mode):
            raise _refusal(path, "it is a folder" if stat.S_ISDIR(mode) else "not a regular file")
        # A rename would replace a read-only file without asking.
        if not os.access(target, os.W_OK):
            raise _refusal(path, "it is read-only")
    return target


def _prefix(target: Path) -> str:
    # A digest, since the name itself may already be as long as names can be.
    return f".jabc-{hashlib.sha256(os.fsencode(target.name)).hexdigest()[:16]}-"


def _is_taken(stream: BinaryIO) -> bool:
    """Try to lock a file. The lock dies with its process, which tells leftovers from live files."""
    if sys.platform != "win32":
        import fcntl

        try:
            fcntl.flock(stream, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            # Any other error means that this file system has no locks.
            return isinstance(error, BlockingIOError)
    return False


def _remove_leftovers(target: Path) -> None:
    pattern = re.compile(rf"{re.escape(_prefix(target))}[0-9a-f]{{{_DIGITS}}}\.tmp")
    with contextlib.suppress(OSError):
        for name in filter(pattern.fullmatch, os.listdir(target.parent)):
            with contextlib.suppress(OSError):
                with open(target.parent / name, "r+b") as stream:
                    if _is_taken(stream):
                        continue
                    if sys.platform != "win32":
                        os.unlink(stream.name)
                        continue
                # Windows removes only what nobody holds open.
                os.unlink(stream.name)


@contextlib.contextmanager
def _temporary(target: Path) -> Iterator[BinaryIO]:
    """Beside the target, for a rename is atomic only within one file system."""
    while True:
        name = target.with_name(f"{_prefix(target)}{secrets.token_hex(_DIGITS // 2)}.tmp")
        try:
            with open(name, "x+b") as stream:
                # Another writer may have swept it away before it was locked.
                if not _is_taken(stream) and name.exists():
                    yield stream
                    return
        finally:
            with contextlib.suppress(OSError):
                name.unlink()


def _sync_folder(folder: Path) -> None:
    # Some systems cannot do this, and the file is in place by now.
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def check_writable(path: Any) -> Path:
    """Find out now, and not after a long run, that `path` cannot be written. Changes nothing."""
    checked = as_path(path)
    if os.fspath(path).endswith(("/", os.sep)):
        raise _refusal(os.fspath(path), "it names a folder", "Add a file name")
    with explaining(checked):
        target = _target(checked)
        _remove_leftovers(target)
        with _temporary(target) as stream:
            # An empty file would fit on a full disk.
            stream.write(b"\0")
    return checked


def lock_path(path: Path) -> Path:
    """Beside the file itself, so that every link to it leads to the same lock."""
    target = Path(os.path.realpath(path))
    return target.with_name(f"{_prefix(target)}lock")


def write_atomically(path: Any, content: bytes) -> None:
    with replacing(path) as stream:
        stream.write(content)


@contextlib.contextmanager
def replacing(path: Any, room: int = 0) -> Iterator[BinaryIO]:
    """Afterwards `path` holds all that was written, or what it held before.

    The disk must have `room` bytes free at the start, since HDF5 copes badly with a full one.
    """
    path = as_path(path)
    with explaining(path):
        target = _target(path)
        _remove_leftovers(target)
        with _temporary(target) as stream:
            # An old file keeps its permissions; a new one has the umask's.
            with contextlib.suppress(OSError):
                os.chmod(stream.name, stat.S_IMODE(target.stat().st_mode))
            if room and shutil.disk_usage(target.parent).free < room:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
            if sys.platform == "win32":
                stream.close()
            os.replace(stream.name, target)
        _sync_folder(target.parent)

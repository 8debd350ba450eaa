"""Write a file in one step, so that a failure leaves what was there. Every output goes this way."""

import contextlib
import errno
import os
import secrets
import stat
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

# So much of an output's name goes into that of its draft. A name may have 255 bytes, 4 a letter.
_NAME_LETTERS = 50


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Give a file to write to, which takes the place of `path` if the block ends without error.

    A symbolic link is followed, and an existing file keeps its permissions. A device or a pipe,
    such as /dev/stdout, cannot be replaced, and so is written to directly.
    """
    with _naming(path):
        old = _status(path)
        if old and not stat.S_ISREG(old.st_mode):
            with open(path, "wb") as file:
                yield file
            return
        target = Path(os.path.realpath(path))
        with _draft(target, old) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
            file.close()  # Windows cannot rename an open file
            os.replace(file.name, target)


def check_writable(path: str | os.PathLike[str]) -> None:
    """Raise the error that `replacing` would begin with, and leave nothing behind."""
    with _naming(path):
        old = _status(path)
        if old is None or stat.S_ISREG(old.st_mode):
            with _draft(Path(os.path.realpath(path)), old):
                pass


def _status(path: str | os.PathLike[str]) -> os.stat_result | None:
    """That of the file at the end of any links, or None if there is none yet."""
    if os.path.isdir(path) or not os.path.basename(path):
        raise IsADirectoryError(errno.EISDIR, "Is a folder; give a file's name")
    try:
        return os.stat(path)
    except FileNotFoundError:
        return None


@contextlib.contextmanager
def _draft(target: Path, old: os.stat_result | None) -> Iterator[BinaryIO]:
    """A new hidden file beside `target`, which nobody can read who could not read the `old` one."""
    draft = target.with_name(f".{target.name[:_NAME_LETTERS]}.{secrets.token_hex(4)}.tmp")
    mode = 0o600 if old else 0o666
    try:
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            if old:
                _copy_permissions(old, draft)
            yield file
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def _copy_permissions(old: os.stat_result, draft: Path) -> None:
    """As far as we may: only root can give a file away, and some file systems have no modes."""
    if hasattr(os, "chown"):
        for owner, group in ((-1, old.st_gid), (old.st_uid, -1)):
            with contextlib.suppress(OSError):
                os.chown(draft, owner, group)
    with contextlib.suppress(OSError):
        draft.chmod(stat.S_IMODE(old.st_mode))


@contextlib.contextmanager
def _naming(path: str | os.PathLike[str]) -> Iterator[None]:
    """Let an error name the output, and not its draft."""
    try:
        yield
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), os.fspath(path)) from None

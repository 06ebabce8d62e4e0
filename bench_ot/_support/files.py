"""Atomic writes, file locks, digests and strict JSON."""

import fcntl
import hashlib
import json
import math
import os
import shutil
import stat
import uuid
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import numpy as np

PathLike = str | os.PathLike[str]


def suffix_of(path: Path) -> str:
    """Returns the suffix in lower case, with both parts of one like .nii.gz."""
    suffix = path.suffix.lower()
    return Path(path.stem).suffix.lower() + suffix if suffix == ".gz" else suffix


def _keep_permissions(old: Path, new: Path) -> None:
    """Copies the mode and access lists, and the group and owner if the user may set them."""
    before = old.stat()
    for owner, group in (-1, before.st_gid), (before.st_uid, -1):
        with suppress(OSError):
            os.chown(new, owner, group)
    with suppress(OSError):  # some filesystems have no permissions
        shutil.copystat(old, new)
        os.utime(new)
        if new.stat().st_gid != before.st_gid:  # another group gets what everyone had
            new.chmod(before.st_mode & ~stat.S_IRWXG | (before.st_mode & stat.S_IRWXO) << 3)


@contextmanager
def atomic(path: PathLike) -> Iterator[IO[bytes]]:
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():
        raise ValueError(f"{path} is not a regular file, so it cannot be written")
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        partial.touch(0o600 if target.exists() else 0o666)  # private until it is complete
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            _keep_permissions(target, partial)
        partial.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from error
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: PathLike, text: str) -> None:
    with atomic(path) as file:
        file.write(text.encode(errors="replace"))


def lock(file: IO[Any], guarded: PathLike) -> bool:
    """Locks the file until it is closed. Warns and returns False if the system has no locks."""
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise ValueError(f"another command is running on {guarded}; wait for it to end") from None
    except OSError as error:
        message = f"{guarded} cannot be locked ({error.strerror}); run one command at a time on it"
        warnings.warn(message, stacklevel=4)
        return False
    return True


def digest_of(content: Any) -> str:
    """Returns a digest of content that is made of arrays and JSON's types."""
    digest = hashlib.sha256()

    def absorb(array: Any) -> list[int]:
        digest.update(np.ascontiguousarray(array, dtype="<f8").data)
        return list(array.shape)

    digest.update(json.dumps(content, default=absorb, sort_keys=True).encode())
    return digest.hexdigest()[:32]


def plain(value: Any) -> Any:
    """Converts `value` to strict JSON's types. A number that is not finite becomes None."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, int | str) else repr(value)

"""gelkit.use_disk_cache."""

import contextlib
import os
import re
import time
import zlib
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache

from gelkit._errors import InputError, warn

_ENTRY = re.compile(r".+-[0-9a-f]{64}-cache")  # as JAX names them; any other file is the user's
_ZSTANDARD = b"\x28\xb5\x2f\xfd"  # what JAX writes in place of zlib where it can


def use_disk_cache(path: str | os.PathLike | None = None) -> Path:
    """Keep compiled programs on disk, so that later processes need not compile them again.

    This turns on JAX's own cache for the whole process. The folder can be deleted at any time, and a damaged entry is
    removed with a warning. Programs in it are run, so nobody else should be able to write there.

    Args:
        path: The folder. By default it is `$JAX_COMPILATION_CACHE_DIR`, or else `gelkit` in `$XDG_CACHE_HOME` or in
            `~/.cache`.

    Returns:
        The folder.

    Examples:
        >>> print(gk.use_disk_cache("compiled").name)
        compiled
    """
    folder = _folder(path or os.environ.get("JAX_COMPILATION_CACHE_DIR"))
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"The cache folder {folder} cannot be made: {error.strerror}. Give another path.") from error
    _remove_damaged(folder)
    compilation_cache.reset_cache()
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
    return folder


def _folder(path: str | os.PathLike | None) -> Path:
    if "://" in str(path):
        raise InputError(f"The cache must be a local folder; got {path}.")
    try:
        return Path(path or Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache", "gelkit")).expanduser()
    except RuntimeError as error:
        raise InputError("There is no home folder to keep the cache in. Give a path.") from error


def _remove_damaged(folder: Path) -> None:
    """JAX would complain of such an entry in every process, and never replace it. Each is read once after a change."""
    stamp, began = folder / ".gelkit-checked", time.time() - 2  # file times may be coarse
    with contextlib.suppress(OSError):  # another process may be doing the same, or the folder be read-only
        last = stamp.stat().st_mtime if stamp.exists() else 0
        for entry in folder.iterdir():
            if _ENTRY.fullmatch(entry.name) and entry.stat().st_ctime >= last and not _unpacks(entry.read_bytes()):
                entry.unlink()
                warn(f"The cache entry {entry} was damaged, and has been removed.")
        stamp.touch()
        os.utime(stamp, (began, began))


def _unpacks(content: bytes) -> bool:
    try:
        if not content.startswith(_ZSTANDARD):
            return bool(zlib.decompress(content))
        try:
            from compression import zstd  # type: ignore[import-not-found]
        except ImportError:
            import zstandard as zstd  # type: ignore[import-not-found]
        return bool(zstd.decompress(content))
    except ImportError:  # written by another Python, and not ours to judge
        return True
    except Exception:  # each library has its own error
        return False

"""gelkit.use_disk_cache."""

import os
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache

from gelkit._errors import InputError
from gelkit._trace_cache import keep_in


def use_disk_cache(path: str | os.PathLike | None = None) -> Path:
    """Keep programs on disk, so that later processes need not trace and compile them again. Returns the folder.

    This turns on JAX's own cache for the whole process. The folder is `path`, or else $JAX_COMPILATION_CACHE_DIR, or
    else gelkit in $XDG_CACHE_HOME or ~/.cache. It can be deleted at any time. Programs in it are run, so nobody
    else should be able to write there.
    """
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    folder = Path(path or os.environ.get("JAX_COMPILATION_CACHE_DIR") or home / "gelkit").expanduser()
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"The cache folder {folder} cannot be made: {error.strerror}. Give another path.") from error
    compilation_cache.reset_cache()
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
    keep_in(folder)
    return folder

"""The container: written whole or not at all, and checked before it is read."""

import io
import json
import math
import os
import secrets
import shutil
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from gelkit._errors import InputError

KIND, FORMAT = "gelkit result", 2
MOST_BYTES, _MOST_TEXT = 2**32, 2**28  # unpacked: in all, and in the document
_MOST_PARTS = 2**23  # lists and objects in the document, which take far more room once read
_DOCUMENT = "result.json"


def write(path: Path, version: str, result: Any, arrays: dict[str, np.ndarray]) -> None:
    text = json.dumps({"kind": KIND, "format": FORMAT, "version": version, "result": result}, allow_nan=False).encode()
    if len(text) > _MOST_TEXT or len(text) + sum(x.nbytes + 256 for x in arrays.values()) > MOST_BYTES:
        raise InputError(f"The result is too large to load again. The limit is {MOST_BYTES / 2**30:g} GiB.")
    _check_parts("The result", text)
    target = path.resolve()  # so that a link keeps pointing at the result
    draft = target.with_name(f".gelkit-{secrets.token_hex(8)}")
    try:
        if target.exists() and not target.is_file():
            raise InputError(f"The result cannot be written to {path}, which is a folder, a pipe or a device.")
        with draft.open("xb") as file:
            if target.exists():
                shutil.copymode(target, draft)
            with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
                archive.writestr(_DOCUMENT, text)
                for name, array in arrays.items():
                    with archive.open(name, "w", force_zip64=array.nbytes > 2**30) as member:
                        np.lib.format.write_array(
                            member, np.ascontiguousarray(array).reshape(array.shape), allow_pickle=False
                        )
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except OSError as error:
        raise InputError(f"The result cannot be written to {path}: {error.strerror or error}.") from error
    finally:
        if draft.exists():
            draft.unlink()


def read(path: Path, decode: Callable[[Any, int, Callable[[str], np.ndarray]], Any]) -> Any:
    """decode(the document's result, its format, a function from an array's name to the array)."""
    try:
        with path.open("rb") as file:
            if (mark := file.read(4)) != b"PK\x03\x04":
                is_cut = b"PK\x03\x04".startswith(mark)
                raise InputError(f"{path} is {'empty or cut short' if is_cut else 'not a result that gelkit saved'}.")
            with zipfile.ZipFile(file) as archive:
                document = _document(path, archive)
                return decode(document["result"], document["format"], lambda name: _array(archive, name))
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror or error}.") from error
    except (zipfile.BadZipFile, zlib.error, EOFError) as error:
        raise InputError(f"{path} is cut short or damaged: {error}.") from error
    except (LookupError, TypeError, ValueError, AttributeError, RuntimeError, ArithmeticError) as error:
        raise InputError(f"{path} is damaged. {type(error).__name__}: {error}") from error


def _document(path: Path, archive: zipfile.ZipFile) -> dict[str, Any]:
    sizes = {member.filename: member.file_size for member in archive.infolist()}
    if sum(sizes.values()) > MOST_BYTES or sizes.get(_DOCUMENT, 0) > _MOST_TEXT:
        raise InputError(
            f"{path} would unpack to {sum(sizes.values()) / 2**30:.3g} GiB. The limit is {MOST_BYTES / 2**30:g} GiB, "
            f"of which {_MOST_TEXT // 2**20} MiB may be text."
        )
    document = None
    if _DOCUMENT in sizes:
        with archive.open(_DOCUMENT) as member:
            text = member.read(sizes[_DOCUMENT])
        _check_parts(str(path), text)
        document = json.loads(text)
    if not isinstance(document, dict) or document.get("kind") != KIND:
        raise InputError(f"{path} is a zip archive, but not a result that gelkit saved.")
    if document["format"] > FORMAT:
        raise InputError(
            f"{path} is in a newer format, {document['format']}, from gelkit {document.get('version')}. This release "
            f"reads up to format {FORMAT}. Upgrade gelkit."
        )
    return document


def _check_parts(what: str, text: bytes) -> None:
    if text.count(b"[") + text.count(b"{") > _MOST_PARTS:
        raise InputError(f"{what} has more than {_MOST_PARTS:,} parts, which is the limit. Keep numbers in arrays.")


def _array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    """Its header is believed only if the member has as many bytes as it says."""
    with archive.open(name) as member:
        content = member.read(archive.getinfo(name).file_size)
    header = io.BytesIO(content[:65_536])
    np.lib.format.read_magic(header)
    shape, is_fortran, dtype = np.lib.format.read_array_header_1_0(header)
    if dtype.kind not in "biufc" or is_fortran or math.prod(shape) * dtype.itemsize != len(content) - header.tell():
        raise ValueError(f"{name} does not hold the numbers that its header describes")
    return np.frombuffer(content, dtype, offset=header.tell()).reshape(shape)

"""A file's bytes, taken out of any archive that holds them."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path, PurePosixPath
from typing import Any

from gelkit._errors import InputError, warn
from gelkit._files.cells import listed
from gelkit._files.wanted import Wanted

_LIMIT = 200 * 10**6  # bytes, unpacked
_CHUNK = 2**20
_MOST_LAYERS = 3
_STREAMS: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ\0": lzma.open}
_NOT_DATA = re.compile(r"read.?me|meta.?data|licen[cs]e|^notes?\b|\.(pdf|html?|xml|json|docx?|md)$", re.I)
_DAMAGE = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, OSError)


def unpack(path: str, wanted: Wanted) -> tuple[str, bytes]:
    """The name and content of the file with the data. A workbook, which is itself a zip archive, stays whole."""
    try:
        name, content = path, Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"The file {path} cannot be read: {error.strerror}.") from error
    try:
        for _ in range(_MOST_LAYERS):
            opener = next((opener for mark, opener in _STREAMS.items() if content.startswith(mark)), None)
            if opener is not None:
                name, content = re.sub(r"\.(gz|bz2|xz)$", "", name), _decompress(opener, content, path)
            elif is_zip(content):
                archive = zipfile.ZipFile(io.BytesIO(content))
                _check_archive(archive, path)
                if "[Content_Types].xml" in archive.namelist():
                    return name, content
                name = _data_member(archive, path, wanted)
                content = archive.read(name)
            else:
                return name, content
    except _DAMAGE as error:
        raise InputError(f"{path} is damaged or cut short: {error}. Download or save it again.") from error
    raise InputError(f"{path} has archives inside archives. Unpack it, and give the file with the data.")


def is_zip(content: bytes) -> bool:
    return content.startswith((b"PK\x03\x04", b"PK\x05\x06"))


def _too_large(path: str) -> InputError:
    return InputError(
        f"{path} would unpack to more than the limit of {_LIMIT // 10**6} MB. "
        "Save the rows and columns that you need as a plain CSV file."
    )


def _decompress(opener: Callable[..., Any], content: bytes, path: str) -> bytes:
    """A stream does not state its size, so it is first measured with nothing kept."""
    with opener(io.BytesIO(content)) as stream:
        while stream.read(_CHUNK):
            if stream.tell() > _LIMIT:
                raise _too_large(path)
        stream.seek(0)
        return stream.read()


def _check_archive(archive: zipfile.ZipFile, path: str) -> None:
    members = archive.infolist()
    if sum(member.file_size for member in members) > _LIMIT:
        raise _too_large(path)
    if any(member.flag_bits & 1 for member in members):
        raise InputError(f"{path} has a password. Unpack it, and give the file with the data.")
    if any(member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for member in members):
        raise InputError(f"{path} is compressed in an unusual way. Unpack it, and give the file with the data.")
    if {"mimetype", "content.xml"} <= set(archive.namelist()):
        raise InputError(f"{path} is an OpenDocument file. Save it as .xlsx or CSV.")


def _data_member(archive: zipfile.ZipFile, path: str, wanted: Wanted) -> str:
    def base(name: str) -> str:
        return PurePosixPath(name).name

    def mentions(name: str) -> int:
        with archive.open(name) as member:
            start = member.read(_CHUNK).decode(errors="replace")
        return wanted.count(cell.strip('" \r\ufeff') for cell in re.split(r"[,;\t|\n]| {2,}", start))

    files = [name for name in archive.namelist() if not name.endswith("/") and not base(name).startswith(".")]
    if not files:
        raise InputError(f"The archive {path} is empty.")
    candidates = [name for name in files if not _NOT_DATA.search(base(name))] or files
    scores = {name: mentions(name) for name in candidates}
    best = [name for name in candidates if scores[name] == max(scores.values())]
    if len(best) > 1:
        raise InputError(f"The archive {path} has several files: {listed(best)}. Unpack it, and give one of them.")
    if len(files) > 1:
        warn(f"Reading {best[0]}, one of the archive's {len(files)} files. For another, unpack the archive.")
    return best[0]

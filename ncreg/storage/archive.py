"""The container: a zip of one JSON document and the arrays that it refers to."""

import io
import json
import math
import os
import secrets
import zipfile
from dataclasses import fields
from pathlib import Path
from typing import Any, BinaryIO, TypeVar

import numpy as np
from scipy import sparse

from ..compiled import Array
from ..control import require_memory
from ..errors import DataError

VERSION = 3
DOCUMENT = "fit.json"
ARRAY_KINDS = "biufmM"  # NumPy's codes for booleans, numbers, durations and dates, none of which needs pickle
JSON_EXPANSION = 20  # Parsed JSON can take about this many times the memory of its text.

Record = dict[str, Any]  # a JSON object, whose values may also be arrays
Part = TypeVar("Part")  # a dataclass that is a part of a fit


def as_record(part: Any, *apart: str) -> Record:
    """The fields of a dataclass by name, except for those that are saved `apart`."""
    return {field.name: getattr(part, field.name) for field in fields(part) if field.name not in apart}


def from_record(kind: type[Part], saved: Record, **apart: object) -> Part:
    """The inverse of `as_record`, given the fields that were saved `apart`. A number gets its field's type."""
    values = dict(apart)
    for field in fields(kind):  # type: ignore[arg-type]
        if field.name not in apart:
            value = saved[field.name]
            values[field.name] = field.type(value) if field.type in (int, float) else value  # type: ignore[operator]
    return kind(**values)


def write(path: str | os.PathLike[str], document: Record) -> None:
    """Write beside the target and rename, so that a failure leaves any old file whole."""
    arrays: dict[str, Array] = {}
    content = {"format": "ncreg", "version": VERSION, "fit": _encode(document, arrays)}
    text = json.dumps(content, allow_nan=False)
    target = Path(os.path.realpath(os.path.expanduser(path)))
    if target.exists() and not target.is_file():
        raise FileExistsError(f"Cannot save to {os.fspath(path)!r}: it is a folder or a device. Name a file.")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {os.fspath(path)!r}: there is no such folder.")
    temporary = target.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        with open(temporary, "xb") as file:
            _write_zip(file, text, arrays)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            temporary.chmod(target.stat().st_mode & 0o777)
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


def _write_zip(file: BinaryIO, text: str, arrays: dict[str, Array]) -> None:
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(DOCUMENT), text)
        for name, array in arrays.items():
            with archive.open(zipfile.ZipInfo(name), "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.ascontiguousarray(array), version=(1, 0), allow_pickle=False)


def read(file: BinaryIO, max_memory: float) -> tuple[int, Record]:
    """Return the version of the format, and the document."""
    with zipfile.ZipFile(file) as archive:
        unpacked_size = sum(member.file_size for member in archive.infolist())
        parsed_size = JSON_EXPANSION * archive.getinfo(DOCUMENT).file_size
        advice = "Pass a larger max_memory if you trust it."
        require_memory(unpacked_size + parsed_size, max_memory, "This file", advice)
        content = json.loads(_read_member(archive, DOCUMENT))
        version = _version(content)
        arrays = {name: _parse_array(_read_member(archive, name)) for name in archive.namelist() if name != DOCUMENT}
    return version, dict(_decode(content["fit"], arrays))


def _version(content: Record) -> int:
    version = content["version"] if content["format"] == "ncreg" else None
    if type(version) is not int or version < 1:
        raise ValueError("it is of another format")
    if version > VERSION:
        raise DataError(
            f"This file has format version {version}, from a newer ncreg; this one reads up to version "
            f"{VERSION}. Upgrade ncreg."
        )
    return version


def _read_member(archive: zipfile.ZipFile, name: str) -> bytes:
    """Unpack no more than the member's declared size. Only stored and deflated members can be held to that."""
    entry = archive.getinfo(name)
    if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError("it is compressed in an unknown way")
    with archive.open(entry) as member:
        return member.read(entry.file_size + 1)  # The checksum is verified only on reaching the end.


def _parse_array(content: bytes) -> Array:
    """Unlike np.load, this never allocates more than the bytes that are really there."""
    stream = io.BytesIO(content)
    np.lib.format.read_magic(stream)
    shape, by_column, dtype = np.lib.format.read_array_header_1_0(stream)
    if by_column or dtype.kind not in ARRAY_KINDS:
        raise ValueError(f"it holds an array of {dtype}")
    values = np.frombuffer(content, dtype, offset=stream.tell())
    return values.reshape(shape).astype(dtype.newbyteorder("="))


def _encode(value: Any, arrays: dict[str, Array]) -> object:
    """Convert to JSON, and move arrays into `arrays`. What JSON lacks becomes an object whose one key begins with $."""
    if isinstance(value, np.generic) or (isinstance(value, np.ndarray) and not value.ndim):
        if value.dtype.kind in "mM":
            raise TypeError("a date cannot be saved")
        value = value.item()
    if isinstance(value, np.ndarray) and value.dtype.kind in ARRAY_KINDS:
        name = f"{len(arrays)}.npy"
        arrays[name] = value
        return {"$array": name}
    if sparse.issparse(value):
        return {"$csr": _encode([value.data, value.indices, value.indptr, value.shape], arrays)}
    if isinstance(value, dict):
        if all(isinstance(key, str) and not key.startswith("$") for key in value):
            return {key: _encode(item, arrays) for key, item in value.items()}
        if any(isinstance(key, tuple) for key in value):
            raise TypeError("a tuple cannot be saved as a key")
        return {"$dict": _encode(list(value.items()), arrays)}
    if isinstance(value, list | tuple | np.ndarray):
        return [_encode(item, arrays) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return {"$float": str(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    raise TypeError(f"a {type(value).__name__} cannot be saved")


def can_hold(value: object) -> bool:
    """Whether a file can hold this value."""
    try:
        _encode(value, {})
    except TypeError:
        return False
    return True


def _decode(value: object, arrays: dict[str, Array]) -> Any:
    """The inverse of `_encode`."""
    match value:
        case list():
            return [_decode(item, arrays) for item in value]
        case {"$array": name}:
            return arrays.pop(name)
        case {"$float": text}:
            return float(text)
        case {"$dict": pairs}:
            return dict(_decode(pairs, arrays))
        case {"$csr": parts}:
            *content, shape = _decode(parts, arrays)
            matrix = sparse.csr_array(tuple(content), tuple(shape), dtype=float)
            matrix.check_format(full_check=True)
            return matrix
        case dict():
            return {key: _decode(item, arrays) for key, item in value.items()}
    return value

"""The versioned forms of stored objects: JSON, and an archive of arrays and JSON."""

import json
import math
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from alp_gym.support.arrays import Array
from alp_gym.support.checks import TooLargeError, require_memory
from alp_gym.support.storage import PathLike, atomic_write

VERSIONS = {
    "policy": 1,
    "model": 2,
    "checkpoint": 1,
    "results": 1,
    "what-if": 1,
    "staffing": 1,
    "portable policy": 1,
}
"""The version in which each kind is written. Every earlier one is still read."""


def strict_json(content: Any) -> str:
    """JSON that any parser reads: what is not finite becomes null."""
    text = json.dumps(content, default=lambda array: array.tolist())
    return json.dumps(json.loads(text, parse_constant=lambda _: None), indent=2) + "\n"


def write_archive(path: PathLike, kind: str, content: Mapping[str, Any]) -> None:
    """Store nested dicts and lists of plain values and arrays as an `.npz` file."""
    arrays: dict[str, Any] = {}

    def set_aside(value: Any) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        if not isinstance(value, np.ndarray):
            raise TypeError(f"cannot store a {type(value).__name__}")
        name = f"array{len(arrays)}"
        arrays[name] = value
        return {"$array": name}

    header = {"format": f"alp-gym {kind}", "version": VERSIONS[kind], **content}
    text = json.dumps(header, default=set_aside)
    with atomic_write(path) as file:
        np.savez_compressed(
            file, allow_pickle=False, header=np.frombuffer(text.encode(), np.uint8), **arrays
        )


def check_format(path: PathLike, kind: str, found: object, version: int) -> None:
    """Refuse a file of another kind, or from a later release."""
    if found != f"alp-gym {kind}":
        raise ValueError(f"{path}: expected an alp-gym {kind} file, got one of format {found!r}")
    if not 1 <= version <= VERSIONS[kind]:
        raise ValueError(
            f"{path}: its format is version {version}, and this alp-gym reads up to "
            f"version {VERSIONS[kind]}; upgrade alp-gym"
        )


def _read_array(archive: zipfile.ZipFile, name: str) -> Array:
    """One member, after checking that it holds as much data as its header declares."""
    with archive.open(f"{name}.npy") as member:
        np.lib.format.read_magic(member)
        shape, _, dtype = np.lib.format.read_array_header_1_0(member)
    if math.prod(shape) * dtype.itemsize > archive.getinfo(f"{name}.npy").file_size:
        raise ValueError(f"{name} is cut short")
    with archive.open(f"{name}.npy") as member:
        return np.asarray(np.lib.format.read_array(member, allow_pickle=False))


@contextmanager
def read_archive(path: PathLike, kind: str) -> Iterator[dict[str, Any]]:
    """The content that `write_archive` stored. A failure to use it counts as damage."""
    expected = f"expected an alp-gym {kind} file"
    with open(path, "rb") as file:
        if not zipfile.is_zipfile(file):
            raise ValueError(f"{path}: {expected}, got a file that is cut short or of another kind")
        with damage_in(path, kind):
            archive = zipfile.ZipFile(file)
        if "header.npy" not in archive.namelist():
            raise ValueError(f"{path}: {expected}, got an archive from another program")
        size = sum(member.file_size for member in archive.infolist())
        require_memory(f"loading {path}", size, "use a machine with more memory")
        with damage_in(path, kind):
            text = _read_array(archive, "header").tobytes()
            header = json.loads(text)
            found, version = header["format"], int(header["version"])
        check_format(path, kind, found, version)

        def fetch(entry: dict[str, Any]) -> Any:
            return _read_array(archive, entry["$array"]) if set(entry) == {"$array"} else entry

        with damage_in(path, kind):
            yield json.loads(text, object_hook=fetch)


@contextmanager
def damage_in(path: PathLike, kind: str, unless: type[Exception] = TooLargeError) -> Iterator[None]:
    """Report a failure to use a file's content as damage to the file."""
    try:
        yield
    except (TooLargeError, unless):
        raise
    except (
        ValueError,
        LookupError,
        TypeError,
        AttributeError,
        EOFError,
        OSError,
        RuntimeError,
        zipfile.BadZipFile,
        zlib.error,
    ) as error:
        raise ValueError(f"{path}: this {kind} file is damaged ({error!r})") from error

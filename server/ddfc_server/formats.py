"""How anything is stored: a message behind a header with a format version and a checksum."""

import math
import struct
import zlib
from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np
from google.protobuf.message import DecodeError, Message

from ddfc.storage.v1 import storage_pb2 as stored
from ddfc_engine import InputError
from ddfc_server.errors import damaged, newer_format

FORMAT = 1
MAGIC = b"ddfc"
_HEADER = struct.Struct("<4sHI")
_DTYPES = frozenset(np.dtype(code).newbyteorder("<").str for code in "?bBhHiIqQfd")

M = TypeVar("M", bound=Message)


def seal(message: Message) -> bytes:
    payload = message.SerializeToString()
    return _HEADER.pack(MAGIC, FORMAT, zlib.crc32(payload)) + payload


def unseal(kind: type[M], data: bytes, what: str) -> M:
    if len(data) < _HEADER.size or not data.startswith(MAGIC):
        raise damaged(what)
    _, version, checksum = _HEADER.unpack_from(data)
    if version > FORMAT:
        raise newer_format(what, version, FORMAT)
    payload = data[_HEADER.size :]
    if zlib.crc32(payload) != checksum:
        raise damaged(what)
    try:
        return kind.FromString(payload)
    except DecodeError:
        raise damaged(what) from None


def to_tensor(array: Any) -> stored.Tensor:
    array = np.asarray(array)
    dtype = array.dtype.newbyteorder("<")
    return stored.Tensor(dtype=dtype.str, shape=array.shape, data=array.astype(dtype, copy=False).tobytes())


def from_tensor(tensor: stored.Tensor) -> np.ndarray:
    """A read-only array. Tensors also come in imported archives, so nothing is taken on trust."""
    shape, data = tuple(tensor.shape), tensor.data
    if tensor.dtype in _DTYPES and math.prod(shape[:32]) * np.dtype(tensor.dtype).itemsize == len(data):
        try:
            return np.frombuffer(data, tensor.dtype).reshape(shape)
        except (ValueError, OverflowError):
            pass
    raise InputError("snapshot", "an array does not match its declared type and shape")


def from_tensors(tensors: Mapping[str, stored.Tensor]) -> dict[str, np.ndarray]:
    return {name: from_tensor(tensor) for name, tensor in tensors.items()}

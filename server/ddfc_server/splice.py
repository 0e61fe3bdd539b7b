"""Takes a large field out of a serialized protobuf message, and puts one in, without parsing it.

Protobuf holds the GIL while it parses or copies. For the spec of a dense graph that stops every session's
rounds for a tenth of a second each time, so the server passes specs around as bytes.
"""

_LENGTH_DELIMITED = 2
_MOST_FIELDS_SKIPPED = 4


def field(number: int, value: bytes) -> bytes:
    """A field that holds `value`. Added to a serialized message, it becomes part of it."""
    return b"".join([_varint(number << 3 | _LENGTH_DELIMITED), _varint(len(value)), value])


def split(data: bytes, number: int) -> tuple[bytes, bytes]:
    """The value of a field, and the message without it.

    Only the first few fields are looked at, which is where encoders put the lowest numbers. Anything else
    stays in the message, for protobuf to parse or refuse.
    """
    start = 0
    for _ in range(_MOST_FIELDS_SKIPPED):
        tag, at = _read_varint(data, start)
        length, at = _read_varint(data, at)
        if tag & 7 != _LENGTH_DELIMITED or (end := at + length) > len(data):
            break
        if tag >> 3 == number:
            return data[at:end], data[:start] + data[end:]
        start = end
    return b"", data


def _varint(number: int) -> bytes:
    return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + _varint(number >> 7)


def _read_varint(data: bytes, start: int) -> tuple[int, int]:
    """The number and its end, which lies beyond the data if there is no number."""
    number = 0
    for index, byte in enumerate(data[start : start + 5]):
        number |= (byte & 127) << 7 * index
        if byte < 128:
            return number, start + index + 1
    return 0, len(data) + 1

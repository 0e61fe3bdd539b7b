"""Turn what users pass into float arrays of a known shape, or say why not."""

import numbers
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ddfc_engine.errors import InputError

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]


def floats(name: str, value: Any, *, allow_infinite: bool = False) -> Floats:
    """A private, read-only float64 copy of `value`."""
    if hasattr(value, "toarray"):
        value = value.toarray()
    try:
        given = np.asarray(value)
        if value is None or given.dtype.kind not in "biufO":
            raise TypeError
        array = np.array(given, dtype=np.float64, order="C")
    except (TypeError, ValueError, OverflowError):
        raise InputError(
            name, f"expected real numbers in rows of equal length, got {_describe(value)}"
        ) from None
    if _is_masked(value):
        raise InputError(name, "expected numbers, got a masked entry; fill it in, or skip this sample")
    bad = np.isnan(array) if allow_infinite else ~np.isfinite(array)
    if bad.any():
        index = tuple(int(i) for i in np.argwhere(bad)[0])
        place = f" at index {list(index)}" if index else ""
        found = "NaN" if np.isnan(array[index]) else "infinity"
        raise InputError(name, f"expected {'' if allow_infinite else 'finite '}numbers, got {found}{place}")
    array.flags.writeable = False
    return array


def vectors(name: str, array: Floats, length: int, agents: int, *, scalar: bool = True) -> Floats:
    """Shape `array` as (1, length) for all agents alike, or (agents, length)."""
    if array.ndim == 0 and (scalar or length == 1):
        return np.full((1, length), array)
    if array.shape in ((1, length), (agents, length)):
        return array
    if array.shape in ((length,), (length, 1)):
        return array.reshape(1, length)
    if array.shape == (agents, length, 1) or (length == 1 and array.shape == (agents,)):
        return array.reshape(agents, length)
    raise wrong_shape(name, array, (length,), agents)


def one_per_agent(name: str, value: Any, length: int, agents: int) -> Floats:
    """Shape `value` as (agents, length). A measurement is never broadcast to other agents."""
    array = floats(name, value)
    as_meant = array.shape in ((agents, length), (agents, length, 1)) or (
        1 in (agents, length) and array.size == agents * length and array.size == max(array.shape, default=1)
    )
    if not as_meant:
        raise InputError(name, f"expected shape {(agents, length)}, one row per agent, got {array.shape}")
    return array.reshape(agents, length).copy()


def matrices(name: str, array: Floats, shape: tuple[int, int], agents: int = 1) -> Floats:
    """Shape `array` as (1, *shape) for all agents alike, or (agents, *shape)."""
    if array.shape in (shape, (1, *shape), (agents, *shape)):
        return array.reshape(-1, *shape)
    if array.ndim < 2 and 1 in shape and array.size == shape[0] * shape[1]:
        return array.reshape(1, *shape)
    raise wrong_shape(name, array, shape, agents)


def wrong_shape(name: str, array: Floats, shape: tuple[int, ...], agents: int) -> InputError:
    per_agent = f", or {(agents, *shape)} for one per agent" if agents > 1 else ""
    return InputError(name, f"expected shape {shape}{per_agent}, got {array.shape}")


def whole_number(name: str, value: Any, least: int, most: int = 2**62) -> int:
    """`value` as an int. A float such as 1e4 will do."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or value % 1 != 0 or value < least:
        raise InputError(name, f"expected a whole number of at least {least}, got {_describe(value)}")
    if not value <= most:
        raise InputError(name, f"expected at most {most}, got {_describe(value)}")
    return int(value)  # type: ignore[call-overload]


def positive_number(name: str, value: Any, *, allow_zero: bool = False) -> float:
    number = floats(name, value)
    if number.size != 1 or number.item() < 0 or (number.item() == 0 and not allow_zero):
        wanted = "a number of at least 0" if allow_zero else "a positive number"
        raise InputError(name, f"expected {wanted}, got {_describe(value)}")
    return number.item()


def without_round_off(W: Floats, given: Any, *, coupled: bool) -> Floats:
    """Weights W, `given` in less than double precision, with the harm of that rounding undone.

    Rounding leaves a product such as C'C slightly asymmetric or indefinite. Raising its diagonal by as
    much mends that and no more. `coupled` says that W is a block of a larger matrix, which may need it too.
    """
    if W.ndim < 2 or W.shape[-1] != W.shape[-2] or not W.size:
        return W
    precision = (given if hasattr(given, "toarray") else np.asarray(given)).dtype
    if precision not in (np.float16, np.float32):
        return W
    round_off = 2 * (W.shape[-1] + 1) * float(np.finfo(precision).eps)
    if abs(W - W.mT).max() > round_off * abs(W).max():
        return W
    W = (W + W.mT) / 2
    if coupled or np.linalg.eigvalsh(W).min() < 0:
        W *= 1 + round_off * np.eye(W.shape[-1])
    W.flags.writeable = False
    return W


def _is_masked(value: Any) -> bool:
    """Whether an entry is masked. Conversion to an array would expose the value under the mask."""
    if isinstance(value, list | tuple):
        return any(_is_masked(item) for item in value if not isinstance(item, float | int))
    return type(value) is not np.ndarray and isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value)


def _describe(value: Any) -> str:
    text = " ".join(repr(value).split())
    return text if len(text) <= 60 else f"{text[:57]}..."

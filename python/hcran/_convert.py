"""From whatever the caller has to what the extension module takes. NumPy is imported only when an array comes."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import NDArray

    _Variable = tuple[str, NDArray[np.complex128], bool, list[str]]

MOST_ENTRIES = 100_000_000


def numbers(keyword: str, value: object) -> NDArray[Any]:
    """`numpy.asarray(value)`, if that is numbers and loses nothing."""
    import numpy as np

    try:
        if np.ma.is_masked(value):
            raise ValueError("it has masked entries; say what they are with .filled(…)")
        array = np.asarray(value)
        if array.size > MOST_ENTRIES:
            raise ValueError(f"it has more than {MOST_ENTRIES:,} entries")
        if array.dtype == object:
            array = np.array(array.tolist())
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"`{keyword}`: cannot take it as an array: {error}") from error
    if array.dtype.kind not in "biufc":
        raise ValueError(f"`{keyword}`: found an array of {array.dtype}, expected numbers")
    return array


def complex_array(keyword: str, value: object) -> NDArray[np.complex128]:
    import numpy as np

    # An engine's slots come this way, and the general checks would be a twentieth of a step.
    if type(value) is np.ndarray and value.dtype == np.complex128 and value.flags.carray and value.size <= MOST_ENTRIES:
        return value
    return np.require(numbers(keyword, value), np.complex128, ["C", "A"])


def variable(keyword: str, name: str, value: object) -> _Variable:
    array = numbers(keyword, value)
    # xarray names the axes.
    dims = getattr(value, "dims", None)
    axes = [str(axis) for axis in dims] if isinstance(dims, tuple) else []
    return name, complex_array(keyword, array), array.dtype.kind == "c", axes


def variables(keyword: str, value: object) -> list[_Variable]:
    """One array, or those of a mapping, which stands for a file."""
    if not isinstance(value, Mapping):
        return [variable(keyword, "array", value)]
    is_numbers = [
        (str(name), item) for name, item in value.items() if not str(name).startswith("__") and not _is_text(item)
    ]
    for name, item in is_numbers:
        if getattr(getattr(item, "dtype", None), "kind", "") in ("O", "V") or isinstance(item, Mapping):
            raise ValueError(f"`{keyword}[{name!r}]`: found a cell, a struct or a group; give the file's name instead")
    return [variable(f"{keyword}[{name!r}]", name, item) for name, item in is_numbers]


def labelled_table(value: Any) -> str | None:
    """The CSV of a DataFrame, unless it has no labels that could say which way it lies."""
    if not (hasattr(value, "columns") and hasattr(value, "index") and hasattr(value, "to_csv")):
        return None
    is_bare = all(axis.name is None and list(axis) == list(range(len(axis))) for axis in (value.index, value.columns))
    return None if is_bare else str(value.to_csv())


def _is_text(value: object) -> bool:
    return isinstance(value, str | bytes) or getattr(getattr(value, "dtype", None), "kind", "") in ("S", "U")


def is_path(value: object) -> bool:
    return isinstance(value, str | os.PathLike)


def path(keyword: str, value: object) -> str:
    name = os.fspath(value) if isinstance(value, str | os.PathLike) else None
    if not isinstance(name, str) or not name or "\0" in name:
        raise ValueError(f"`{keyword}`: found {value!r:.60}, expected the name of a file")
    return name


def listed(value: object) -> str:
    """The values of a list between commas, as the command takes them. A text stays as it is."""
    return ",".join(words(value))


def words(value: object) -> list[str]:
    if hasattr(value, "tolist"):
        value = value.tolist()
    return [str(item) for item in value] if isinstance(value, Iterable) and not isinstance(value, str) else [str(value)]

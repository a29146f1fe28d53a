"""The series of a panel, each with a seed of its own, and results by name."""

import hashlib
import warnings
from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import Any, TypeVar

import pandas as pd

from jaxregimes.errors import InputError, SamplingError, printable

Result = TypeVar("Result")


class Results(Mapping[Hashable, Result]):
    """By name, in the panel's order. `errors` says why each of the others failed."""

    def __init__(
        self, getters: dict[Hashable, Callable[[], Result]], errors: dict[Hashable, str]
    ) -> None:
        self._getters, self.errors = getters, errors

    def __getitem__(self, name: Hashable) -> Result:
        if name in self.errors:
            raise KeyError(f"{name!r} failed: {self.errors[name]}")
        return self._getters[name]()

    def __contains__(self, name: object) -> bool:
        return name in self._getters

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._getters)

    def __len__(self) -> int:
        return len(self._getters)

    def _warn_of_errors(self) -> None:
        if self.errors:
            name, reason = next(iter(self.errors.items()))
            warnings.warn(
                f"{len(self.errors)} of {len(self) + len(self.errors)} series failed; `errors` has "
                f"the reasons. The first is {printable(name)}: {reason}",
                stacklevel=4,
            )


def names_in(panel: Any) -> list[Hashable]:
    if not isinstance(panel, pd.DataFrame | Mapping) or not len(names := list(panel)):
        raise InputError("Give a frame with a column per series, or a dictionary of series.")
    if twice := [name for name, count in Counter(map(str, names)).items() if count > 1]:
        raise InputError(f"Two series are called {twice[0]!r}. Give each its own name.")
    return names


def seed_for(seed: int, name: Hashable) -> int:
    return int.from_bytes(hashlib.sha256(repr((seed, str(name))).encode()).digest()[:6])


def reason(error: BaseException) -> str:
    expected = isinstance(error, InputError | SamplingError)
    return printable(error if expected else f"{type(error).__name__}: {error}")

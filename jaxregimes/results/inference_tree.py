"""ArviZ 0.23 takes only its own `InferenceData`, and mistakes a `DataTree` for a nested
dictionary of draws. This tree plays both parts."""

from typing import Any

import xarray as xr


class _Group(xr.Dataset):
    """ArviZ 0.23 wants a dataset, and code written for trees asks a group for its dataset."""

    __slots__ = ()

    def to_dataset(self) -> xr.Dataset:
        return xr.Dataset(self.data_vars, self.coords, self.attrs)

    dataset = ds = property(to_dataset)


class _Paths(tuple):
    """`DataTree.groups` is a tuple of paths, and `InferenceData.groups` a method giving names."""

    def __call__(self) -> list[str]:
        return [path.lstrip("/") for path in self[1:]]


class InferenceTree(xr.DataTree):
    __slots__ = ()

    @property
    def groups(self) -> _Paths:
        return _Paths(super().groups)

    def __getitem__(self, key: str) -> Any:
        return self._as_group(super().__getitem__(key))

    def __getattr__(self, name: str) -> Any:
        return self._as_group(super().__getattr__(name))

    def _as_group(self, item: Any) -> Any:
        if not isinstance(item, xr.DataTree) or item.children:
            return item
        return _Group(item.data_vars, item.coords, item.attrs)

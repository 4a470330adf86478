"""Which entry of a file or a field each entry of a state is."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from biortho.errors import InputError

POINTS = "points"  # The axis along an unstructured mesh.


class Variable(NamedTuple):
    """One quantity in a state, such as the pressure, with a name or "" for each axis of its field.

    `is_ordered` is false if axes of equal length were named by assumption.
    """

    name: str
    shape: tuple[int, ...]
    axes: tuple[str, ...]
    is_ordered: bool = True


@dataclass(frozen=True, eq=False)
class StateLayout:
    """How a field becomes a state: flattened in C order, without its masked entries, real parts first.

    Attributes:
        shape: that of one snapshot, with the masked entries.
        is_complex: whether the field is complex.
        names: one for each entry of the flattened field, or None.
        variables: the quantities that follow each other in the flattened field.
        coordinates: by the name of an axis, its positions (length,) or (length, dimensions), or its labels.
        mask: booleans of this `shape`, true where a field never has a value, or None.
    """

    shape: tuple[int, ...]
    is_complex: bool = False
    names: tuple[str, ...] | None = None
    variables: tuple[Variable, ...] = ()
    coordinates: Mapping[str, np.ndarray] = field(default_factory=dict)
    mask: np.ndarray | None = None

    def __post_init__(self) -> None:
        if not self.variables:
            object.__setattr__(self, "variables", (Variable("", self.shape, ("",) * len(self.shape)),))

    @classmethod
    def stacking(cls, variables: list[Variable], **rest: Any) -> "StateLayout":
        """The layout of variables that follow each other. Equal shapes gain a first axis."""
        shapes = [variable.shape for variable in variables]
        shape = (len(shapes), *shapes[0]) if len(set(shapes)) == 1 else (sum(map(math.prod, shapes)),)
        return cls(shape if len(shapes) > 1 else shapes[0] or (1,), variables=tuple(variables), **rest)

    @property
    def parts(self) -> int:
        return 2 if self.is_complex else 1

    @property
    def kept(self) -> np.ndarray:
        """The indices in the flattened field of the entries that are not masked."""
        return np.arange(math.prod(self.shape)) if self.mask is None else np.flatnonzero(~self.mask)

    @property
    def size(self) -> int:
        """n, the number of values in a state."""
        return self.parts * (math.prod(self.shape) - (0 if self.mask is None else int(self.mask.sum())))

    def blocks(self) -> Iterator[tuple[Variable, np.ndarray]]:
        """Each variable, with the indices of its entries in the flattened field, in its own shape."""
        start = 0
        for variable in self.variables:
            end = start + math.prod(variable.shape)
            yield variable, np.arange(start, end).reshape(variable.shape)
            start = end

    def restore(self, states: ArrayLike) -> np.ndarray:
        """Turn states (..., n) into fields (..., *shape), with NaN at the masked entries.

        Raises:
            InputError: if the last axis does not have n values.
        """
        flat = np.asarray(states)
        if flat.shape[-1:] != (self.size,):
            raise InputError(f"Expected rows of {self.size} values, got an array of shape {flat.shape}.")
        if self.is_complex:
            flat = flat[..., : self.size // 2] + 1j * flat[..., self.size // 2 :]
        if self.mask is not None:
            whole = np.full((*flat.shape[:-1], self.mask.size), np.nan, np.result_type(flat, np.float32))
            whole[..., self.kept] = flat
            flat = whole
        return flat.reshape(*flat.shape[:-1], *self.shape)

    def label(self, row: int) -> str:
        """What entry `row` of the state is, in words: "inlet", "u at x=0.5, y=1" or "u[3, 4]"."""
        part, place = divmod(int(row), self.size // self.parts)
        return self.entry_label(self.kept[place]) + (" (real)", " (imaginary)")[part] * self.is_complex

    def entry_label(self, entry: int) -> str:
        """The same for an entry of the flattened field."""
        if self.names and self.names[entry]:
            return self.names[entry]
        for variable in self.variables:
            if entry < math.prod(variable.shape):
                break
            entry -= math.prod(variable.shape)
        index = [int(i) for i in np.unravel_index(entry, variable.shape)]
        if not index or not all(axis in self.coordinates for axis in variable.axes):
            return f"{variable.name}{index or ''}"
        places = (
            _place(axis, self.coordinates[axis][i]) for axis, i in zip(variable.axes, index, strict=True)
        )
        return f"{variable.name} at " * bool(variable.name) + ", ".join(places)

    def to_content(self) -> dict[str, Any]:
        """Lists and tensors for `container.pack`."""
        import torch

        def stored(array: np.ndarray) -> Any:
            return array.tolist() if array.dtype.kind == "U" else torch.from_numpy(np.array(array, float))

        return {
            "shape": [int(length) for length in self.shape],
            "is_complex": self.is_complex,
            "names": self.names,
            "variables": [variable._asdict() for variable in self.variables],
            "coordinates": [[axis, stored(positions)] for axis, positions in self.coordinates.items()],
            "mask": None if self.mask is None else torch.tensor(self.mask),
        }

    @classmethod
    def from_content(cls, content: Mapping[str, Any] | None, size: int) -> "StateLayout | None":
        """The layout that `to_content` stored, or None for None.

        Raises:
            InputError: if it is not the layout of states of `size` values.
        """
        if content is None:
            return None
        shape, names, mask = tuple(content["shape"]), content["names"], content["mask"]
        variables = tuple(
            Variable(item["name"], tuple(item["shape"]), tuple(item["axes"]), item["is_ordered"])
            for item in content["variables"]
        )
        coordinates = {axis: np.asarray(positions) for axis, positions in content["coordinates"]}
        mask = None if mask is None else np.asarray(mask, bool).reshape(shape)
        layout = cls(shape, content["is_complex"], names and tuple(names), variables, coordinates, mask)
        counts = {sum(math.prod(variable.shape) for variable in variables), math.prod(shape)}
        if layout.size != size or len(counts | ({len(names)} if names else set())) > 1:
            raise InputError(f"its layout does not describe states of {size} values")
        return layout


def _place(axis: str, position: np.ndarray) -> str:
    if position.ndim:
        return f"({', '.join(f'{number:g}' for number in position)})"
    return f"{axis}={position}" if position.dtype.kind == "U" else f"{axis}={position:g}"

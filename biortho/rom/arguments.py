"""A ROM's arguments as callers hold them: arrays, tensors, labelled objects and functions of time."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad

from biortho.data.clock import Clock
from biortho.data.layout import StateLayout
from biortho.data.matching import find_names
from biortho.data.objects import as_snapshots, is_instance
from biortho.data.timing import even_step
from biortho.data.wording import listed, quoted
from biortho.errors import InputError

_PLAIN = np.ndarray, list, tuple, Tensor, float, int


def asks_gradient(*values: Any) -> bool:
    """Whether autograd, in either mode, or one of torch.func's transforms follows one of the values."""
    for value in values:
        if isinstance(value, list | tuple) and value and not isinstance(value[0], float):
            if asks_gradient(*value):
                return True
        elif isinstance(value, Tensor) and (
            (value.requires_grad and torch.is_grad_enabled())
            or torch._C._functorch.is_functorch_wrapped_tensor(value)  # torch 2.6 has no public test.
            or forward_ad.unpack_dual(value).tangent is not None
        ):
            return True
    return False


def vectors(values: Any, size: int | None, name: str) -> np.ndarray:
    """`values` as a contiguous float64 array (..., size). The kernels index it unchecked."""
    try:
        array = np.ascontiguousarray(values.numpy(force=True) if isinstance(values, Tensor) else values)
        array = array.astype(np.float64, casting="same_kind", copy=False)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of real numbers") from None
    _check_size(array.shape, size, name)
    return array if array.flags.writeable else array.copy()


def tensors(values: Any, size: int | None, name: str) -> Tensor:
    """As `vectors`, but a tensor, through which gradients flow."""
    if isinstance(values, list | tuple) and asks_gradient(values):
        values = torch.stack([_tensor(item, name) for item in values])
    result = torch.atleast_1d(_tensor(values, name))
    _check_size(result.shape, size, name)
    return result


def as_records(values: Any, size: int | None, name: str) -> Tensor:
    """Samples (K, N, size), from those or from one record (N, size). One signal needs no last axis."""
    samples = tensors(values, None, name)
    samples = samples[:, None] if samples.ndim == 1 else samples
    if samples.ndim > 3 or size not in (None, samples.shape[-1]):
        raise InputError(
            f"{name} must have shape (N, {size}) or (K, N, {size}), got {tuple(np.shape(values))}."
        )
    return samples if samples.ndim == 3 else samples[None]


def like(original: Any, result: Any) -> Any:
    """The result as a tensor if the original is one, and otherwise as an array."""
    if isinstance(original, Tensor):
        return result if isinstance(result, Tensor) else torch.from_numpy(result).to(original.device)
    return result.numpy(force=True) if isinstance(result, Tensor) and not asks_gradient(result) else result


def as_rows(*arguments: Any) -> tuple[tuple[int, ...], list[Any]]:
    """The batch's shape, and each array or tensor (..., size) as a row for each of its members."""
    if all(argument.ndim == 1 for argument in arguments):
        return (), [argument[None] for argument in arguments]
    try:
        batch = np.broadcast_shapes(*(argument.shape[:-1] for argument in arguments))
    except ValueError:
        shapes = listed(str(tuple(argument.shape)) for argument in arguments)
        raise InputError(f"The leading axes of z, u and q do not fit each other: {shapes}.") from None
    count, rows = int(np.prod(batch)), []
    for argument in arguments:
        shape = *batch, argument.shape[-1]
        full = (
            argument.expand(shape)
            if isinstance(argument, Tensor)
            else np.broadcast_to(argument, shape).copy()
        )
        rows.append(full.reshape(count, shape[-1]))
    return batch, rows


def is_labelled(values: Any) -> bool:
    return not isinstance(values, _PLAIN) and (
        isinstance(values, Mapping)
        or is_instance(values, "pandas", "DataFrame", "Series")
        or is_instance(values, "xarray", "DataArray", "Dataset")
    )


def states_by_name(x: Any, layout: StateLayout | None) -> Any:
    """Labelled states as an array in the order of the layout: (n,) for one, and else (K, n)."""
    if not is_labelled(x):
        return x
    if layout is not None and layout.names and _columns(x):
        return by_name(x, [layout.names[entry] for entry in layout.kept], "x")
    if is_instance(x, "xarray", "DataArray", "Dataset") and layout is not None and layout.variables:
        own = {axis for variable in layout.variables for axis in variable.axes}
        if set(x.dims) <= own:
            return as_snapshots(
                x.drop_vars("time", errors="ignore").expand_dims("time"), layout=layout
            ).values[0]
    if getattr(x, "ndim", 2) == 1 or (isinstance(x, Mapping) and not hasattr(x, "dims")):
        return by_name(x, (), "x")
    return as_snapshots(x, layout=layout).values


def by_name(values: Any, names: Sequence[str], what: str) -> Any:
    """Labelled values (..., len(names)) in the order of the names. Without names, they keep their own.

    Raises:
        InputError: if a name is not among the labels.
    """
    if not is_labelled(values):
        return values
    columns = _columns(values)
    if not columns:
        return np.asarray(values)
    labels, found = list(columns), list(columns.values())
    if any(names):
        places = find_names(names, labels)
        if missing := [name for name, place in zip(names, places, strict=True) if place is None]:
            raise InputError(
                f"{what} lacks {listed(map(quoted, missing))}: it has {listed(map(quoted, labels))}."
            )
        found = [found[place] for place in places if place is not None]
    try:
        if asks_gradient(found):
            return torch.stack(torch.broadcast_tensors(*(_tensor(item, what) for item in found)), -1)
        return np.stack(np.broadcast_arrays(*(np.asarray(item, np.float64) for item in found)), -1)
    except (TypeError, ValueError, RuntimeError):
        raise InputError(f"{what} must hold numbers, and equally many under each name.") from None


def indexed_step(values: Any, clock: Clock) -> float | None:
    """The step on `clock` of a pandas or xarray object's times, if it has any.

    Raises:
        InputError: if they are uneven.
    """
    if not is_labelled(values):
        return None
    index = (
        getattr(values, "indexes", {}).get("time")
        if hasattr(values, "dims")
        else getattr(values, "index", None)
    )
    if (
        index is None
        or len(index) < 2
        or not (index.dtype.kind in "Mm" or (index.dtype.kind == "f" and index.name))
    ):
        return None
    if index.dtype.kind == "f":
        return clock.duration(*even_step([index.to_numpy()], Clock.in_heading(str(index.name))))
    own = Clock.since(index[0].to_pydatetime()) if index.dtype.kind == "M" else Clock("seconds")
    seconds = (index - index[0]).total_seconds().to_numpy()
    return clock.duration(*even_step([seconds], own)) if clock.unit else None


def _columns(values: Any) -> dict[str, Any]:
    """The values under each label. It is empty where the labels are just places or times."""
    if is_instance(values, "xarray", "DataArray"):
        axes = [axis for axis, index in values.indexes.items() if index.inferred_type == "string"]
        return _columns(values.to_dataset(axes[-1])) if axes else {}
    if is_instance(values, "xarray", "Dataset") and any(array.ndim > 1 for array in values.values()):
        return {}
    if is_instance(values, "pandas", "DataFrame", "Series"):
        kind = values.keys().inferred_type
        if kind not in ("string", "mixed", "mixed-integer"):
            return {}
    return {
        " ".join(map(str, key)) if isinstance(key, tuple) else str(key): item for key, item in values.items()
    }


def _tensor(values: Any, name: str) -> Tensor:
    if not isinstance(values, Tensor):
        return torch.from_numpy(vectors(values, None, name)).reshape(np.shape(values))
    if values.is_complex():
        raise InputError(f"{name} is complex; put real and imaginary parts side by side.")
    return values if values.is_floating_point() else values.double()


def _check_size(shape: Sequence[int], size: int | None, name: str) -> None:
    if size is not None and shape[-1] != size:
        raise InputError(f"{name} must have shape (..., {size}), got {tuple(shape)}")

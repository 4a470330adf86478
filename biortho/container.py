"""Nested settings and tensors in a safetensors file, marked with a kind and a format version.

The one metadata entry, "biortho", is JSON: {"kind": ..., "format": ..., "content": ...}. In the content,
{"tensor": name} stands for a stored tensor. Nothing is pickled, so reading runs no code from the file.
"""

import json
import os
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from safetensors import SafetensorError
from torch import Tensor

from biortho.errors import InputError

_LENGTH_BYTES = 8


def pack(content: dict[str, Any], kind: str, version: int) -> bytes:
    return safetensors.torch.save(*flattened(content, kind, version))


def flattened(content: dict[str, Any], kind: str, version: int) -> tuple[dict[str, Tensor], dict[str, str]]:
    """The tensors and the metadata of the file."""
    tensors: dict[str, Tensor] = {}
    storages: set[int] = set()

    def encode(value: Any, name: str) -> Any:
        if isinstance(value, Tensor) and value.is_complex():  # safetensors has no complex128.
            return encode(torch.view_as_real(value.resolve_conj()), name) | {"complex": True}
        if isinstance(value, Tensor):
            tensor = value.detach().cpu().contiguous()
            storage = tensor.untyped_storage().data_ptr()
            tensors[name] = tensor.clone() if storage in storages else tensor  # safetensors shares none.
            storages.add(storage)
            return {"tensor": name}
        if isinstance(value, dict):
            return {key: encode(item, f"{name}/{key}" if name else key) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [encode(item, f"{name}/{index}") for index, item in enumerate(value)]
        return value

    header = json.dumps({"kind": kind, "format": version, "content": encode(content, "")})
    return tensors, {"biortho": header}


def read(path: str | os.PathLike[str], kind: str, version: int) -> dict[str, Any]:
    """The content of a file that `pack` made, in `version` or an earlier one."""
    try:
        data = Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"cannot read the {kind} file {path}: {error.strerror}") from None
    return unpack(data, kind, version, str(path))


def kind_of(path: str | os.PathLike[str]) -> str:
    """The kind that a file's header names, or "" if it cannot be told. `read` then says why."""
    try:
        with safetensors.safe_open(path, "pt") as file:
            return str(json.loads(file.metadata()["biortho"])["kind"])
    except (OSError, SafetensorError, KeyError, TypeError, ValueError, RecursionError):
        return ""


def unpack(data: bytes, kind: str, version: int, source: str) -> dict[str, Any]:
    header = _header(data, kind, source)
    if header["kind"] != kind:
        raise InputError(f"{source} holds a biortho {header['kind']}, not a {kind}")
    if header["format"] > version:
        raise InputError(
            f"{source} has format {header['format']}, and this biortho reads up to format {version}: "
            f"install a newer biortho"
        )

    def decode(value: Any) -> Any:
        if isinstance(value, dict) and "tensor" in value:
            tensor = tensors[value["tensor"]]
            return torch.view_as_complex(tensor) if value.get("complex") else tensor
        if isinstance(value, dict):
            return {key: decode(item) for key, item in value.items()}
        return [decode(item) for item in value] if isinstance(value, list) else value

    try:
        tensors = safetensors.torch.load(data)
        return dict(decode(header["content"]))
    except (SafetensorError, KeyError, TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{source} is truncated or damaged: {error}") from None


def _header(data: bytes, kind: str, source: str) -> dict[str, Any]:
    if len(data) <= _LENGTH_BYTES:
        raise InputError(f"{source} is empty or truncated: it has {len(data)} bytes")
    if data[_LENGTH_BYTES] != ord("{"):
        raise InputError(f"{source} is not a biortho {kind}: it is not a safetensors file")
    end = _LENGTH_BYTES + int.from_bytes(data[:_LENGTH_BYTES], "little")
    try:
        metadata = json.loads(data[_LENGTH_BYTES:end]).get("__metadata__") or {}
        header = json.loads(metadata["biortho"]) if "biortho" in metadata else None
    except (ValueError, TypeError, RecursionError):
        raise InputError(f"{source} is truncated or damaged: its header cannot be read") from None
    if header is None:
        raise InputError(f"{source} is a safetensors file, but not a biortho {kind}")
    if not (isinstance(header, dict) and "kind" in header and isinstance(header.get("format"), int)):
        raise InputError(f"{source} is damaged: its header names no kind and format")
    return header

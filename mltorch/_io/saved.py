"""Saved models: safetensors, with the structure as JSON in its metadata. Nothing is unpickled."""

from __future__ import annotations

import hashlib
import json
import os
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from mltorch import __version__
from mltorch._arrays import ArrayResult
from mltorch._devices import resolve_device
from mltorch._io.output import write_files
from mltorch._io.tree import Decoder, Encoder, is_estimator
from mltorch._models.result import Result
from mltorch.noise import Noise

FORMAT_VERSION = 1
_KEY = "mltorch"


def save(model: Any, path: str | os.PathLike[str]) -> None:
    """Write a fit, a calibration, an estimator or an error structure to a file, atomically."""
    path = Path(path)
    write_files(path.parent, {path.name: as_bytes(model)})


def load(path: str | os.PathLike[str], *, device: str | torch.device = "cpu") -> Any:
    """What `save` wrote, with its tensors on `device`. A NumPy result comes back as one."""
    return load_with_context(path, device)[0]


def as_bytes(model: Any, context: dict[str, Any] | None = None) -> bytes:
    """`context` is what the command line needs to apply the model to other files."""
    from safetensors.torch import save as serialise

    if not (isinstance(model, Result | ArrayResult | Noise) or is_estimator(model)):
        raise TypeError(
            "save takes a result, estimator or error structure of mltorch and then a path, not a "
            f"{type(model).__name__}."
        )
    encoder = Encoder()
    content = json.dumps(
        encoder.encode({"model": model, "context": context or {}}), allow_nan=False
    )
    header = {
        "format_version": FORMAT_VERSION,
        "written_by": __version__,
        "sha256": _digest(content, encoder.tensors),
    }
    return serialise(encoder.tensors, {_KEY: json.dumps(header), "content": content})


def load_with_context(
    path: str | os.PathLike[str], device: str | torch.device
) -> tuple[Any, dict[str, Any]]:
    from safetensors import SafetensorError, safe_open

    place = resolve_device(device, 0)
    Path(path).open("rb").close()  # for the usual errors of a path
    try:
        with safe_open(path, "pt", "cpu") as file:
            metadata, names = file.metadata() or {}, file.keys()
            tensors = {
                name: file.get_tensor(name).clone() for name in (names if _KEY in metadata else ())
            }
    except SafetensorError as error:
        raise ValueError(
            f"{path} is cut short, or is not a file from mltorch.save ({error}). Copy or save it "
            "again."
        ) from None
    if _KEY not in metadata:
        raise ValueError(
            f"{path} holds tensors, but was not written by mltorch.save. Open it with safetensors."
        )
    try:
        header = json.loads(metadata[_KEY])
        if header["format_version"] <= FORMAT_VERSION:
            if header["sha256"] != _digest(metadata["content"], tensors):
                raise KeyError("its checksum is wrong")
            content = Decoder(tensors, place).decode(json.loads(metadata["content"]))
            return content["model"], content["context"]
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise ValueError(f"{path} is damaged ({error}). Copy or save it again.") from None
    raise ValueError(
        f"{path} has format version {header['format_version']}, from mltorch "
        f"{header.get('written_by')}, and "
        f"this mltorch {__version__} reads up to version {FORMAT_VERSION}. Upgrade mltorch."
    )


def _digest(content: str, tensors: dict[str, Tensor]) -> str:
    digest = hashlib.sha256(content.encode())
    for name in sorted(tensors):
        if tensors[name].numel():
            digest.update(tensors[name].reshape(-1).view(torch.uint8).numpy().data)
    return digest.hexdigest()

"""The container: a zip of one JSON document, and of the arrays it names as `.npy` files."""

import io
import json
import os
import secrets
import shutil
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

VERSION = 2
_FORMAT, _DOCUMENT = "torchgpsd posterior", "posterior.json"
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, KeyError, ValueError, RuntimeError, OSError)


def write(path: Path, document: dict[str, Any]) -> None:
    """Store a tree of JSON values and tensors. `path` changes at once, or not at all."""
    members: dict[str, bytes] = {}

    def refer(tensor: Tensor) -> dict[str, str]:
        name, buffer = f"arrays/{len(members)}.npy", io.BytesIO()
        np.save(buffer, tensor.detach().cpu().double().numpy(), allow_pickle=False)
        members[name] = buffer.getvalue()
        return {"array": name}

    text = json.dumps({"format": _FORMAT, "version": VERSION, **document}, default=refer, indent=1)
    target = path.resolve()  # a link is written through, and stays a link
    if target.is_dir():
        raise IsADirectoryError(f"{path} is a folder; give the name of a file")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot save {path}: the folder {path.parent} does not exist")
    if target.exists() and not target.is_file():
        raise ValueError(f"{path} is a device or a pipe; give the name of a file")
    draft = target.with_name(f".{secrets.token_hex(8)}.part")
    try:
        with draft.open("xb") as file:
            with zipfile.ZipFile(file, "w") as archive:
                for name, content in {_DOCUMENT: text.encode(), **members}.items():
                    archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED, 1)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        draft.unlink(missing_ok=True)


def read(path: Path) -> dict[str, Any]:
    """The tree that `write` stored."""
    with path.open("rb") as file:
        # The first entry of a zip has its name at byte 30, where a cut leaves it legible.
        ours = file.read(30 + len(_DOCUMENT))[30:] == _DOCUMENT.encode()
        try:
            with zipfile.ZipFile(file) as archive:
                text = archive.read(_DOCUMENT)
                header = json.loads(text)
                ours = isinstance(header, dict) and header.get("format") == _FORMAT
                if ours and header["version"] in range(1, VERSION + 1):
                    return json.loads(text, object_hook=lambda entry: _resolved(entry, archive))
        except _DAMAGE as error:
            if ours:
                raise damaged(path, error) from error
    if not ours:
        raise ValueError(
            f"{path} is not a saved posterior, or has lost its content; load opens what "
            "Posterior.save wrote, and torchgpsd.read opens measurements"
        )
    raise ValueError(
        f"{path} has format version {header['version']!r}, from a newer torchgpsd than this one, "
        f"which reads versions 1 to {VERSION}; upgrade torchgpsd"
    )


def damaged(path: Path, cause: Exception) -> ValueError:
    return ValueError(f"{path} is truncated or damaged ({cause!r}); copy or save it again")


def _resolved(entry: dict[str, Any], archive: zipfile.ZipFile) -> Any:
    if entry.keys() != {"array"}:
        return entry
    array = np.lib.format.read_array(io.BytesIO(archive.read(entry["array"])), allow_pickle=False)
    return torch.from_numpy(array.astype(np.float64))

"""The folder in which a sweep keeps its finished chunks.

`sweep.npz` says which sweep this is, and `cases-<first case>.npz` holds each chunk. All are files
of `save`, so each is whole or absent.
"""

import hashlib
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh

from jcs._src.checks import is_key, warn
from jcs._src.io.errors import StrPath, file_error
from jcs._src.io.saving.archive import load, save
from jcs._src.kernels.target import lower_for_reference


class Checkpoint:
    def __init__(self, folder: StrPath, fn: Any, cases: Any) -> None:
        """Claims `folder` for `fn` over `cases`, or refuses if another sweep has it."""
        self.folder = Path(folder)
        lowered = lower_for_reference(fn, jax.tree.map(lambda x: x[0], cases))
        results, self.tree = jax.tree.flatten(lowered.out_info)
        identity = {
            "arguments": _digest(sorted(cases[1]), *jax.tree.leaves(cases)),
            "results": [[list(leaf.shape), str(leaf.dtype)] for leaf in results],
            "function": _digest(lowered.as_text()),
            "software": _software(),
        }
        self.folder.mkdir(parents=True, exist_ok=True)
        path = self.folder / "sweep.npz"
        if not path.exists():
            if any(self.folder.glob("cases-*.npz")):
                raise file_error(folder, "it holds chunks, but no sweep.npz. Use a new folder.")
            save(path, identity)
        saved = load(path)
        # Other software lowers the same function to another text, so then it cannot be compared.
        is_comparable = saved["software"] == identity["software"]
        for part in ["arguments", "results"] + ["function"] * is_comparable:
            if saved[part] != identity[part]:
                raise file_error(
                    folder,
                    f"this checkpoint is of another sweep, which differs in its {part}. "
                    "Use a new folder, or delete this one.",
                )
        if not is_comparable and saved["function"] != identity["function"]:
            warn(
                f"{folder} was written by another version of jcs or JAX, so its function cannot be "
                "compared with this one. If you have changed the function, use a new folder."
            )

    def resume(self, mesh: Mesh | None) -> tuple[int, list[Any]]:
        """The number of cases finished, and their chunks."""
        ends, chunks = [0], []
        while (path := self._path(ends[-1])).exists():
            saved = load(path)
            ends.append(ends[-1] + saved["count"])
            chunks.append(self.tree.unflatten(saved["results"]))
        done = ends[-1]
        if mesh is not None and mesh.is_multi_process:
            # Hosts with disks of their own may have been stopped a chunk apart.
            done = int(multihost_utils.process_allgather(np.int32(done)).min())
        return done, jax.device_get(chunks[: ends.index(done)])

    def add(self, start: int, count: int, chunk: Any) -> None:
        save(self._path(start), {"count": count, "results": jax.tree.leaves(chunk)})

    def _path(self, start: int) -> Path:
        return self.folder / f"cases-{start:09d}.npz"


def _digest(description: Any, *arrays: Any) -> str:
    digest = hashlib.sha256(str(description).encode())
    for array in arrays:
        digest.update(f"{array.shape} {array.dtype}".encode())
        digest.update(np.asarray(jax.random.key_data(array) if is_key(array) else array).tobytes())
    return digest.hexdigest()


def _software() -> str:
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    return f"jcs {_digest([path.read_bytes() for path in sources])}, jax {jax.__version__}"

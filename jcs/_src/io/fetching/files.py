"""Finding a known file: in JCS_DATA, in the cache, or at its pinned source."""

import functools
import gzip
import hashlib
import os
import zlib
from importlib import resources
from pathlib import Path
from typing import Any

from jcs._src.io.atomic import require_writable
from jcs._src.io.errors import FileError, file_error

HOST = "https://raw.githubusercontent.com"
RETRIES = 3

# For each folder of JCS_DATA, the repository, commit and folder that its files come from.
SOURCES = {
    "delicious": "tsoumakas/mulan/43f6389095ad/data/multi-label/delicious",
    "corel5k": "tsoumakas/mulan/43f6389095ad/data/multi-label/corel5k",
    "bibtex": "tsoumakas/mulan/43f6389095ad/data/multi-label/bibtex",
    "citeulike": "js05212/citeulike-t/4f103c6ea0fe",
    "cooking": "sumanp/text-classification-fastText/fd43f3668b06",
    "rcv1subset1": "fcharte/mldr.datasets/23d103ab63a2/additional-data",
    "espgame": "Tnorm/nmf-based-label-space-factorization/cbbfaba86b19/Datasets",
    "brodatz": "siilas/brodatz-matlab/c35459237386/brodatz-textures",
    "reuters_acq": "gingsmith/cocoa/5363b92dc2ca/data",
    "abalone": "X-DataInitiative/tick-datasets/9d959b6e53e1/regression/abalone",
    "atp1d": "tsoumakas/mulan/43f6389095ad/data/multi-target",
}


@functools.cache
def checksums() -> dict[str, str]:
    """The SHA-256 of each `folder/file`, as its source serves it."""
    text = resources.files("jcs._src.io.fetching").joinpath("checksums.txt").read_text()
    return {name: digest for name, digest in map(str.split, text.splitlines())}


def cache_folder() -> Path:
    import pooch  # here and below, because importing it would slow down `import jcs`

    return Path(os.environ.get("JCS_CACHE") or pooch.os_cache("jcs")).expanduser()


def locate(name: str, *, progress: bool = True) -> Path:
    """The checked file `folder/file`, downloaded if need be."""
    return find_local(name) or _download(name, progress)


def find_local(name: str) -> Path | None:
    """The file in JCS_DATA, plain or gzipped, or else in the cache."""
    if folder := os.environ.get("JCS_DATA"):
        for path in (Path(folder, name).expanduser(), Path(folder, f"{name}.gz").expanduser()):
            if path.is_file():
                if not _is_intact(path, name):
                    raise file_error(path, "the checksum is wrong. Replace or remove the file.")
                return path
    cached = cache_folder() / name
    return cached if cached.is_file() and _is_intact(cached, name) else None


def open_located(path: Path) -> Any:
    """The bytes of a known file as its source serves them, though it may be kept gzipped."""
    return (gzip.open if path.suffix == ".gz" else open)(path, "rb")


def _is_intact(path: Path, name: str) -> bool:
    with open_located(path) as file:
        try:
            return hashlib.file_digest(file, "sha256").hexdigest() == checksums()[name]
        except (EOFError, gzip.BadGzipFile, zlib.error):
            return False


def _download(name: str, progress: bool) -> Path:
    import pooch

    folder, file = name.split("/")
    url, target = f"{HOST}/{SOURCES[folder]}/{file}", cache_folder() / name
    if target.exists():
        require_writable(target)
    source = pooch.Pooch(cache_folder(), "", checksums(), {name: url}, retry_if_failed=RETRIES)
    try:
        source.fetch(name, progressbar=progress)
    except (OSError, ValueError) as error:
        cause = type(error).__name__ if isinstance(error, OSError) else "its checksum is wrong"
        if (answer := getattr(error, "response", None)) is not None:
            cause = f"the server answered {answer.status_code} {answer.reason}"
        home = os.environ.get("JCS_DATA")
        raise FileError(
            f"Could not download {url} ({cause}). Get {file} some other way, and put it at "
            f"{Path(home, name) if home else target}."
        ) from error
    return target

"""One array in a binary file: SciPy's sparse .npz or NumPy's .npy, as PECOS writes them."""

import os
import zipfile
from typing import Any

import numpy as np
import scipy.sparse

from jcs._src.io.dataset import Dataset, Options, csr
from jcs._src.io.errors import FileError, StrPath, file_error
from jcs._src.io.text import DAMAGE, FREE_GROWTH, MAX_GROWTH, MAX_WIDTH

_ZIP, _NPY = b"PK\x03\x04", b"\x93NUMPY"


def is_array(path: StrPath) -> bool:
    if not os.path.isfile(path):  # a look at a pipe would use up its first bytes
        return False
    with open(path, "rb") as file:
        return file.read(8).startswith((_ZIP, _NPY))


def read_features(path: StrPath, options: Options) -> Dataset:
    X = read_array(path)
    if X.ndim != 2:
        raise file_error(path, f"it has shape {X.shape}, but features are a matrix.")
    if options.zero_based is False or options.weighted:
        raise file_error(path, "zero_based= and weighted= are for text files. Leave them out.")
    X = widened(path, X, options.n_features, "features", exactly=bool(options.model_widths))
    return Dataset(X, np.empty((X.shape[0], 0)))


def read_array(path: StrPath) -> Any:
    """A matrix in float64, dense or CSR; or a vector, in int64 if it holds integers."""
    try:
        with open(path, "rb") as file:
            is_dense = file.read(len(_NPY)) == _NPY
        # Mapping the file checks its length, where loading would allocate on its header's word.
        array = np.load(path, mmap_mode="r") if is_dense else _load_sparse(path)
    except FileError:
        raise
    except (*DAMAGE, KeyError, TypeError, ValueError, RuntimeError, zipfile.BadZipFile) as error:
        raise file_error(path, f"the array is damaged, or is not of numbers ({error}).") from error
    if array.dtype.kind not in "biuf" or array.ndim not in (1, 2):
        found = f"{array.dtype} of shape {array.shape}"
        raise file_error(path, f"it holds {found}, not a matrix or a vector of real numbers.")
    if not 0 < array.shape[0] <= MAX_WIDTH or array.shape[-1] > MAX_WIDTH:
        raise file_error(path, f"it has shape {array.shape}, but must have 1 to {MAX_WIDTH} rows.")
    if array.ndim == 1:
        vector = array if is_dense else array.toarray()
        return np.array(vector, np.int64 if np.can_cast(array.dtype, np.int64) else np.float64)
    if is_dense:
        return np.array(array, np.float64)
    entries = array.tocoo()
    return csr(entries.data.astype(np.float64), entries.row, entries.col, array.shape)


def _load_sparse(path: StrPath) -> Any:
    with zipfile.ZipFile(path) as archive:
        if "format.npy" not in archive.namelist():
            raise file_error(path, "the archive is not a sparse matrix from scipy.sparse.save_npz.")
        size = sum(member.file_size for member in archive.infolist())
    if size > (limit := max(FREE_GROWTH, MAX_GROWTH * os.path.getsize(path))):
        cause = f"it unpacks to over {MAX_GROWTH} times its size. Save it with compressed=False."
        raise file_error(path, cause)
    matrix = scipy.sparse.load_npz(path)
    if matrix.shape[0] > limit:
        raise file_error(path, f"it claims {matrix.shape[0]} rows, and nearly all are empty.")
    if hasattr(matrix, "check_format"):  # or a bad index would reach compiled code
        matrix.check_format()
    return matrix


def widened(path: StrPath, matrix: Any, width: int | None, what: str, *, exactly: bool) -> Any:
    """With columns of zeros up to `width`. A dense matrix must have that width already."""
    rows, own = matrix.shape
    if width in (None, own):
        return matrix
    if exactly or own > width or not scipy.sparse.issparse(matrix):
        raise file_error(path, f"it has {own} {what}, but {width} are expected.")
    return scipy.sparse.csr_array((matrix.data, matrix.indices, matrix.indptr), (rows, width))

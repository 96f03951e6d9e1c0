"""Formats that other libraries read, so that a refusal can say which one to use."""

import contextlib
import csv
import os
import re
from collections.abc import Iterator

from jcs._src.io.encoding import decoded
from jcs._src.io.errors import FileError, StrPath
from jcs._src.io.text import CHUNK, DAMAGE, unpacked

# How a file starts, the name of its format, and the line that loads it.
_STARTS = [
    (r"MATLAB 7\.3|.HDF\r\n", "HDF5 or MATLAB 7.3", "h5py.File({})"),
    (r"MATLAB", "a MATLAB file", "scipy.io.loadmat({})"),
    (r"(?i)%%MatrixMarket", "Matrix Market", "scipy.io.mmread({})"),
    (r"PAR1", "Parquet", "pandas.read_parquet({})"),
    (r"ARROW1", "Feather", "pandas.read_feather({})"),
    (r"RD[AX][23]\n|X\n\0\0\0", "R data", "pyreadr.read_r({})"),
    (r"(?s)PK\x03\x04.*(xl/|\[Content_Types)", "a spreadsheet", "pandas.read_excel({})"),
    (r"(?s)PK\x03\x04.*\.npy", "an archive of NumPy arrays", "numpy.load({})"),
    (r"PK\x03\x04", "a zip archive", "zipfile.ZipFile({}).extractall()"),
    (r'\s*\{\s*".*\}\s*(\n\s*\{|$)', "JSON lines", "pandas.read_json({}, lines=True)"),
    (r"\s*\[.*\]\s*\n\s*\[", "JSON lines", "pandas.read_json({}, lines=True)"),
    (r'\s*(\{\s*"|\[\s*[\[{])', "JSON", "pandas.read_json({})"),
]
_SEPARATORS = {"\t": ", sep='\\t'", ";": ", sep=';'", ",": "", " ": ", sep=r'\\s+'"}
# A line of an ARFF header or of XML, or one that starts as a row of svmlight does.
_OWN_LINE = re.compile(r"[@<]|([-+]?[0-9.]+([eE][-+]?[0-9]+)?[,\s]+)*([-+]?[0-9.]+|qid|cost):")


@contextlib.contextmanager
def naming_the_format(path: StrPath) -> Iterator[None]:
    """Adds to a `FileError` how to load the file, if it looks like one of a foreign format."""
    try:
        yield
    except FileError as error:
        if not (found := _likely_format(_start(path))):
            raise
        advice = f"It looks like {found[0]}. Load it with {found[1].format(repr(os.fspath(path)))}."
        raise FileError(f"{error} {advice}") from error


def _start(path: StrPath) -> str:
    if os.path.isfile(path):  # a pipe cannot be read again
        with contextlib.suppress(*DAMAGE, UnicodeError), open(path, "rb") as file:
            text = "".join(decoded(iter([unpacked(file).read(CHUNK)]), None, "replace"))
            return text.removeprefix("\ufeff")
    return ""


def _likely_format(text: str) -> tuple[str, str] | None:
    for start, name, loader in _STARTS:
        if re.match(start, text):
            return name, loader
    lines = [line for line in map(str.strip, text.splitlines()) if line and line[0] not in "%#"]
    if len(lines) < 2 or "\0" in text or any(map(_OWN_LINE.match, lines)):
        return None
    # pandas would take a first row of numbers for the columns' names, and lose it.
    header = ", header=None" if re.fullmatch(r"[-+0-9.eE,;\s]+", lines[0]) else ""
    for separator, option in _SEPARATORS.items():
        with contextlib.suppress(csv.Error):
            rows = csv.reader(lines[:20], delimiter=separator, skipinitialspace=True)
            widths = [*map(len, rows)]
            usual = max(widths, key=widths.count)
            if usual > 1 and widths.count(usual) > len(widths) / 2:
                return "a CSV table", f"pandas.read_csv({{}}{option}{header})"
    return None

"""Files: data sets in, fitted objects out and back."""

from jcs._src.io.errors import FileError as FileError
from jcs._src.io.saving.archive import load as load
from jcs._src.io.saving.archive import save as save

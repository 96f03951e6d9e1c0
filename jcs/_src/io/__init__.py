"""Files: data sets in, fitted objects out and back."""

from jcs._src.io.errors import FileError as FileError

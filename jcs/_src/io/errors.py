"""The one error that a file's content can cause."""

import os

StrPath = str | os.PathLike[str]


class FileError(ValueError):
    """A file is malformed, truncated, ambiguous, past a limit, or could not be fetched.

    The message is one line: the file, the line in it where there is one, and the cause. A file
    that cannot be opened or written at all raises the usual `OSError` instead.

    Examples:
        >>> issubclass(jcs.FileError, ValueError)
        True
    """


def file_error(path: StrPath, cause: str, line: int | None = None) -> FileError:
    where = os.fspath(path) if line is None else f"{os.fspath(path)}, line {line}"
    return FileError(" ".join(f"{where}: {cause}".splitlines()))


def shown(text: str) -> str:
    """Text from a file, made short and printable for a message."""
    return repr(text if len(text) <= 60 else text[:57] + "...")

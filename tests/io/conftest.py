import pytest

import jcs


@pytest.fixture
def write(tmp_path):
    def write(content, name="data"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture
def read(write):
    return lambda content, **options: jcs.data.read(write(content), **options)


@pytest.fixture
def refuses(read):
    """Asserts a one-line error that gives the file, the line if any, and the cause."""

    def refuses(content, line, cause, **options):
        where = f"data, line {line}" if line else "data"
        with pytest.raises(jcs.FileError, match=f"{where}: .*{cause}") as caught:
            read(content, **options)
        assert "\n" not in str(caught.value)

    return refuses

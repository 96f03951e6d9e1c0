"""Bytes as text, in the encoding that is given or that chardet finds."""

import codecs
import itertools
import re
from collections.abc import Iterator

_MARKS = codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE
# Punctuation that cannot be the second byte of a character.
_BETWEEN_WORDS = re.compile(rb"[\0-/:-?]|(?<![\x80-\xff])[{}]")
# Lone accents, as in Genève, fit a dozen code pages equally well, of which cp1252 is the commonest.
_MORE_THAN_ACCENTS = re.compile(rb"[\x80-\x9f]|[\xa0-\xff]{2}")


def decoded(blocks: Iterator[bytes], encoding: str | None, errors: str = "strict") -> Iterator[str]:
    """The text of each block. The first that is more than ASCII shows the encoding, if need be."""
    for block in blocks:
        if not encoding and block.isascii() and b"\0" not in block:
            yield block.decode()
        else:
            following = b"" if block.endswith(b"\n") else next(blocks, b"")
            rest = itertools.chain([block, following], blocks)
            yield from codecs.iterdecode(rest, encoding or _detected(block + following), errors)


def checked_encoding(name: str) -> str:
    try:
        str.encode("", name)
    except LookupError:
        raise ValueError(
            f"encoding must be a name such as 'utf-8', 'cp1252' or 'gbk', but is {name!r}."
        ) from None
    return name


def with_encoding_hint(cause: str) -> str:
    """For a message that quotes the file, where a wrong guess may be the real fault."""
    return cause if cause.isascii() else f"{cause} If the text is garbled, pass encoding=."


def _detected(data: bytes) -> str:
    import chardet  # here, because it would slow down `import jcs`

    if not (data.startswith(_MARKS) or b"\0" in data):
        # Its models are of prose, so numbers and keywords would drown the few words that tell.
        lines = b" ".join(line for line in data.splitlines() if not line.isascii())
        words = dict.fromkeys(_BETWEEN_WORDS.split(lines))
        data = b"".join(b" " + word for word in words if not word.isascii())
        if not _MORE_THAN_ACCENTS.search(data):
            return "cp1252"
    found = chardet.detect(data, encoding_era=chardet.EncodingEra.MODERN_WEB, prefer_superset=True)
    return found["encoding"] or "utf-8"

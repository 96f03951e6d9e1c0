"""Which attributes of an ARFF file are the labels."""

import contextlib
import os
import re
from pathlib import Path

from defusedxml import DefusedXmlException, ElementTree

from jcs._src.io.arff.syntax import Header
from jcs._src.io.dataset import LabelChoice
from jcs._src.io.encoding import with_encoding_hint
from jcs._src.io.errors import FileError, StrPath, file_error, shown
from jcs._src.io.text import read_lines

MAX_XML = 2**28

# MEKA's options follow a colon. Without one, -C counts too, unless it is an option of a Weka class.
_MEKA_COUNTS = [
    re.compile(rf"(?s){option}\s+([-+]?[0-9]{{1,30}})(?!\w|\.[0-9])")
    for option in (
        r"[^:]*:.*?(?<![^\s:])-C",
        r"(?:(?!weka\.).)*?(?<!\S)-C",
        r"[^:]*:.*?(?<![^\s:])-c",
    )
]


def find_labels(header: Header, choice: LabelChoice | None) -> set[str]:
    """The caller's choice; else the XML named like the file, `-C n`, or the one XML that fits."""
    if isinstance(choice, int):
        return _by_count(header, choice)
    if isinstance(choice, str) and choice in header.attributes:
        return {choice}
    if isinstance(choice, str) and not (os.path.exists(choice) or choice.lower().endswith(".xml")):
        cause = f"labels= is {shown(choice)}, but no attribute and no file is called that."
        raise file_error(header.path, with_encoding_hint(cause))
    if isinstance(choice, str | os.PathLike):
        return _by_name(header, _read_xml(choice), os.fspath(choice))
    if choice is not None:
        return _by_name(header, list(choice), "labels=")

    path = Path(header.path)
    beside = sorted(path.parent.glob("*.[xX][mM][lL]"))
    # Mulan's x.xml serves x.arff, x-train.arff and x-test-sparse.arff.
    named = [xml for xml in beside if re.match(rf"(?i){re.escape(xml.stem)}([-_. ]|$)", path.name)]
    if named := [xml for xml in named if xml != path]:
        return find_labels(header, max(named, key=lambda xml: len(xml.stem)))
    for pattern in _MEKA_COUNTS:
        if match := pattern.match(header.relation):
            return _by_count(header, int(match[1]))
    fitting = set()
    for xml in beside:
        with contextlib.suppress(FileError, OSError):
            fitting.add(frozenset(find_labels(header, xml)))
    if len(fitting) == 1:
        return set(fitting.pop())
    cause = (
        "it is not clear which attributes are labels. Pass labels= a name, a Mulan XML file, or "
        "a count: n for the first n columns, -n for the last n, 0 for none."
    )
    raise file_error(path, cause, header.relation_line)


def _by_count(header: Header, count: int) -> set[str]:
    names = list(header.attributes)
    if abs(count) > len(names):
        cause = f"{abs(count)} labels are asked for, but there are {len(names)} attributes."
        raise file_error(header.path, cause, header.relation_line)
    return set(names[:count] if count >= 0 else names[count:])


def _by_name(header: Header, names: list[str], source: str) -> set[str]:
    for name in names:
        if name not in header.attributes:
            cause = f"{source} names the label {shown(name)}, but no attribute is called that."
            raise file_error(header.path, with_encoding_hint(cause))
    return set(names)


def _read_xml(path: StrPath) -> list[str]:
    # Not in the data's encoding: Java writes XML as UTF-8, but ARFF in the system's code page.
    text = "\n".join("\n".join(lines.texts) for lines in read_lines(path, MAX_XML))
    try:
        root = ElementTree.fromstring(text.lstrip())
    except DefusedXmlException as error:
        raise file_error(path, "the XML declares entities, which are never expanded.") from error
    except ElementTree.ParseError as error:
        line = error.position[0] + text.count("\n", 0, len(text) - len(text.lstrip()))
        cause = f"the XML is malformed: {str(error).rpartition(':')[0]}."
        raise file_error(path, cause, line) from error
    names = [node.get("name") for node in root.iter() if node.tag.rpartition("}")[2] == "label"]
    if not names or None in names:
        raise file_error(path, 'expected a Mulan label file, of <label name="..."> elements.')
    return [name for name in names if name is not None]

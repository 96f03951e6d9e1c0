"""From bytes to text."""

import gzip
import random

import pytest

import jcs
from jcs._src.io import text


def arff(values, features=0):
    numeric = "".join(f"@attribute word{j} numeric\n" for j in range(features))
    rows = "".join("0.5," * features + f"{value}\n" for value in values)
    return f"@relation r\n{numeric}@attribute topic {{{','.join(values)}}}\n@data\n{rows}"


def lines_of(path):
    return [line for run in text.read_lines(path, 2**24) for line in run.texts]


@pytest.mark.parametrize("features", [0, 30, 12000])  # the last fills a block with ASCII
@pytest.mark.parametrize(
    ("encoding", "values"),
    [
        ("cp1252", ("cœur", "5€", "more…")),
        *(("cp1252", (word, "other")) for word in ("Genève", "Tromsø", "naïve", "µg", "£")),
        ("gbk", ("体育", "other")),
        ("cp932", ("野球", "other")),
        ("cp932", ("ドラマ", "スポーツ", "ボール", "政治経済")),  # with the bytes of |, { and }
        ("cp1251", ("спорт", "политика")),
        ("cp1250", ("żółty", "łódź")),
        ("cp949", ("야구", "축구")),
        ("utf-16-le", ("cœur", "体育")),
    ],
)
def test_names_are_read_as_written_in_any_code_page(write, encoding, values, features):
    path = write(arff(values, features).encode(encoding))
    (block,) = jcs.data.read_blocks(path, 9, labels="topic")
    assert block.label_coding == {"topic": values}
    assert block.y.tolist() == list(range(len(values)))


@pytest.mark.parametrize("encoding", ["mac-roman", "cp437", "utf-16-be"])
def test_encoding_overrules_the_guess(read, write, encoding):
    values = "naïve", "£5"
    labels = write('<labels><label name="thème"/></labels>', "in-utf-8.xml")
    content = arff(values).replace("topic", "thème").encode(encoding)
    assert read(content, labels=labels, encoding=encoding).label_coding == {"thème": values}


def test_an_error_that_quotes_garbled_text_names_the_option(refuses):
    content = arff(["ドラマ", "ボール"]).encode("cp932")
    refuses(content, 2, "expected @attribute.*pass encoding=", labels=0, encoding="cp1251")
    refuses(arff(["a"]), None, "no attribute.*pass encoding=", labels=["thème"])


def test_encoding_serves_both_files_of_a_pair_and_both_passes(write):
    path, labels = write("1 2\n1:5\n".encode("cp037")), write("1 1\n0:1\n".encode("cp037"), "Y")
    (block,) = jcs.data.read_blocks(path, 1, labels=labels, encoding="cp037")
    assert (block.X.toarray().tolist(), block.Y.toarray().tolist()) == ([[0, 5]], [[1]])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_no_unicode_is_too_short_or_too_odd(write, encoding):
    odd = ["% coding: cp1251 é", '<meta charset="gbk">é', "猫", "\u0a0a\u0d0a", "Ã©", "\x1b$B§¤"]
    odd += ["+/v8-é", "~{<:~}", "+AGEAYgBj-", "GIF89aé", "BMé", "%PDF-é", "\x85\u2028x"]
    rng = random.Random(0)
    tops = [0x100, 0x800, 0xD800] * 30
    odd += ["".join(chr(rng.randrange(33, top)) for _ in range(rng.randint(1, 4))) for top in tops]
    for line in odd:
        assert lines_of(write(line.encode(encoding))) == [line]


def test_a_block_may_end_within_a_character_or_a_line_ending(write, monkeypatch):
    lines = ["plain", "", "é猫😀 é猫😀", "end"]
    path = write("\r\n".join(lines))
    for size in range(4, 20):
        monkeypatch.setattr(text, "CHUNK", size)
        assert lines_of(path) == lines


def test_joined_files_may_each_have_a_mark(read):
    assert read("1 1:1\n".encode("utf-8-sig") * 2).Y.tolist() == [1, 1]


def test_bytes_of_another_encoding_are_refused(refuses, monkeypatch):
    refuses(b"1 1:1\n1 1:1 # caf\xe9\n", 2, "not text in utf-8.*encoding=", encoding="utf-8")
    monkeypatch.setattr(text, "CHUNK", 100)
    content = "# é\n".encode() + b"1 1:1\n" * 200 + b"# \xe9\n"
    refuses(content, 202, "not text in one encoding.*encoding=")
    refuses(gzip.compress(content), r"\d+", "not text in one encoding.*encoding=")

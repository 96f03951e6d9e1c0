"""fastText's format, and plain lines of text."""

import gzip

import pytest

import jcs

TEXT = "__label__tea __label__hot Green tea?\n\nno tags here\n@you 5€ __label__café\tthanks\n"
ROWS = ["Green tea?", "no tags here", "@you 5€ thanks"]


@pytest.fixture
def train(tmp_path):
    (tmp_path / "train").write_text(TEXT, encoding="utf-8")
    return jcs.data.read(tmp_path / "train")


@pytest.mark.parametrize(
    "content",
    [
        TEXT.encode(),
        TEXT.replace("\n", "\r\n").encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        gzip.compress(TEXT.strip().encode()),
    ],
    ids=["plain", "windows", "utf-16", "packed"],
)
def test_it_is_read_however_it_was_saved(tmp_path, content):
    (path := tmp_path / "file").write_bytes(content)
    data, blocks = jcs.data.read(path), list(jcs.data.read_blocks(path, 2))
    assert data.X.tolist() == ROWS and data.label_names == ["café", "hot", "tea"]
    assert data.Y.toarray().tolist() == [[0, 1, 1], [0, 0, 0], [1, 0, 0]]
    assert [(block.X.tolist(), block.Y.shape[1]) for block in blocks] == [
        (ROWS[:2], 3),
        (ROWS[2:], 3),
    ]


@pytest.mark.parametrize("first", ["@you hello", "% of flour", "1 2:3", "#1 recipe"])
def test_the_first_text_may_look_like_another_format(tmp_path, first):
    (path := tmp_path / "file").write_text(f"{first}\n__label__a __label__a text\n")
    data = jcs.data.read(path)
    assert data.X.tolist() == [first, "text"] and data.Y.toarray().tolist() == [[0], [1]]


@pytest.mark.parametrize("start", ["#news", "BZh"])
def test_every_text_may_start_like_a_comment_or_a_packed_file(tmp_path, start):
    (path := tmp_path / "file").write_text(f"{start} today __label__a\n" * 2)
    assert jcs.data.read(path).X.tolist() == [f"{start} today"] * 2


def test_other_formats_may_mention_labels(tmp_path):
    (path := tmp_path / "file").write_text("# from __label__x\n1 1:2 # __label__y\n")
    assert jcs.data.read(path).X.shape == (1, 1)
    path.write_text("@relation r\n@attribute __label__x real\n@data\n1\n")
    assert jcs.data.read(path, labels=0).X.shape == (1, 1)


def test_a_test_file_lines_up_and_keeps_new_tags_and_plain_lines(train, tmp_path):
    (path := tmp_path / "test").write_text("__label__tea __label__aroma x\n")
    test = jcs.data.read(path, like=train)
    assert test.label_names[3:] == ["aroma"] and test.Y.toarray().tolist() == [[0, 0, 1, 1]]
    path.write_text("1 2:3\n\nlast\n")
    assert jcs.data.read(path, like=train).X.tolist() == ["1 2:3", "", "last"]


def test_options_for_numbers_are_refused(train, tmp_path):
    with pytest.raises(jcs.FileError, match="n_features= is for numbers"):
        jcs.data.read(tmp_path / "train", n_features=3)
    (tmp_path / "numbers").write_text("0,1 1:1\n")
    with pytest.raises(jcs.FileError, match="numbers are expected"):
        jcs.data.read(tmp_path / "train", like=jcs.data.read(tmp_path / "numbers"))


def test_texts_are_saved(train, tmp_path):
    jcs.save(tmp_path / "saved", train)
    assert jcs.load(tmp_path / "saved").X.tolist() == ROWS


def test_cooking(data_folder):
    train, test = (jcs.data.fetch("cooking", split=split) for split in ("train", "test"))
    assert (train.Y.shape, test.Y.shape) == ((12404, 736), (3000, 736))
    assert train.X[0] == "How much does potato starch affect a cheese sauce recipe?"
    assert {train.label_names[i] for i in train.Y[[0]].indices} == {"sauce", "cheese"}

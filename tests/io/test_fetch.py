"""`fetch` against a server on loopback. The real addresses are never contacted."""

import functools
import gzip
import hashlib
import http.server
import lzma
import struct
import threading
import time

import numpy as np
import pytest

import jcs
from jcs._src.io.fetching import files, rcv1
from tests.io.files import assert_holds


class Mirror(http.server.SimpleHTTPRequestHandler):
    def log_request(self, *_):
        self.server.requests.append(self.path)

    def do_GET(self):
        if self.server.refusals:
            self.send_error(self.server.refusals.pop())
        else:
            super().do_GET()


@pytest.fixture(autouse=True)
def server(tmp_path, monkeypatch):
    """An empty stand-in for the public host, an empty cache, and no JCS_DATA."""
    root = tmp_path / "host"
    handler = functools.partial(Mirror, directory=root)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        server.root, server.requests, server.refusals, server.waits = root, [], [], []
        monkeypatch.setattr(time, "sleep", server.waits.append)
        threading.Thread(target=server.serve_forever, args=[0.005], daemon=True).start()
        monkeypatch.setattr(files, "HOST", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setenv("JCS_CACHE", str(tmp_path / "cache"))
        monkeypatch.delenv("JCS_DATA", raising=False)
        yield server
        server.shutdown()


def serve(server, name, content):
    folder, file = name.split("/")
    path = server.root / files.SOURCES[folder] / file
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content)


@pytest.fixture
def publish(server, monkeypatch):
    """Serves made-up content under a known name, and pins its checksum."""

    def publish(name, content):
        serve(server, name, content)
        monkeypatch.setitem(files.checksums(), name, hashlib.sha256(content).hexdigest())

    return publish


ABALONE = "abalone/abalone.trn.bz2"


def test_downloads_once_with_a_progress_bar(server, publish, capsys):
    publish(ABALONE, b"7 1:2\n")
    for _ in range(2):
        assert jcs.data.fetch("abalone").Y.tolist() == [7]
    assert len(server.requests) == 1
    assert "100%" in capsys.readouterr().err


@pytest.mark.parametrize("status", [429, 503])
def test_a_busy_server_is_asked_again_and_its_status_is_told(server, publish, status):
    publish(ABALONE, b"7 1:2\n")
    server.refusals += [status] * 6
    with pytest.raises(jcs.FileError, match=f"the server answered {status} "):
        jcs.data.fetch("abalone")
    assert (len(server.requests), server.waits) == (4, [1, 2, 3])
    assert jcs.data.fetch("abalone").Y.tolist() == [7]


def test_a_damaged_cache_is_downloaded_again(publish, tmp_path):
    publish(ABALONE, b"7 1:2\n")
    jcs.data.fetch("abalone")
    (tmp_path / "cache" / ABALONE).write_text("8 1:2\n")
    assert jcs.data.fetch("abalone").Y.tolist() == [7]


def test_a_read_only_file_in_the_cache_is_not_replaced(server, publish, tmp_path):
    publish(ABALONE, b"7 1:2\n")
    (path := tmp_path / "cache" / ABALONE).parent.mkdir(parents=True)
    path.write_text("mine")
    path.chmod(0o444)
    with pytest.raises(PermissionError, match="read-only"):
        jcs.data.fetch("abalone")
    assert (path.read_text(), server.requests) == ("mine", [])


def test_a_wrong_download_is_refused_and_not_kept(server, tmp_path):
    serve(server, ABALONE, b"7 1:2\n")
    with pytest.raises(jcs.FileError, match="checksum is wrong"):
        jcs.data.fetch("abalone")
    assert not list((tmp_path / "cache/abalone").iterdir())


def test_offline_it_says_which_file_to_put_where(server, publish, tmp_path, monkeypatch):
    publish(ABALONE, b"7 1:2\n")
    server.shutdown()
    server.server_close()
    for home in ("cache", "mine"):
        with pytest.raises(jcs.FileError, match="ConnectionError") as caught:
            jcs.data.fetch("abalone")
        assert f"put it at {tmp_path / home / ABALONE}." in str(caught.value)
        monkeypatch.setenv("JCS_DATA", str(tmp_path / "mine"))
    path = tmp_path / "mine" / ABALONE
    path.parent.mkdir(parents=True)
    path.write_text("7 1:2\n")
    assert jcs.data.fetch("abalone").Y.tolist() == [7]
    path.write_text("8 1:2\n")
    with pytest.raises(jcs.FileError, match="checksum is wrong"):
        jcs.data.fetch("abalone")


def test_the_r_table_is_converted_once(server, publish, monkeypatch):
    monkeypatch.setattr(rcv1, "FEATURES", 2)
    monkeypatch.setattr(rcv1, "LABELS", 1)
    table = struct.pack(">ii2dii2dii2i", 14, 2, 0.1, 0, 14, 2, 0, 3, 13, 2, 0, 1)
    publish("rcv1subset1/rcv1sub1.rda", lzma.compress(bytes(rcv1.FIRST_COLUMN) + table))
    publish("rcv1subset1/rcv1sub1.converted.txt", b"2 2 1\n 0:0.1\n0 1:3\n")
    jcs.data.fetch("rcv1subset1")
    monkeypatch.delattr(rcv1, "convert")
    data = jcs.data.fetch("rcv1subset1")
    assert (data.X.toarray().tolist(), data.Y.toarray().tolist()) == (
        [[0.1, 0], [0, 3]],
        [[0], [1]],
    )
    assert [path.rpartition(".")[2] for path in server.requests] == ["rda"]


def test_labels_that_lie_a_column_early_are_put_back(publish, monkeypatch, tmp_path):
    for name, value in {"FEATURES": 2, "LABELS": 2, "FIRST_SHIFTED_ROW": 1}.items():
        monkeypatch.setattr(rcv1, name, value)
    name, content = "rcv1subset1/rcv1sub1.converted.txt", b"3 2 2\n0 1:0.5\n 0:3 1:1\n0 0:4\n"
    publish(name, content)
    (tmp_path / "cache" / name).parent.mkdir(parents=True)
    (tmp_path / "cache" / name).write_bytes(content)
    data = jcs.data.fetch("rcv1subset1")
    assert_holds(data, [[0, 0.5], [3, 0], [4, 0]], [[1, 0], [1, 0], [0, 1]])


def test_the_halves_of_rcv1_agree_on_their_labels(data_folder, monkeypatch):
    monkeypatch.setenv("JCS_DATA", str(data_folder))
    data = jcs.data.fetch("rcv1subset1")
    first, second = data.rows(0, 3000), data.rows(3000)
    assert np.corrcoef(first.Y.sum(axis=0), second.Y.sum(axis=0))[0, 1] > 0.99
    votes = (second.X[:500] @ first.X.T).toarray() ** 4 @ first.Y
    assert second.Y.toarray()[np.arange(500), votes.argmax(axis=1)].mean() > 0.85
    # Topics form a tree, in which label 33 is the parent of label 0.
    Y = second.Y.toarray()
    assert Y[:, 0].sum() == Y[:, 0] @ Y[:, 33] == 92 and second.X[:, [-1]].nnz == 0


@pytest.mark.parametrize(
    ("name", "split", "message"),
    [("iris", None, "Choose from"), ("abalone", "test", "no standard"), ("bibtex", "dev", "must")],
)
def test_bad_arguments(name, split, message):
    with pytest.raises(ValueError, match=message):
        jcs.data.fetch(name, split=split)


@pytest.mark.parametrize(
    ("name", "X", "Y"),
    [
        ("delicious", (16105, 500), (16105, 983)),
        ("corel5k", (5000, 499), (5000, 374)),
        ("bibtex", (7395, 1836), (7395, 159)),
        ("rcv1subset1", (6000, 47236), (6000, 101)),
        ("espgame", (20770, 100), (20770, 268)),
        ("reuters_acq", (2600, 9947), (2600,)),
        ("abalone", (4177, 8), (4177,)),
        ("atp1d", (337, 411), (337, 6)),
        ("brodatz", (111, 640, 640), (111,)),
    ],
)
def test_jcs_data_comes_first(server, data_folder, monkeypatch, name, X, Y):
    monkeypatch.setenv("JCS_DATA", str(data_folder))
    data = jcs.data.fetch(name)
    assert (data.X.shape, data.Y.shape, server.requests) == (X, Y, [])


def test_the_pinned_checksums_are_of_the_plain_files_that_the_source_serves(server, data_folder):
    name = "corel5k/Corel5k-test-sparse.arff"
    serve(server, name, gzip.decompress((data_folder / f"{name}.gz").read_bytes()))
    serve(server, "corel5k/Corel5k.xml", (data_folder / "corel5k/Corel5k.xml").read_bytes())
    fetched = jcs.data.fetch("corel5k", split="test")
    expected = jcs.data.read(data_folder / f"{name}.gz")
    np.testing.assert_array_equal(fetched.Y.toarray(), expected.Y.toarray())

"""`save` and `load`. The library's own types are covered by the golden files."""

import dataclasses
import errno
import io
import json
import os
import pickle
import signal
import subprocess
import sys
import zipfile
from collections import OrderedDict, defaultdict, namedtuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jcs
from tests.io.trees import assert_identical


@pytest.fixture
def path(tmp_path):
    return tmp_path / "saved"


def rewrite(path, member, change):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    members[member] = change(members[member])
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)


def edit_manifest(path, **changes):
    rewrite(path, "manifest.json", lambda text: json.dumps(json.loads(text) | changes))


def test_every_kind_of_leaf_comes_back_bit_for_bit(path):
    odd = np.array([0x7FC00123, 0x80000000, 1], np.uint32).view(np.float32)  # NaN, -0, subnormal
    tree = {
        "plain": [None, True, 2**80, "é\n", 0.1, -0.0, float("inf"), float("nan"), 1 - 2j],
        "numpy": (np.asfortranarray(np.eye(2, 3)), np.int64(2**62), np.array(["a"]), np.empty(0)),
        "jax": (jnp.asarray(odd), jnp.ones(2, jnp.bfloat16), jnp.asarray(1j, jnp.complex64)),
        "weak": (jnp.asarray(0.1), jnp.full((2, 1), 3)),
        "keys": (jax.random.split(jax.random.key(0)), jax.random.key(1, impl="rbg")),
        "other": {(1, 2): np.dtype("float32"), (3, 4): jcs.Status.MAX_STEPS},
    }
    jcs.save(path, tree)
    assert_identical(jcs.load(path), tree)
    assert os.listdir(path.parent) == ["saved"]
    with np.load(path, allow_pickle=False) as archive:
        np.testing.assert_array_equal(archive["0"], np.eye(2, 3))


def test_a_batch_of_random_operators_outlives_a_change_of_generator(path):
    A = jax.jit(jax.vmap(lambda key: jcs.gaussian(key, 2, 3)))(jax.random.split(jax.random.key(0)))
    jcs.save(path, A)
    with jax.default_prng_impl("rbg"), jax.threefry_partitionable(False):
        assert_identical(jcs.load(path), A)


def test_float64_is_never_rounded_silently(path):
    with jax.enable_x64():
        x = jnp.asarray(np.array([0.1]))
        jcs.save(path, x)
        assert_identical(jcs.load(path), x)
    with pytest.raises(jcs.FileError, match="jax_enable_x64"):
        jcs.load(path)


def test_a_saved_template_still_lines_up_a_test_file(path, tmp_path):
    arff = "@relation 'r: -C 1'\n@attribute y {0,1}\n@attribute c {%s}\n@data\n{0 1, 1 b}\n"
    (tmp_path / "train").write_text(arff % "a,b,c")
    (tmp_path / "test").write_text(arff % "b,a")
    jcs.save(path, jcs.data.read(tmp_path / "train").rows(0, 0))
    test = jcs.data.read(tmp_path / "test", like=jcs.load(path))
    assert test.X.toarray().tolist() == [[0, 1, 0]]


class Network(eqx.Module):
    layers: eqx.nn.MLP
    sketch: jcs.Operator
    gain: float = eqx.field(static=True)
    tags: frozenset = eqx.field(static=True, default=frozenset("a"))


def network(seed, width=2, activation=jax.nn.relu):
    layers = eqx.nn.MLP(2, 2, width, 1, activation, key=jax.random.key(seed))
    return Network(layers, jcs.as_operator(np.full((2, 2), seed)), float(seed))


def test_a_users_module_and_optimiser_state_load_with_like(path):
    def tree(seed):
        return network(seed), optax.ScaleByAdamState(seed, np.full(2, seed, "f4"), None)

    jcs.save(path, tree(1))
    assert_identical(jcs.load(path, like=tree(2)), tree(1))
    assert_identical(jcs.load(path, like=eqx.filter_eval_shape(tree, 2)), tree(1))
    with pytest.raises(jcs.FileError, match=r"tree\[0\] is 'Network'.*like="):
        jcs.load(path)


def test_a_bare_network_is_template_enough_for_the_model_around_it(path):
    model = jcs.CompressedLabels(network(1), np.eye(2))
    jcs.save(path, model)
    assert_identical(jcs.load(path, like=network(2)), model)
    jcs.save(path, model.code)
    with pytest.raises(jcs.FileError, match="a Dense in the file, but a Network"):
        jcs.load(path, like=network(2))


def test_a_template_of_another_form_is_refused(path):
    jcs.save(path, {"net": network(1)})
    wider = eqx.tree_at(lambda net: net.sketch, network(1), jcs.as_operator(np.ones((2, 3))))
    for like, message in [
        ({"net": wider}, r"sketch.matrix is float32\[2, 2\] in the file, but float32\[2, 3\]"),
        ({"net": network(1, activation=jnp.tanh)}, "'relu' in the file, but 'tanh'"),
        ({"net": network(1).layers}, "a Network in the file, but a MLP"),
        ({"other": network(1)}, "keyed by"),
        ([network(1)], "a dict in the file, but a list"),
    ]:
        with pytest.raises(jcs.FileError, match=message):
            jcs.load(path, like=like)


def test_a_template_in_another_order_is_matched_by_name(path):
    jcs.save(path, OrderedDict(a=1, b=0))
    assert dict(jcs.load(path, like=OrderedDict(b=0, a=0))) == {"a": 1, "b": 0}
    jcs.save(path, namedtuple("Layer", "weight bias")(1, 2))
    layer = jcs.load(path, like=namedtuple("Layer", "bias weight")(0, 0))
    assert (layer.weight, layer.bias) == (1, 2)
    jcs.save(path, defaultdict(int, a=1, b=2))
    with pytest.raises(jcs.FileError, match=r"keyed by \['a'\] \['b'\] in the file"):
        jcs.load(path, like=defaultdict(int, b=0, c=0))


@jax.tree_util.register_pytree_node_class
class Table:
    """Its children have no keys, and their names are static."""

    def __init__(self, **columns):
        self.columns = columns

    def tree_flatten(self):
        return list(self.columns.values()), tuple(self.columns)

    @classmethod
    def tree_unflatten(cls, names, values):
        return cls(**dict(zip(names, values, strict=True)))


@dataclasses.dataclass(frozen=True)
class Config:
    stride: int


def test_a_template_with_other_static_data_is_refused(path):
    jcs.save(path, Table(a=1, b=2))
    assert jcs.load(path, like=Table(a=0, b=0)).columns == {"a": 1, "b": 2}
    with pytest.raises(jcs.FileError, match=r"built with \['a', 'b'\] in the file"):
        jcs.load(path, like=Table(b=0, a=0))
    for saved, other in (frozenset("ab"), frozenset("ac")), (Config(1), Config(2)):
        jcs.save(path, Network(None, None, 1.0, saved))
        assert jcs.load(path, like=Network(None, None, 0.0, saved)).tags == saved
        with pytest.raises(jcs.FileError, match="tags is built with"):
            jcs.load(path, like=Network(None, None, 1.0, other))


def test_an_early_file_without_keys_is_read_in_order(path):
    jcs.save(path, None)
    edit_manifest(path, tree={"kind": "user_node", "class": "OrderedDict", "items": [1, 2]})
    assert jcs.load(path, like=OrderedDict(a=0, b=0)) == OrderedDict(a=1, b=2)


@pytest.mark.parametrize("value", [print, {1}, np.array([None]), np.ma.masked_all(1)])
def test_what_cannot_be_saved_is_refused_before_writing(path, value):
    with pytest.raises(TypeError, match=r"tree\['a'\].*cannot be saved"):
        jcs.save(path, {"a": value})
    assert not os.listdir(path.parent)


def test_misuse(path):
    with pytest.raises(TypeError, match="outside jit"):
        jax.eval_shape(lambda x: jcs.save(path, x), 1.0)
    with pytest.raises(TypeError, match="path first"):
        jcs.save({"a": 1}, path)
    with pytest.raises(OSError, match="not a regular file"):
        jcs.save(path.parent, 1)
    with pytest.raises(FileNotFoundError, match="folder"):
        jcs.save(path / "inner", 1)


def test_links_and_permissions_survive(path, tmp_path):
    jcs.save(path, 1)
    path.chmod(0o600)
    (tmp_path / "link").symlink_to(path)
    jcs.save(tmp_path / "link", 2)
    assert (jcs.load(path), path.stat().st_mode & 0o777) == (2, 0o600)


@pytest.mark.parametrize("mode", [0o444, 0o400])
def test_a_read_only_file_is_not_replaced_even_through_a_link(path, tmp_path, mode):
    jcs.save(path, "keep")
    path.chmod(mode)
    (tmp_path / "link").symlink_to(path)
    for name in path, tmp_path / "link":
        with pytest.raises(PermissionError, match="read-only"):
            jcs.save(name, "other")
    assert (jcs.load(path), sorted(os.listdir(tmp_path))) == ("keep", ["link", "saved"])


def test_a_cut_is_an_error_and_any_flipped_byte_an_error_or_harmless(path):
    tree = {"a": np.arange(3.0), "b": 7}
    jcs.save(path, tree)
    whole = path.read_bytes()
    for size in range(0, len(whole), 37):
        path.write_bytes(whole[:size])
        with pytest.raises(jcs.FileError, match="damaged"):
            jcs.load(path)
    for i in range(len(whole)):
        path.write_bytes(whole[:i] + bytes([whole[i] ^ 1 << i % 8]) + whole[i + 1 :])
        try:
            loaded = jcs.load(path)
        except jcs.FileError:
            continue
        assert_identical(loaded, tree)


def test_a_newer_format_is_refused(path):
    jcs.save(path, 1)
    edit_manifest(path, version=99)
    with pytest.raises(jcs.FileError, match=r"version 99.*Upgrade"):
        jcs.load(path)


def test_a_file_can_run_no_code_and_claim_no_memory(path, tmp_path):
    class Payload:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    def npy(dtype, shape, body):
        stream = io.BytesIO()
        header = {"descr": dtype, "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(stream, header)
        return stream.getvalue() + body

    for content in (
        npy("|O", (64,), pickle.dumps(Payload()).ljust(512)),
        npy("<f8", (10**12,), b""),
    ):
        jcs.save(path, np.zeros(1))
        rewrite(path, "0.npy", lambda _, content=content: content)
        with pytest.raises(jcs.FileError, match="damaged"):
            jcs.load(path)
    for name in ("this.s", "Network"):  # a module to import, and a class outside the library
        edit_manifest(path, tree={"kind": "module", "class": name, "fields": {}})
        with pytest.raises(jcs.FileError, match="this version lacks"):
            jcs.load(path)
    assert "this" not in sys.modules and not (tmp_path / "ran").exists()


def test_a_full_disk_leaves_the_earlier_file(path, monkeypatch):
    def full(file, *_, **__):
        file.write(b"half")
        raise OSError(errno.ENOSPC, "No space left on device")

    jcs.save(path, "earlier")
    monkeypatch.setattr(np.lib.format, "write_array", full)
    with pytest.raises(OSError, match="No space"):
        jcs.save(path, np.zeros(3))
    assert (jcs.load(path), os.listdir(path.parent)) == ("earlier", ["saved"])


# For each size read, a forked child saves, and is killed once its file has reached that size.
KILLER = """
import os, resource, signal, sys, numpy as np, jcs
for size in map(int, sys.stdin):
    if not os.fork():
        signal.signal(signal.SIGXFSZ, lambda *_: os.kill(os.getpid(), signal.SIGKILL))
        resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))
        jcs.save(sys.argv[1], [np.ones(2**15)] * 4)
        os._exit(0)
    print(os.waitstatus_to_exitcode(os.wait()[1]), flush=True)
"""


def test_ten_kills_in_mid_save_lose_nothing(path):
    jcs.save(path, np.arange(5))
    sizes = np.linspace(10, 2**20 + 900, 10).astype(int).tolist()
    command, pipe = [sys.executable, "-c", KILLER, path], subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True) as killer:
        for size in sizes:
            print(size, file=killer.stdin, flush=True)
            assert int(killer.stdout.readline()) == -signal.SIGKILL
            assert jcs.load(path).tolist() == [0, 1, 2, 3, 4]
    assert sorted(draft.stat().st_size for draft in path.parent.glob(".*.part")) == sizes

"""The floors of the package, and what importing it may do."""

import ast
import re
import subprocess
import sys
from pathlib import Path

import jcs

SOURCE = Path(jcs.__file__).parent / "_src"
FLOORS = [
    {
        "tag_lists",
        "checks",
        "columns",
        "precision",
        "status",
        "linalg",
        "sharding",
        "sparse",
        "kernels",
    },
    {"transforms"},
    {"operators"},
    {"planning"},
    {"recovery", "solvers", "generate"},
    {"models", "theory", "metrics", "conformance"},
    {"io"},
    {"sweep", "cli", "interrupts", "estimators"},
]
FLOOR = {part: height for height, parts in enumerate(FLOORS) for part in parts}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_no_floor_imports_from_above_or_from_private_parts_of_other_libraries():
    for path in set(SOURCE.rglob("*.py")) - {SOURCE / "__init__.py"}:
        floor = FLOOR[path.relative_to(SOURCE).parts[0].removesuffix(".py")]
        for name in imports(path):
            package, *parts = name.split(".")
            if package == "jcs":
                assert parts[:1] == ["_src"] and FLOOR[parts[1]] <= floor, f"{path}: {name}"
            else:
                assert not any(part.startswith("_") for part in parts), f"{path}: {name}"


def test_importing_changes_no_setting_starts_no_back_end_and_needs_no_scikit_learn():
    script = """
import sys
import jax
before = dict(jax.config.values)
import jcs
assert {name: jax.config.values[name] for name in before} == before
jax.config.update("jax_num_cpu_devices", 3)  # refused once a back end has started
assert "sklearn" not in sys.modules
sys.modules["sklearn"] = None  # as if it were not installed
try:
    import jcs.sklearn
except ImportError as error:
    print(error)
"""
    done = subprocess.run([sys.executable, "-c", script], check=True, stdout=subprocess.PIPE)
    assert b"pip install --upgrade scikit-learn" in done.stdout


def mentions(pattern, paths):
    found = {path: re.findall(pattern, path.read_text(encoding="utf-8")) for path in paths}
    return {path.relative_to(SOURCE).as_posix(): names for path, names in found.items() if names}


def test_only_the_estimators_import_scikit_learn():
    users = mentions(r"(?:from|import) sklearn", SOURCE.rglob("*.py"))
    assert {path.split("/")[0] for path in users} == {"estimators"}


def test_only_the_kernel_layer_asks_where_it_runs():
    asking = (
        r"default_backend|platform_dependent|local_devices|jax\.devices|\.platform\b|device_kind"
        r"|\b(?:by_target|candidates|current|forced|standard)\(|\bTarget\b|is_(?:one_)?cpu"
        r"|optimization_barrier|\bffi\b|pallas|JCS_PORTABLE|JCS_CUDA"
    )
    askers = mentions(asking, SOURCE.rglob("*.py"))
    assert "kernels/runtime/target.py" in askers
    assert {path: names for path, names in askers.items() if not path.startswith("kernels/")} == {}


def test_no_function_keeps_a_program_for_every_shape():
    assert mentions(r"(?m)^@.*(?:jax\.jit|filter_jit)", SOURCE.rglob("*.py")) == {}
    assert len(mentions(r"(?m)^@jit$", SOURCE.rglob("*.py"))) > 10


def test_one_file_reaches_down_to_primitives():
    assert set(mentions(r"jax\.(?:core|extend|interpreters)", SOURCE.rglob("*.py"))) == {
        "kernels/runtime/op.py"
    }


def test_no_loop_outside_the_kernel_layer_has_a_block_size_of_its_own():
    positions = {"map_rows": 2, "map_dense_rows": 2, "fold_rows": 3, "sum_rows": 3, "with_block": 0}
    sizes = [
        (path, node.args[positions[node.func.id]])
        for path in SOURCE.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Call) and getattr(node.func, "id", None) in positions
    ]
    assert len(sizes) > 10
    for path, size in sizes:
        is_fixed = isinstance(size, ast.Constant) or re.match(
            r"[A-Z_]+\b|2 \*\*", ast.unparse(size)
        )
        assert "kernels" in path.parts or not is_fixed, f"{path}:{size.lineno}"

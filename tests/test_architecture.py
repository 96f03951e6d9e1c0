"""The floors of the package, and what importing it may do."""

import ast
import subprocess
import sys
from pathlib import Path

import jcs

SOURCE = Path(jcs.__file__).parent / "_src"
FLOORS = [
    {"checks", "status", "linalg", "sharding", "sparse", "kernels"},
    {"transforms"},
    {"operators"},
    {"recovery", "solvers", "generate"},
    {"models", "theory", "metrics"},
    {"io"},
    {"sweep", "cli"},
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


def test_importing_changes_no_setting_and_starts_no_back_end():
    script = """
import jax
before = dict(jax.config.values)
import jcs
assert {name: jax.config.values[name] for name in before} == before
jax.config.update("jax_num_cpu_devices", 3)  # refused once a back end has started
"""
    subprocess.run([sys.executable, "-c", script], check=True)

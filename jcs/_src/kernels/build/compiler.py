"""Compiles the kernel: in place when run as a script, and into the wheel as hatchling's hook.

The build loads this file by its path, where neither jcs nor jax is installed.
"""

import hashlib
import importlib.util
import os
import re
import shlex
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path
from typing import Any

HERE = Path(__file__).resolve().parent
LIBRARY = HERE / "libjcs.so"
FLAGS = "-std=c++17 -O2 -DNDEBUG -shared -fPIC -pthread -fvisibility=hidden -Wno-psabi"


def headers() -> Path:
    """The folder of XLA's headers in the installed jaxlib."""
    spec = importlib.util.find_spec("jaxlib")
    if spec is None or spec.origin is None:
        raise FileNotFoundError("jaxlib is not installed")
    return Path(spec.origin).parent / "include"


def ffi_version() -> str:
    """The version of the installed jaxlib's foreign function interface."""
    text = (headers() / "xla/ffi/api/c_api.h").read_text(encoding="utf-8")
    return ".".join(re.findall(r"#define XLA_FFI_API_M(?:AJ|IN)OR (\d+)", text))


def source_digest() -> str:
    """Tells a library that was built from these sources from one that is left over."""
    sources = sorted([*HERE.glob("*.cc"), *HERE.parent.rglob("*.h")])
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:16]


def compile_kernel(target: Path) -> str | None:
    """Builds the library with `$CXX` and `$CXXFLAGS`. Returns the reason if that fails."""
    try:
        # A running process may have the old file mapped, so it is replaced and never rewritten.
        with tempfile.TemporaryDirectory(dir=target.parent) as folder:
            built = Path(folder) / target.name
            command = [
                *shlex.split(os.environ.get("CXX") or "c++"),
                *FLAGS.split(),
                *shlex.split(os.environ.get("CXXFLAGS", "")),
                f'-DJCS_BUILT_FOR="{ffi_version()} {source_digest()}"',
                *("-I", HERE.parent, "-isystem", headers(), HERE / "exports.cc", "-o", built),
            ]
            subprocess.run(command, check=True, capture_output=True, errors="replace")
            built.replace(target)
    except subprocess.CalledProcessError as error:
        return f"{error.cmd[0]} failed.\n{error.stderr}"
    except OSError as error:
        return str(error)
    return None


def get_build_hook() -> type:
    """What hatchling calls to find the hook. Running jcs does not need hatchling."""
    interface = importlib.import_module("hatchling.builders.hooks.plugin.interface")

    class KernelHook(interface.BuildHookInterface):
        def initialize(self, version: str, build_data: dict[str, Any]) -> None:
            self.folder = tempfile.TemporaryDirectory()
            target = LIBRARY if version == "editable" else Path(self.folder.name) / LIBRARY.name
            if failure := compile_kernel(target):
                self.app.display_warning(f"jcs will run without its native kernel: {failure}")
            elif version != "editable":
                inside = LIBRARY.relative_to(Path(self.root).resolve())
                build_data["force_include"][str(target)] = inside.as_posix()
                # ctypes loads the library, so it is tied to a platform but to no one Python.
                platform = re.sub(r"[-.]", "_", sysconfig.get_platform())
                build_data.update(pure_python=False, tag=f"py3-none-{platform}")

        def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
            self.folder.cleanup()

    return KernelHook


if __name__ == "__main__":
    sys.exit(compile_kernel(LIBRARY))

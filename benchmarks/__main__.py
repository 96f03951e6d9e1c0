"""Runs the benchmarks, each in a fresh process, and writes JSON and the tables of the manual."""

import argparse
import dataclasses
import importlib
import json
import os
import pkgutil
import subprocess
import sys
from pathlib import Path

from benchmarks import harness, report

HERE = Path(__file__).parent
RESULTS = HERE / "results.json"
PAGE = HERE.parent / "docs" / "benchmarks.md"
# The first three would slow the peers; the last would hide our compile time.
UNSET = (
    "OPENBLAS_CORETYPE",
    "OPENBLAS_L2_SIZE",
    "OPENBLAS_NUM_THREADS",
    "JAX_COMPILATION_CACHE_DIR",
)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help="run only benchmarks whose names start so")
    parser.add_argument("--quick", action="store_true", help="small sizes; writes nothing")
    parser.add_argument("--dry", action="store_true", help="full sizes; writes nothing")
    parser.add_argument("--child", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.child:
        return run_here(args.child, args.quick)

    for module in pkgutil.iter_modules([str(HERE)]):
        importlib.import_module(f"benchmarks.{module.name}")
    names = [name for name in harness.BENCHMARKS if name.startswith(tuple(args.names or [""]))]
    if not names:
        parser.error(f"no such benchmark; choose from {', '.join(harness.BENCHMARKS)}")
    failed = []
    for name in names:
        result = run_apart(name, args.quick)
        if result is None:
            failed.append(name)
            continue
        print(f"{name}\n{report.tables([result]).partition(chr(10))[2].strip()}\n", flush=True)
        if not (args.quick or args.dry):
            record(name, result)
    if failed:
        sys.exit(f"failed: {', '.join(failed)}")


def run_here(name: str, quick: bool) -> None:
    importlib.import_module(f"benchmarks.{name.partition('.')[0]}")
    made = harness.BENCHMARKS[name](quick)
    is_race = isinstance(made, harness.Race)
    result = harness.run(made, quick) if is_race else dataclasses.asdict(made)
    print("\nresult:", json.dumps(result, default=float))


def run_apart(name: str, quick: bool) -> report.Row | None:
    command = [sys.executable, "-m", "benchmarks", "--child", name] + ["--quick"] * quick
    env = {key: value for key, value in os.environ.items() if key not in UNSET}
    child = subprocess.run(command, env=env, cwd=HERE.parent, stdout=subprocess.PIPE, text=True)
    if child.returncode:
        return None
    return json.loads(child.stdout.rpartition("\nresult:")[2].splitlines()[0])


def record(name: str, result: report.Row) -> None:
    """Adds one result to those kept, which are dropped if they came from another machine."""
    machine = report.hardware()
    kept = json.loads(RESULTS.read_text()) if RESULTS.exists() else {}
    results = (kept["results"] if kept.get("machine") == machine else {}) | {name: result}
    results = {name: results[name] for name in harness.BENCHMARKS if name in results}
    text = json.dumps({"machine": machine, "results": results}, indent=1, ensure_ascii=False)
    RESULTS.write_text(text + "\n")
    report.rewrite(PAGE, machine, list(results.values()))


if __name__ == "__main__":
    main()

"""Reruns the papers' experiments, and saves the pictures with their numbers as JSON."""

import argparse
import importlib
import os
import time
from pathlib import Path

import jax

from paper_figs import SCRIPTS, files

ROOT = Path(__file__).resolve().parent.parent
PUBLISHED = ROOT / "docs" / "figures"
SCRATCH = ROOT / "build" / "figures"


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m paper_figs", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(SCRIPTS)}; by default all")
    parser.add_argument("--quick", action="store_true", help="small sizes, to see that all runs")
    parser.add_argument("--redraw", action="store_true", help="draw from the numbers in DIR")
    parser.add_argument(
        "--out", type=Path, metavar="DIR", help="docs/figures, or build/figures with --quick"
    )
    args = parser.parse_args(argv)
    names, folder = args.names or SCRIPTS, args.out or (SCRATCH if args.quick else PUBLISHED)
    for name in names:
        if name not in SCRIPTS:
            parser.error(f"there is no script {name!r}; choose from {', '.join(SCRIPTS)}")
        if args.redraw and not (folder / f"{name}.json").is_file():
            parser.error(f"{folder} has no {name}.json; run without --redraw first")
    if args.quick and folder.resolve() == PUBLISHED:
        parser.error("--quick would overwrite the manual's figures; choose another --out")

    if args.quick:
        compile_quickly()
    folder.mkdir(parents=True, exist_ok=True)
    for name in names:
        start = time.process_time()
        script, path = importlib.import_module(f"paper_figs.{name}"), folder / f"{name}.json"
        if not args.redraw:
            files.write_numbers(path, script.compute(args.quick))
        for title, picture in script.draw(files.read_numbers(path)).items():
            files.write_picture(folder / f"{title}.png", picture)
        print(f"{name}: {time.process_time() - start:.0f} CPU seconds, in {folder}", flush=True)


def compile_quickly() -> None:
    """At tiny sizes nearly all of the time is compilation, so skip the optimisations."""
    flags = ["--xla_backend_optimization_level=0"]
    if jax.__version_info__ < (0, 11):
        flags.append("--xla_cpu_use_fusion_emitters=false")
    os.environ.setdefault("XLA_FLAGS", " ".join(flags))


if __name__ == "__main__":
    main()

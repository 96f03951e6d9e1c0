"""The `jcs` command: compressed labels on a training and a test file, beside one-against-all."""

import argparse
import json
import math
import sys
from collections.abc import Callable, Sequence
from importlib import metadata
from typing import Any, NoReturn

from jcs._src.cli.experiment import CODES, DECODERS, RANKS, Settings, run
from jcs._src.cli.task import generated_task, read_task
from jcs._src.kernels.build import describe_devices
from jcs._src.status import SolveError


def main(argv: Sequence[str] | None = None) -> int:
    parser = _parser()
    args = parser.parse_args(argv)
    if args.version:
        print(f"jcs {_version()}\n{describe_devices()}")
        return 0
    if args.train and not args.test:
        parser.error("give both TRAIN and TEST, or neither")
    try:
        if args.train:
            task = read_task(args.train, args.test, args.labels, normalize=not args.raw)
        else:
            task = generated_task(args.seed)
        report = run(task, Settings(args.m, args.k, args.l2, args.code, args.decoder, args.seed))
    except OSError as error:
        return _fail(f"{error.filename}: {error.strerror}")
    except (ValueError, SolveError) as error:
        return _fail(str(error))
    except MemoryError:
        return _fail("out of memory. Try a smaller --m.")
    print(json.dumps(report, indent=2) if args.json else _table(report))
    return 0


def _fail(message: str) -> int:
    print(f"jcs: error: {' '.join(message.split())}", file=sys.stderr)
    return 1


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        _fail(f"{message} (see jcs --help)")
        sys.exit(2)


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="jcs",
        allow_abbrev=False,
        description="Compresses the labels, fits ridge regressions, decodes, and compares with "
        "one-against-all. Reads ARFF, svmlight and XC files; with none, it generates data.",
    )
    add = parser.add_argument
    add("train", nargs="?", metavar="TRAIN", help="the training file")
    add("test", nargs="?", metavar="TEST", help="the test file")
    add("--m", type=_number(int, 1), help="regressors (default: half the labels, at most 400)")
    add("--k", type=_number(int, 1), default=10, help="labels to decode a row (default: 10)")
    add("--l2", type=_number(float, 0), default=1.0, help="the ridge penalty (default: 1)")
    add("--code", choices=CODES, help="default: hadamard_rows, or expander for ssmp")
    add("--decoder", choices=DECODERS, help="default: omp, or projection for principal")
    add("--seed", type=_number(int, 0, 2**31), default=0, help="for the code (default: 0)")
    add("--labels", type=_labels, help="for ARFF: the label XML, or a count (-n for the last n)")
    add("--raw", action="store_true", help="do not scale each row of features to unit norm")
    add("--json", action="store_true", help="print JSON instead of a table")
    add("--version", action="store_true", help="show the version, and the path for each device")
    return parser


def _version() -> str:
    try:
        return metadata.version("jcs-jax")
    except metadata.PackageNotFoundError:
        return "(not installed)"


def _number(kind: type, low: int, high: float = math.inf) -> Callable[[str], Any]:
    def parse(text: str) -> Any:
        if not low <= kind(text) < high:
            limit = "" if high == math.inf else f" and below {high}"
            raise argparse.ArgumentTypeError(f"must be at least {low}{limit}, but is {text}")
        return kind(text)

    parse.__name__ = kind.__name__  # argparse names it when the text is no number
    return parse


def _labels(text: str) -> int | str:
    return int(text) if text.removeprefix("-").isdigit() else text


def _table(report: dict[str, Any]) -> str:
    data, settings = report["data"], report["settings"]
    lines = [
        "{source}: {train_rows} training and {test_rows} test rows, {features} features, "
        "{labels} labels".format(**data),
        "code {code}, m={m}, decoder {decoder}, k={k}, l2={l2:g}, seed {seed}".format(**settings),
        "",
        f"{'':16}"
        + "".join(f"{f'P@{rank}':>7}" for rank in RANKS)
        + f"{'model MB':>10}{'fit s':>8}{'predict s':>11}",
    ]
    for name in ("compressed", "one_against_all"):
        if result := report[name]:
            lines.append(
                f"{name.replace('_', '-'):16}"
                + "".join(f"{value:7.3f}" for value in result["precision"].values())
                + f"{result['model_bytes'] / 1e6:10.2f}{result['fit_seconds']:8.2f}"
                + f"{result['predict_seconds']:11.2f}"
            )
    return "\n".join([*lines, "", *report["notes"]])

"""Writing results as the tables of the manual."""

import os
import platform
import re
from importlib.metadata import version
from pathlib import Path
from typing import Any

Row = dict[str, Any]
MARKER = "<!-- Everything below is written by `python -m benchmarks`. -->"


def hardware() -> str:
    from jcs._src.kernels.build import describe

    names = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    return (
        f"{os.cpu_count()} cores of {names[0] if names else platform.machine()}, no accelerator; "
        f"Python {platform.python_version()}, JAX {version('jax')}; {describe()}"
    )


def tables(results: list[Row]) -> str:
    """The races as one Markdown table, then each study under its title."""
    races = [_race_row(result) for result in results if "speed_up" in result]
    sections = [f"## Speed\n\n{_table(races)}"] if races else []
    sections += [
        f"## {study['title']}\n\n{study['method']}\n\n{_table(study['rows'])}"
        for study in results
        if "rows" in study
    ]
    return "\n\n".join(sections)


def rewrite(page: Path, machine: str, results: list[Row]) -> None:
    introduction = page.read_text().partition(MARKER)[0]
    page.write_text(f"{introduction}{MARKER}\n\nMeasured on {machine}.\n\n{tables(results)}\n")


def _race_row(race: Row) -> Row:
    target = race["target"]
    verdict = target and f"{target:.2g}" + " **missed**" * (race["speed_up"] < target)
    return {
        "Job": race["job"],
        "Peer": race["peer"],
        "jcs, ms": race["seconds"] * 1000,
        "Peer, ms": race["peer_seconds"] * 1000,
        "Speed-up": f"**{_cell(race['speed_up'])}**",
        "Target": verdict,
        "Compile, s": f"{race['compile_seconds']:.1f}",
        "MB, jcs / peer": f"{race['memory_mb']:.0f} / {race['peer_memory_mb']:.0f}",
        "Answers": race["agreement"],
    }


def _table(rows: list[Row]) -> str:
    header = list(dict.fromkeys(name for row in rows for name in row))
    body = [[_cell(row.get(name)) for name in header] for row in rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in [header, ["---"] * len(header), *body])


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
    return "" if value is None else str(value)

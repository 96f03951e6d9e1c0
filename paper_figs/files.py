"""Numbers as JSON, and pictures as small PNG files."""

import io
import json
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

Numbers = dict[str, Any]


def write_numbers(path: Path, numbers: Numbers) -> None:
    path.write_text(_to_json(numbers, "") + "\n", encoding="utf-8")


def read_numbers(path: Path) -> Numbers:
    return json.loads(path.read_text(encoding="utf-8"))


def write_picture(path: Path, picture: Figure) -> None:
    """Saves with a palette, to keep the repository small."""
    buffer = io.BytesIO()
    picture.savefig(buffer, dpi=130)
    image = Image.open(buffer).convert("RGB")
    image.quantize(256, Image.Quantize.MEDIANCUT).save(path, optimize=True)


def _to_json(value: Any, indent: str) -> str:
    """One array a line, to four significant digits. A NaN is a failed experiment, and raises."""
    if isinstance(value, dict):
        inner = indent + " "
        lines = (f"{inner}{_to_json(k, '')}: {_to_json(v, inner)}" for k, v in value.items())
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    array = np.asarray(value)
    if array.dtype.kind == "f":
        array = np.char.mod("%.4g", array).astype(float)
    return json.dumps(array.tolist(), allow_nan=False, ensure_ascii=False, separators=(",", ":"))

"""What the generators share. Each prints JSON lines: a model, an input, and the right output."""

import json
import re
from pathlib import Path
from typing import Any

import numpy as np
import onnx

Array = np.ndarray[Any, Any]


def allowed_operators() -> list[str]:
    """The operators that the manual lists, which is how that list is tested too."""
    page = (Path(__file__).parents[2] / "docs" / "models.md").read_text()
    return re.findall(r"\w+", page.split("## Operators")[1].split("\n\n")[1])


def emit(name: str, model: onnx.ModelProto, given: Array, expected: Array) -> None:
    """Prints one case. Numbers are float32 bit patterns, since JSON has no NaN."""

    def bits(values: Array) -> list[int]:
        with np.errstate(over="ignore"):
            return [int(bits) for bits in np.asarray(values).astype(np.float32).ravel().view(np.uint32)]

    case = {
        "name": name,
        "operators": sorted({node.op_type for node in model.graph.node}),
        "opset": next(entry.version for entry in model.opset_import if entry.domain == ""),
        "model": model.SerializeToString().hex(),
        "input": bits(given),
        "expected": bits(expected),
    }
    print(json.dumps(case))

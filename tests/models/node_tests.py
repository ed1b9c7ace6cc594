"""The `onnx` package's own tests of the allowed operators, as models with one input and one output."""

import importlib
import pkgutil
from typing import Any

import numpy as np
import onnx
from case import allowed_operators, emit
from onnx import helper, numpy_helper
from onnx.backend.test.case import node


def node_tests(allowed: set[str]) -> list[Any]:
    """Importing a module registers its tests. Those of other operators are slow, and are left out."""
    wanted = {name.lower() for name in allowed} | {"batchnorm"}
    for module in pkgutil.iter_modules(node.__path__):
        if module.name.replace("_", "") in wanted:
            importlib.import_module(f"{node.__name__}.{module.name}")
    return [test for test in node._NodeTestCases if all(step.op_type in allowed for step in test.model.graph.node)]


def as_array(value: Any) -> Any:
    """A test's value, where it is a tensor."""
    if isinstance(value, onnx.TensorProto):
        return numpy_helper.to_array(value)
    return np.asarray(value) if isinstance(value, np.ndarray | np.generic) else None


def main() -> None:
    """The first float32 input stays the input, and the others become constants."""
    for test in node_tests(set(allowed_operators())):
        inputs, outputs = ([as_array(value) for value in values] for values in test.data_sets[0])
        if any(value is None or value.dtype == object for value in inputs + outputs):
            continue  # Sequences, optionals and strings cannot be written as a case.
        named = dict(zip((entry.name for entry in test.model.graph.input), inputs, strict=True))
        live = next((name for name, value in named.items() if value.dtype == np.float32), "unused")
        given = named.pop(live, np.zeros(1, np.float32))
        for output, expected in zip(test.model.graph.output, outputs, strict=True):
            graph = helper.make_graph(
                test.model.graph.node,
                test.name,
                [helper.make_tensor_value_info(live, onnx.TensorProto.FLOAT, given.shape)],
                [output],
                [numpy_helper.from_array(value, name) for name, value in named.items()],
            )
            model = helper.make_model(graph, opset_imports=test.model.opset_import)
            emit(f"{test.name}/{output.name}", model, given, expected)


if __name__ == "__main__":
    main()

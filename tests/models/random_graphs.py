"""Random graphs with ONNX Runtime's answers: random_graphs.py SEED GRAPHS_FOR_EACH_OPSET

A graph grows by proposing nodes at random, and keeping those that ONNX Runtime runs.
"""

import random
import sys
from typing import Any

import numpy as np
import onnx
import onnxruntime
from case import Array, allowed_operators, emit
from onnx import TensorProto, helper, numpy_helper

FIRST_OPSET = 9
# Near 0, these would turn a difference in rounding into any difference at all.
STEEP = {"Div", "Log", "Pow", "Reciprocal", "Sqrt"}
OPTIONS = onnxruntime.SessionOptions()
OPTIONS.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
OPTIONS.intra_op_num_threads = 1
OPTIONS.log_severity_level = 4


class Graph:
    """A growing graph, with the value of everything in it."""

    def __init__(self, opset: int) -> None:
        self.opset = opset
        self.values = {"x": numbers(shape(), np.float32)}
        self.results = ["x"]
        self.nodes: list[onnx.NodeProto] = []

    def constant(self, value: Any, kind: Any = np.int64) -> str:
        """Adds weights, or a list of integers."""
        name = f"c{len(self.values)}"
        self.values[name] = np.asarray(value, kind)
        return name

    def partner(self, x: Array) -> str:
        """An earlier result of the same type, or weights that broadcast with `x`."""
        if random.random() < 0.5:
            return random.choice([name for name in self.results if self.values[name].dtype == x.dtype])
        sizes = [random.choice([size, 1]) for size in x.shape[random.randint(0, x.ndim) :]]
        return self.constant(numbers(sizes, x.dtype), x.dtype)

    def propose(self, operator: str, first: str) -> onnx.NodeProto:
        """A node that is often, but not always, valid."""
        x = self.values[first]
        inputs, outputs = [first], [f"v{len(self.nodes)}"]
        attributes: dict[str, Any] = {}
        axis = random.randint(-x.ndim, x.ndim - 1) if x.ndim else 0
        axes = [one - random.choice([0, x.ndim]) for one in random.sample(range(x.ndim), random.randint(0, x.ndim))]

        def maybe(**choices: Any) -> None:
            attributes.update({name: value for name, value in choices.items() if random.random() < 0.6})

        def weights(*sizes: int) -> str:
            return self.constant(numbers(list(sizes), x.dtype), x.dtype)

        def moved(name: str, values: list[int], opset: int) -> None:
            if self.opset >= opset:
                inputs.append(self.constant(values))
            elif values:
                attributes[name] = values

        match operator:
            case "Add" | "Sub" | "Mul" | "Div" | "PRelu" | "CastLike":
                inputs.append(self.partner(x))
                random.shuffle(inputs)
            case "Pow":
                inputs.append(self.constant(random.choice([2, 3, -1, 0.5]), random.choice([x.dtype, np.int64])))
            case "Max" | "Min" | "Sum" | "Mean":
                inputs += [self.partner(x) for _ in range(random.randint(0, 2))]
            case "Elu" | "LeakyRelu" | "Selu" | "HardSigmoid":
                maybe(alpha=random.uniform(0.1, 2))
            case "Gelu":
                maybe(approximate="tanh")
            case "Cast":
                floats = [TensorProto.FLOAT, TensorProto.DOUBLE]
                attributes["to"] = random.choice(floats if x.dtype.kind == "f" else [*floats, TensorProto.INT32])
            case "Clip" if self.opset < 11:
                maybe(min=random.uniform(-2, 1), max=random.uniform(-1, 2))
            case "Clip":
                inputs += [random.choice(["", weights()]) for _ in range(random.randint(0, 2))]
            case "Softmax" | "LogSoftmax" | "Flatten":
                maybe(axis=axis)
            case "ReduceMean" | "ReduceSum":
                since = 18 if operator == "ReduceMean" else 13
                moved("axes", axes, since)
                maybe(keepdims=0, **({"noop_with_empty_axes": 1} if self.opset >= since else {}))
            case "Squeeze" if random.random() < 0.5 and 1 in x.shape:
                moved("axes", [x.shape.index(1)], 13)
            case "Unsqueeze":
                moved("axes", random.sample(range(-x.ndim - 1, x.ndim + 1), random.randint(1, 2)), 13)
            case "Reshape":
                inputs.append(self.constant(random.choice([[-1], [0, -1], [1, -1], [-1, 1, 2], x.shape[::-1]])))
            case "Transpose" if x.ndim:
                maybe(perm=random.sample(range(x.ndim), x.ndim))
            case "Concat":
                inputs.append(self.partner(x))
                attributes["axis"] = axis
            case "MatMul" if x.ndim:
                matrix = [x.shape[-1], random.randint(1, 20)]
                sizes = random.choice([matrix[:1], matrix, [random.randint(1, 3), *matrix]])
                inputs.append(random.choice([weights(*sizes), weights(*sizes), self.partner(x)]))
            case "Gemm" if x.ndim == 2:
                maybe(transA=1, transB=1, alpha=random.uniform(-2, 2), beta=random.choice([0.0, 0.5]))
                sizes = [x.shape[0 if "transA" in attributes else 1], random.randint(1, 20)]
                inputs += [weights(*(sizes[::-1] if "transB" in attributes else sizes)), weights(sizes[1])]
            case "LayerNormalization" if x.ndim:
                attributes.update(axis=axis, epsilon=0.1)
                inputs += [weights(*x.shape[axis:]) for _ in range(random.randint(1, 2))]
            case "BatchNormalization" if x.ndim > 1:
                variance = self.constant(np.abs(numbers([x.shape[1]], x.dtype)), x.dtype)
                inputs += [weights(x.shape[1]), weights(x.shape[1]), weights(x.shape[1]), variance]
            case "Gather":
                inputs.append(self.constant(random.choice([0, -1, [1, 0, 1], [[0], [-1]]])))
                attributes["axis"] = axis
            case "Slice":
                for name, low in [("starts", -5), ("ends", -6)]:
                    moved(name, [random.randint(low, 5)], 10)
                moved("axes", [axis], 10)
                inputs += [self.constant([random.choice([1, 2, -1, -2])])] if self.opset >= 10 else []
            case "Split":
                outputs.append(f"{outputs[0]}b")
                attributes.update(axis=axis, **({"num_outputs": 2} if self.opset >= 18 else {}))
            case "Expand":
                inputs.append(self.constant(shape()))
            case "ConstantOfShape":
                inputs = [self.constant(shape())]
                maybe(value=numpy_helper.from_array(numbers([1], x.dtype)))
            case "Constant":
                inputs = []
                tensor = numpy_helper.from_array(numbers(shape(), random.choice([np.int64, np.float64, np.float32])))
                forms = {"value": tensor, "value_ints": [7, -7, 2], "value_int": -3, "value_floats": [0.5, -1.5]}
                attributes.update([random.choice(list(forms.items()))])
        return helper.make_node(operator, inputs, outputs, **attributes)

    def grow(self, operator: str) -> None:
        """Adds one node, if ONNX Runtime runs it and its result is of a moderate size."""
        node = self.propose(operator, random.choice([*self.results, *self.results[-1:] * 4]))
        operands = [self.values[name] for name in node.input if name]
        if operator in STEEP and any((np.abs(operand) < 0.05).any() for operand in operands):
            return
        name = random.choice(node.output)
        try:
            result = run(self.model([*self.nodes, node], name), self.values["x"])
        except Exception:  # ONNX Runtime's errors share no narrower type.
            return
        if 0 < result.size <= 2000 and result.ndim <= 4 and not (np.abs(result) > 100).any():
            self.nodes.append(node)
            self.values[name] = result
            self.results.append(name)

    def model(self, nodes: list[onnx.NodeProto], output: str) -> onnx.ModelProto:
        """The model of these nodes."""
        used = sorted({name for node in nodes for name in node.input if name.startswith("c")})
        graph = helper.make_graph(
            nodes,
            "random",
            [helper.make_tensor_value_info("x", TensorProto.FLOAT, self.values["x"].shape)],
            [onnx.ValueInfoProto(name=output)],
            [numpy_helper.from_array(self.values[name], name) for name in used],
        )
        return helper.make_model(graph, opset_imports=[helper.make_opsetid("", self.opset)], ir_version=10)


def shape() -> list[int]:
    """A small shape."""
    return [random.randint(1, 4) for _ in range(random.choice([1, 2, 2, 2, 3, 3, 4]))]


def numbers(sizes: list[int], kind: Any) -> Array:
    """Numbers of either sign."""
    spread = 2 if np.dtype(kind).kind == "f" else 9
    return np.array([random.uniform(-spread, spread) for _ in range(int(np.prod(sizes)))]).astype(kind).reshape(sizes)


def run(model: onnx.ModelProto, x: Array) -> Array:
    """ONNX Runtime's answer."""
    return np.asarray(onnxruntime.InferenceSession(model.SerializeToString(), OPTIONS).run(None, {"x": x})[0])


def main() -> None:
    """Prints graphs for each opset that ONNX Runtime runs."""
    seed, count = map(int, sys.argv[1:])
    random.seed(seed)
    operators = allowed_operators()
    for opset in range(FIRST_OPSET, onnx.defs.onnx_opset_version() + 1):
        for number in range(count):
            graph = Graph(opset)
            for _ in range(random.randint(3, 14)):
                graph.grow(random.choice(operators))
            if graph.nodes:
                last = graph.results[-1]
                model = graph.model(graph.nodes, last)
                emit(f"graph {number} of opset {opset}", model, graph.values["x"], graph.values[last])


if __name__ == "__main__":
    main()

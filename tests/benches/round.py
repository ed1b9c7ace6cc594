"""The round of `round.rs`, in Python with ONNX Runtime and NumPy.

Written to be fast: one session for the whole autoencoder, one thread, scalar arithmetic in plain
Python, cached tables, and a ledger that reserves ahead. It skips work in the same two cases as the
host: a scorer whose signals are unchanged, and a policy whose risk is unchanged.

    python3 round.py FOLDER ROUNDS

Prints the nanoseconds per round, with a fresh channel sample each round and without, and the mean ε.
"""

import bisect
import json
import math
import os
import random
import struct
import sys
import time
from pathlib import Path

import numpy as np
import onnx
import onnxruntime

LEVELS = 64
TAILS = [0.5, 0.1, 0.01, 0.001]
GRADES = [(0.0, 0.0), (0.5, 0.65), (1.0, 1.0)]


def session(model: onnx.ModelProto) -> onnxruntime.InferenceSession:
    """A session that stays on the calling thread."""
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    return onnxruntime.InferenceSession(model.SerializeToString(), options)


def interpolate(x: float, points: list[tuple[float, float]]) -> float:
    """The line through the points, level beyond the last."""
    for (x0, y0), (x1, y1) in zip(points, points[1:], strict=False):
        if x < x1:
            return y0 + (y1 - y0) * (x - x0) / (x1 - x0)
    return points[-1][1]


class Terminal:
    """One field from 0 to 50, LightAE, three other scorers, the fusion, the actor and bounded Laplace."""

    def __init__(self, folder: Path) -> None:
        family = json.loads((folder / "family.json").read_text())
        self.features = family["features"]
        knots = zip(family["calibrations"][0], TAILS, strict=True)
        self.calibration = [(0.0, 0.0)] + [(knot, -math.log10(tail) / 6) for knot, tail in knots]
        blocks = [onnx.compose.add_prefix(onnx.load(folder / f"block-{i}-0.onnx"), f"{i}/") for i in range(4)]
        whole = blocks[0]
        for block in blocks[1:]:
            whole = onnx.compose.merge_models(whole, block, [(whole.graph.output[0].name, block.graph.input[0].name)])
        self.autoencoder, self.actor = session(whole), session(onnx.load(folder / "actor.onnx"))
        self.weights: list[float] = json.loads((folder / "weights.json").read_text())
        self.ledger = (folder / "python-ledger").open("wb")
        self.sample, self.risk = np.zeros((1, 3), np.float32), np.zeros((1, 1), np.float32)
        self.tables: dict[int, list[list[float]]] = {}
        self.random = random.SystemRandom()
        self.recent = [0] * 256
        self.channel, self.context, self.sensitivity, self.resource = 0.0, 1.0, 0.5, 0.0
        self.last_risk, self.step, self.reserved, self.seq = -1.0, 1, 0, 0

    def score_channel(self, sample: list[float]) -> None:
        """LightAE's risk."""
        scaled = []
        for index, (feature, x) in enumerate(zip(self.features, sample, strict=True)):
            z = ((math.log1p(x) if feature["log"] else x) - feature["mean"]) / feature["deviation"]
            z = max(z, feature["range"][0]) if feature["log"] else z
            self.sample[0, index] = min(max(z, feature["range"][0]), feature["range"][1])
            scaled.append(z)
        output = self.autoencoder.run(None, {"0/input": self.sample})[0][0].tolist()
        error = sum((a - b) ** 2 for a, b in zip(scaled, output, strict=True)) / len(scaled)
        threshold = self.calibration[-1][0]
        self.channel = interpolate(error, self.calibration) if error < threshold else 1 - 0.5 * threshold / error

    def decide(self) -> None:
        """The fusion, and the actor if the risk has changed."""
        risks = (self.channel, self.context, self.resource, self.sensitivity)
        risk = sum(weight * interpolate(x, GRADES) for weight, x in zip(self.weights, risks, strict=True))
        if risk != self.last_risk:
            self.last_risk = self.risk[0, 0] = risk
            self.step = min(int(self.actor.run(None, {"input": self.risk})[0].item() * 20), 100)

    def table(self) -> list[list[float]]:
        """Cumulative rows of bounded Laplace."""
        if self.step not in self.tables:
            distance = np.linspace(0, 1, LEVELS + 1)[None, :] - np.linspace(0, 1, LEVELS)[:, None]
            sums = np.diff(-np.sign(distance) * np.expm1(-self.step / 20 * np.abs(distance))).cumsum(axis=1)
            self.tables[self.step] = (sums / sums[:, -1:]).tolist()
        return self.tables[self.step]

    def round(self, sample: list[float] | None, reading: float) -> bytes:
        """One report."""
        if sample is not None:
            self.score_channel(sample)
        if self.seq % 64 == 0 and self.seq > 0:
            shares = np.bincount(self.recent[: self.seq]) / min(self.seq, 256)
            self.context = float(-(shares * np.log(np.maximum(shares, 1e-300))).sum() / math.log(16))
        if sample is not None or self.seq % 64 == 0:
            self.decide()
        if self.reserved < self.step:
            self.reserved = 4096 * 100
            os.pwrite(self.ledger.fileno(), struct.pack("<Q", self.seq), 0)
            os.fsync(self.ledger.fileno())
        self.reserved -= self.step
        level = min(int(min(max(reading / 50, 0.0), 1.0) * (LEVELS - 1) + self.random.random()), LEVELS - 1)
        output = bisect.bisect(self.table()[level], self.random.random())
        self.recent[self.seq % 256] = output // 4
        self.seq += 1
        return struct.pack("<BIIBBBB", 1, self.seq, int(time.time()), 0, 0, self.step, output)


def main(folder: Path, rounds: int) -> None:
    """Times both kinds of round."""
    terminal = Terminal(folder)
    trace: list[list[float]] = json.loads((folder / "trace.json").read_text())
    results = []
    for fresh in (True, True, False):
        steps, started = 0, time.perf_counter_ns()
        for index in range(rounds):
            steps += terminal.round(trace[index % len(trace)] if fresh else None, index % 50)[11]
        results.append(((time.perf_counter_ns() - started) / rounds, steps / rounds / 20))
    print(json.dumps([results[1][0], results[2][0], results[1][1]]))


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]))

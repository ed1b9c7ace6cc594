"""scikit-learn's detectors, for comparison with LightAE.

Reads {"train": rows, "test": rows, "seeds": n} from standard input. Prints, for each detector, its
verdicts on the test rows for each seed. Thresholds are the 99.9th percentile of the training scores.
"""

import json
import sys
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.ensemble import IsolationForest
from sklearn.preprocessing import StandardScaler
from sklearn.svm import OneClassSVM

# The SVM's training is quadratic in the rows.
MAX_ROWS = 20_000


def verdicts(model: Any, train: NDArray[np.float64], test: NDArray[np.float64], seed: int) -> list[bool]:
    """Whether each test row scores as more unusual than 99.9% of the training rows."""
    sample = np.random.default_rng(seed).permutation(train)[:MAX_ROWS]
    model.fit(sample)
    threshold = np.quantile(model.score_samples(sample), 0.001)
    return [bool(score < threshold) for score in model.score_samples(test)]


def main() -> None:
    """Runs both detectors."""
    job = json.load(sys.stdin)
    scaler = StandardScaler().fit(job["train"])
    train, test = scaler.transform(job["train"]), scaler.transform(job["test"])
    seeds = range(job["seeds"])
    results = {
        "isolation forest": [verdicts(IsolationForest(random_state=s), train, test, s) for s in seeds],
        "one-class SVM": [verdicts(OneClassSVM(nu=0.01), train, test, s) for s in seeds],
    }
    json.dump(results, sys.stdout)


if __name__ == "__main__":
    main()

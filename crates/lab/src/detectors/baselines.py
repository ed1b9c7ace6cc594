"""Other packages' detectors, for comparison with LightAE.

Reads {"train": rows, "test": rows, "seeds": n} from standard input. Prints, for each detector that is
installed, its verdicts on the test rows for each seed. Thresholds are the 99.9th percentile of the training
scores, except for LSTM-NDT, whose method is to find its own.
"""

import contextlib
import functools
import importlib
import importlib.util
import json
import runpy
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.ensemble import IsolationForest
from sklearn.preprocessing import StandardScaler
from sklearn.svm import OneClassSVM

Rows = NDArray[np.float64]
# Gives each row a score, which is higher the more unusual the row is.
Scorer = Callable[[Rows], Rows]

# The SVM's training is quadratic in the rows, and the networks' is slow.
MAX_ROWS = 20_000
# The rows that a sequence model sees at once.
WINDOW = 8
EPOCHS = 5


def classical(model: Any, train: Rows, seed: int) -> tuple[Scorer, Rows]:
    """One of scikit-learn's, and the rows that it was fitted to."""
    sample = np.random.default_rng(seed).permutation(train)[:MAX_ROWS]
    model.fit(sample)
    return lambda rows: -model.score_samples(rows), sample


def tsb_ad(name: str, dataset: str, train: Rows, **settings: int) -> tuple[Scorer, Rows]:
    """One of TSB-AD's. By itself it would scale the test rows by their own spread, and hide the anomalies."""
    vars(np).setdefault("Inf", np.inf)  # It uses this name, which NumPy 2 dropped.
    module = importlib.import_module(f"TSB_AD.models.{name}")
    setattr(module, dataset, functools.partial(getattr(module, dataset), normalize=False))
    model = getattr(module, name)(feats=train.shape[1], epochs=EPOCHS, **settings)
    model.fit(train[-MAX_ROWS:])
    return model.decision_function, train[-MAX_ROWS:]


def windows(rows: Rows, length: int) -> Any:
    """For each row, the `length` rows that end with it."""
    padded = np.pad(rows, ((length - 1, 0), (0, 0)), mode="edge").astype(np.float32)
    return np.lib.stride_tricks.sliding_window_view(padded, length, axis=0).transpose(0, 2, 1).copy()


def itransformer(train: Rows) -> tuple[Scorer, Rows]:
    """PyPOTS's iTransformer. A row's score is the error with which it is filled in from the rows before."""
    from pypots.imputation import iTransformer

    sizes = {"n_layers": 2, "d_model": 32, "n_heads": 4, "d_k": 8, "d_v": 8, "d_ffn": 64}
    model = iTransformer(n_steps=WINDOW, n_features=train.shape[1], batch_size=128, epochs=EPOCHS, **sizes)
    model.fit({"X": windows(train[-MAX_ROWS:], WINDOW)})

    def score(rows: Rows) -> Rows:
        hidden = windows(rows, WINDOW)
        hidden[:, -1] = np.nan
        return np.asarray(((model.impute({"X": hidden})[:, -1] - rows) ** 2).mean(axis=1))

    return score, train[-MAX_ROWS:]


def modern_tcn(train: Rows) -> tuple[Scorer, Rows]:
    """PyPOTS's ModernTCN. A row's score is the error with which it is forecast."""
    from pypots.forecasting import ModernTCN

    features = train.shape[1]
    sizes = {"patch_size": 2, "patch_stride": 2, "downsampling_ratio": 2, "ffn_ratio": 1, "use_multi_scale": False}
    stages = {"num_blocks": [1], "large_size": [5], "small_size": [3], "dims": [32]}
    model = ModernTCN(WINDOW, features, 1, features, batch_size=128, epochs=EPOCHS, **sizes, **stages)
    seen = windows(train[-MAX_ROWS:], WINDOW + 1)
    model.fit({"X": seen[:, :-1], "X_pred": seen[:, -1:]})

    def score(rows: Rows) -> Rows:
        forecast = model.forecast({"X": windows(rows, WINDOW + 1)[:, :-1]})
        return np.asarray(((forecast[:, 0] - rows) ** 2).mean(axis=1))

    return score, train[-MAX_ROWS:]


def dynamic_threshold(errors: Rows) -> list[bool]:
    """Orion's nonparametric dynamic thresholding. Its file is run alone, since the package imports TensorFlow."""
    package = importlib.util.find_spec("orion")
    if package is None or package.origin is None:
        raise ImportError("No module named 'orion'")
    find = runpy.run_path(str(Path(package.origin).parent / "primitives" / "timeseries_anomalies.py"))["find_anomalies"]
    verdicts = np.zeros(len(errors), bool)
    # Labels are of single rows, so what is found is not widened.
    for start, end, _ in find(errors, np.arange(len(errors)), anomaly_padding=0):
        verdicts[int(start) : int(end) + 1] = True
    return [bool(verdict) for verdict in verdicts]


def run(train: Rows, test: Rows, seed: int) -> dict[str, list[bool]]:
    """Every installed detector's verdicts."""
    peers: dict[str, Callable[[], tuple[Scorer, Rows]]] = {
        "isolation forest": lambda: classical(IsolationForest(random_state=seed), train, seed),
        "one-class SVM": lambda: classical(OneClassSVM(nu=0.01), train, seed),
        "LSTM": lambda: tsb_ad("LSTMAD", "ForecastDataset", train, window_size=WINDOW),
        # It scores a whole window, and labels are of single rows.
        "OmniAnomaly": lambda: tsb_ad("OmniAnomaly", "ReconstructDataset", train, win_size=1),
        "iTransformer": lambda: itransformer(train),
        "ModernTCN": lambda: modern_tcn(train),
    }
    verdicts = {}
    for name, fit in peers.items():
        try:
            with contextlib.suppress(ImportError):
                importlib.import_module("torch").manual_seed(seed)
            score, fitted = fit()
            scores = score(test)
            verdicts[name] = [bool(above) for above in scores > np.quantile(score(fitted), 0.999)]
            if name == "LSTM":
                name = "LSTM-NDT"
                verdicts[name] = dynamic_threshold(np.sqrt(scores))
        except ImportError as error:
            print(f"{name} is not run: {error}; docs/measurements.md says what to install", file=sys.stderr)
    return verdicts


def main() -> None:
    """Runs each seed."""
    job = json.load(sys.stdin)
    scaler = StandardScaler().fit(job["train"])
    train, test = scaler.transform(job["train"]), scaler.transform(job["test"])
    # The packages print their progress.
    with contextlib.redirect_stdout(sys.stderr):
        runs = [run(train, test, seed) for seed in range(job["seeds"])]
    json.dump({name: [verdicts[name] for verdicts in runs] for name in runs[0]}, sys.stdout)


if __name__ == "__main__":
    main()

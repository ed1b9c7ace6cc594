"""Makes a validation set from a training trace, for choosing LightAE's constants without test data.

The end of the trace is held out, since a detector meets only later data. A sixth of the held-out rows are
altered into one of the four kinds of anomaly that the paper names. The labels are the generator's own.

    python3 validation.py TRACE.csv SHARE FIT.csv VALIDATION.csv

The trace's columns are a time, a signal strength, a link quality or rate, and a delay.
"""

import csv
import random
import sys

HEADER = ["signal", "quality", "delay", "label"]


def alter(row: list[float], rng: random.Random) -> list[float]:
    """One anomaly, made from a measured row."""
    signal, quality, delay = row
    kind = rng.choice(["physical", "network", "hardware", "adversarial"])
    if kind == "physical":
        fade = rng.uniform(0.1, 0.6)
        return [signal - abs(signal) * fade, quality * (1 - fade), delay]
    if kind == "network":
        return [signal, quality * rng.choice([1, rng.uniform(0.2, 0.8)]), delay + rng.uniform(30, 500)]
    if kind == "hardware":
        broken = rng.randrange(2)
        return [x * rng.choice([0, rng.uniform(0.1, 0.7)]) if i == broken else x for i, x in enumerate(row)]
    return [signal + abs(signal) * rng.uniform(0.1, 0.4), quality, delay * rng.uniform(1, 5)]


def main(trace: str, share: str, fit_path: str, validation_path: str) -> None:
    """Splits the trace after `share` of its rows, and writes both parts."""
    rng = random.Random(0)
    with open(trace) as source:
        rows = [[float(x) for x in row[1:4]] for row in list(csv.reader(source))[1:] if all(row[1:4])]
    with open(fit_path, "w") as fit_file, open(validation_path, "w") as validation_file:
        fit, validation = csv.writer(fit_file), csv.writer(validation_file)
        fit.writerow(HEADER)
        validation.writerow(HEADER)
        for index, row in enumerate(rows):
            if index < float(share) * len(rows):
                fit.writerow([*row, 0])
            elif rng.random() < 1 / 6:
                validation.writerow([*alter(row, rng), 1])
            else:
                validation.writerow([*row, 0])


if __name__ == "__main__":
    main(*sys.argv[1:])

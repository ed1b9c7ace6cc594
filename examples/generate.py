"""Writes the generated samples in this folder. None of them is a measurement."""

import math
import random
from datetime import datetime, timedelta
from pathlib import Path

HERE = Path(__file__).parent


def readings(rng: random.Random) -> str:
    """A room, every ten minutes for two weeks. It is warmer and damper while someone is in."""
    rows = ["time,temperature,humidity,occupied"]
    occupied, warmth = False, 0.0
    for step in range(2016):
        occupied ^= rng.random() < 0.08
        warmth += 0.6 * (occupied - warmth)
        temperature = 17 + 7 * warmth + math.sin(step * math.tau / 144) + rng.gauss(0, 0.3)
        time = datetime(2025, 3, 3) + timedelta(minutes=10 * step)
        humidity = 38 + 16 * warmth + rng.gauss(0, 2)
        rows.append(f"{time:%Y-%m-%dT%H:%MZ},{temperature:.1f},{humidity:.0f},{int(occupied)}")
    return "\n".join(rows) + "\n"


def channel(rng: random.Random, rows: int, jammed: range) -> str:
    """A Wi-Fi link, of which some rows are jammed."""
    lines = ["rssi,quality,rtt"]
    for row in range(rows):
        rssi = round(rng.gauss(-84 if row in jammed else -52, 1.5))
        lines.append(f"{rssi},{rssi + 110},{rng.lognormvariate(5 if row in jammed else 1.5, 0.3):.1f}")
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    generator = random.Random(0)
    (HERE / "readings.csv").write_text(readings(generator))
    (HERE / "channel-normal.csv").write_text(channel(generator, 1000, range(0)))
    (HERE / "channel-jammed.csv").write_text(channel(generator, 200, range(100, 130)))

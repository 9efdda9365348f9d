"""Write weather.csv and tracer.csv, which are made up, into the current folder."""

import datetime
from pathlib import Path

import mpmath
import numpy as np
from scipy import signal

TRUTH = {"D": 4e-7, "held": 0.006, "order": 0.5}


def outlet(t, D, held, order, v=1e-4, L=0.3, pulse=1800):
    """The curve of tracer.toml in a column with no end, by Laplace inversion."""

    def step(z):
        return (
            mpmath.exp(L * (v - mpmath.sqrt(v * v + 4 * D * (z + held * z**order))) / (2 * D)) / z
        )

    with mpmath.workdps(40):
        on, off = (mpmath.invertlaplace(step, x) if x > 0 else 0 for x in (t, t - pulse))
    return float(on - off)


if __name__ == "__main__":
    draw, hours = np.random.default_rng(0).normal, np.arange(169)
    rows = [f"{t},{outlet(t, **TRUTH) + draw(0, 0.004):.4f}" for t in range(1500, 18001, 300)]
    known = ", ".join(f"{name} = {value}" for name, value in TRUTH.items())
    head = [f"# Synthetic data: {known}, with noise of 0.004.", "time (s),outlet"]
    Path("tracer.csv").write_text("\n".join([*head, *rows, ""]), encoding="utf-8")

    day, start = -np.cos(2 * np.pi * (hours - 2) / 24), datetime.datetime(2024, 1, 15)
    air = 1 + 3 * day + signal.lfilter([1], [1, -0.97], draw(0, 0.6, len(hours)))
    sun = 600 * np.maximum(np.roll(day, -2) - 0.4, 0) * np.abs(draw(0.6, 0.3, 8))[hours // 24]
    rows = [
        f"{start + datetime.timedelta(hours=int(h)):%Y-%m-%d %H:%M},{air[h]:.1f},{sun[h]:.0f}"
        for h in hours
    ]
    head = ["# Synthetic weather.", "Time,Air (\xb0C),Sun (W/m\xb2)"]
    Path("weather.csv").write_text("\n".join([*head, *rows, ""]), encoding="utf-8")

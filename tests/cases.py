"""Case files for the tests, and ways to run them."""

import csv

from vide_fem._app.cli import main

import numpy as np

# u = (1 + t^1.5) exp(-t) x (1 - x), which P2 represents exactly in space.
EXACT = """
[parameters]
a1 = 0.5
lambda = 1.0
n = 32

[mesh]
cells = [4]
degree = 2

[equation]
diffusion = "lambda"
source = '''exp(-t) * ((1.5*t^0.5 - 1 - t^1.5) * x*(1 - x) + 2*lambda*(1 + t^1.5)
    + 2 * (t^a1/gamma(1 + a1) + gamma(2.5)/gamma(2.5 + a1) * t^(1.5 + a1)))'''
initial = "x*(1 - x)"
exact = "(1 + t^1.5) * exp(-t) * x*(1 - x)"

[[memory]]
alpha = "a1"
kappa = 1.0
diffusion = 1

[[boundary]]
value = 0

[time]
end = 1.0
steps = "n"

[output]
probes = { "Mitte \xe4" = [0.5] }  # 20 \xb0C
"""

SQUARE = """
[parameters]
k = 0.1
a1 = 0.4
[mesh]
cells = [6, 5]
degree = 2
[equation]
diffusion = "k"
source = "cos(5*t) * exp(-9*x) - u^3"
initial = "y"
[[memory]]
alpha = "a1"
diffusion = 0.2
[[boundary]]
on = "left"
value = "y + sin(t)"
[time]
end = 1.0
steps = 600
[output]
probes = { centre = [0.5, 0.5] }
fluxes = ["left"]
times = [0, 0.001, 0.1, 0.3, 0.6]
"""


def save(folder, text, name="case.toml"):
    (folder / name).write_text(text, encoding="utf-8")
    return folder / name


def cli(*arguments, status=0):
    assert main([str(argument) for argument in arguments]) == status


def rows(path):
    with open(path, encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def numbers(path):
    return np.loadtxt(path, delimiter=",", skiprows=1, ndmin=2, encoding="utf-8")


def run(folder, text, *more, out="out"):
    """Run a case, and return the rows of its series."""
    cli("run", save(folder, text), "--out", folder / out, *more)
    return rows(folder / out / "series.csv")

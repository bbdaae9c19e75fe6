"""Draws filter.png, the sketch in docs/explanation/methods.md. Run it as `python docs/figures/sketch_filter.py`."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import polfed_mpi as pm
from polfed_mpi.filtering.polynomial import FilterPolynomial, choose_order

NEV, CUTOFF = 16, 0.3
WANTED, OTHERS = "#d55e00", "#0072b2"

energies = pm.spectrum(pm.models.xxz(L=10, W=3.0, seed=1)).values
levels = 2 * (energies - energies[0]) / np.ptp(energies) - 1
radius = np.sort(np.abs(levels))[NEV - 1]
is_wanted = np.abs(levels) <= radius
polynomial = FilterPolynomial(0.0, choose_order(0.0, radius, CUTOFF))

figure = Figure(figsize=(7, 3.8), layout="constrained")
above, below = figure.subplots(2, sharex=True, height_ratios=(1, 7))
x = np.linspace(-1, 1, 2001)
below.plot(x, polynomial(x), color="0.6", linewidth=1, label=f"the filter P, of order {polynomial.order}")
for chosen, color, label in ((is_wanted, WANTED, f"the {NEV} wanted levels"), (~is_wanted, OTHERS, "the other levels")):
    above.vlines(levels[chosen], 0, 1, color=color, linewidth=0.5)
    below.plot(levels[chosen], polynomial(levels[chosen]), ".", color=color, markersize=5, label=label)
above.set_axis_off()
above.set_title(f"The {len(levels)} levels of a chain of 10 spins", fontsize="medium")
below.set(xlabel="energy, rescaled to [−1, 1]", ylabel="P(energy)")
below.spines[["top", "right"]].set_visible(False)
below.legend(frameon=False)
figure.savefig(Path(__file__).with_name("filter.png"), dpi=110)

"""What models, bases and operators show in a notebook."""

from types import SimpleNamespace

import numpy as np
import pytest

from polfed_mpi import models
from polfed_mpi.models import C, Cdag, Sx, Sy, Sz


@pytest.mark.parametrize(
    ("model", "text"),
    [
        (models.xxz(4, np.float64(1.5), delta=1, boundary="open"), "xxz model of 6 rows: L=4, W=1.5, boundary='open'"),
        (models.j1j2(4, fields=np.ones(4), delta=1.0), "j1j2 model of 6 rows: L=4, fields=…, delta=1.0"),
        (models.kicked_ising(3, 2.0, 1), "kicked-ising model of 8 rows: L=3, W=2.0, seed=1"),
        (models.spin_model(Sz(0), 2, spin=1), "custom model of 9 rows: 2 spins 1"),
        (models.unitary(np.eye(3)), "unitary model of 3 rows"),
    ],
)
def test_a_model_shows_the_arguments_that_were_chosen_or_else_its_space(model, text):
    assert repr(model) == f"<{text}>"


def test_a_models_table_holds_its_terms_in_its_own_space():
    assert ">2*Sz(0)**2<" in models.spin_model(2 * Sz(0) ** 2, 2, spin=1)._repr_html_()


@pytest.mark.parametrize(
    ("operator", "text"),
    [
        (1 - Sz(0) + Sz(1) - Sx(2) / 3, "1 - Sz(0) + Sz(1) - 0.1667*Sm(2) - 0.1667*Sp(2)"),
        (C(1) * Cdag(0), "-Cdag(0)*C(1)"),
        (Sy(0), "(0+0.5j)*Sm(0) + (0-0.5j)*Sp(0)"),
        (+Sz(0) - Sz(0), "0"),
        (sum(map(Sz, range(7))), "Sz(0) + Sz(1) + Sz(2) + Sz(3) + Sz(4) + Sz(5) + … (7 terms)"),
        (Sz(0) * C(1), "<an operator that mixes kinds of sites, or is too long to multiply out>"),
    ],
)
def test_a_notebook_shows_an_operator_in_brief(operator, text):
    shown = []
    operator._repr_pretty_(SimpleNamespace(text=shown.append), False)
    assert shown == [text]

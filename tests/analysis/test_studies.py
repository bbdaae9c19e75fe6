"""What `analyze` makes of other spaces than the paper's, and of other names than L and W."""

import itertools
import json

import numpy as np
import pytest
from launch import assert_refused, polfed
from made_studies import figures_of, store, table
from reference import sector_states
from scipy.special import entr

from polfed_mpi import InputError, analysis, models
from polfed_mpi.analysis.figures import not_drawn
from polfed_mpi.analysis.findings import findings_of
from polfed_mpi.models.spaces.description import describe_basis


def entropies_of_random_states(L, nup, is_complex, count=1500):
    states, source = np.zeros((count, 2**L), complex if is_complex else float), np.random.default_rng(L)
    used = sector_states(L, None if nup == "all" else nup)
    parts = source.normal(size=(count, len(used), 2))
    states[:, used] = parts @ [1, 1j] if is_complex else parts[..., 0]
    states /= np.linalg.norm(states, axis=1, keepdims=True)
    return entr(np.linalg.svd(states.reshape(count, -1, 2 ** (L // 2)), compute_uv=False) ** 2).sum(axis=1)


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize(("L", "nup"), [(2, 1), (6, 1), (7, 3), (7, "all"), (8, 2), (8, 4), (8, "all"), (9, 7)])
def test_the_entropy_of_random_states(L, nup, is_complex):
    sampled = entropies_of_random_states(L, nup, is_complex)
    allowed = 4 * sampled.std() / len(sampled) ** 0.5 + (0 if is_complex else 0.003 * sampled.mean())
    assert abs(analysis.random_matrix_entropy(L, nup, is_complex=is_complex) - sampled.mean()) < allowed


def test_the_papers_scale_is_the_limit_of_large_even_chains():
    assert analysis.random_matrix_entropy(10) == pytest.approx(2.869162)
    assert analysis.random_matrix_entropy(64, 32) == pytest.approx(analysis.random_matrix_entropy(64), abs=0.003)
    both = [analysis.random_matrix_entropy(9, 4), analysis.random_matrix_entropy(10)]
    np.testing.assert_array_equal(analysis.random_matrix_entropy(np.array([9, 10])), both)


@pytest.mark.parametrize(
    ("L", "nup", "facts", "observable", "note"),
    [
        (7, 3, {"complex": False}, "entropy", ""),
        (8, 6, {"complex": False}, "entropy", ""),
        (6, 3, {"complex": True}, "entropy", ""),
        (7, "all", {"complex": True}, "entropy_cut0", "from entropy_cut0"),
        (8, "all", {}, "entropy", "H is taken to be real"),
    ],
)
def test_random_states_have_a_scaled_entropy_of_one(tmp_path, L, nup, facts, observable, note):
    entropies = entropies_of_random_states(L, nup, facts.get("complex"))
    size = len(sector_states(L, None if nup == "all" else nup))
    store(tmp_path, [({"L": 2, "W": 1}, facts | {"spins": L, "size": size})], "m.py:build", observable, entropies)
    found = findings_of(tmp_path, False).points[0].means["s_E"]
    assert found.value == pytest.approx(1, abs=0.008) and found.note == note


@pytest.mark.parametrize(("size", "note"), [(1, "no state of this space is entangled"), (10, "not known")])
def test_a_space_without_a_scale_gets_a_note(tmp_path, size, note):
    store(tmp_path, [({"L": 8, "W": 1}, {"spins": 8, "size": size})], "xxz", "entropy", np.zeros(30))
    found = findings_of(tmp_path, False).points[0].means["s_E"]
    assert found.value is None and note in found.note


def chain_states(L, allowed, levels=2):
    return [state for state in itertools.product(range(levels), repeat=L) if allowed(state)]


def entropies_in(states, levels, symmetrize=lambda psi: psi, count=1200):
    """Of random states on these configurations, for the first half of the sites."""
    L, psi = len(states[0]), np.zeros((count, *[levels] * len(states[0])))
    psi[(slice(None), *np.transpose(states))] = np.random.default_rng(1).normal(size=(count, len(states)))
    psi = symmetrize(psi).reshape(count, levels ** (L // 2), -1)
    return entr(np.linalg.svd(psi / np.linalg.norm(psi, axis=(1, 2), keepdims=True), compute_uv=False) ** 2).sum(axis=1)


def at_momentum(psi, turns):
    sites = np.arange(1, psi.ndim)
    return sum(
        np.exp(2j * np.pi * turns * step) * psi.transpose(0, *np.roll(sites, step)) for step in range(len(sites))
    )


SPACES = {
    "spin 1": lambda: (models.xxz(6, spin=1), entropies_in(chain_states(6, lambda state: sum(state) == 6, 3), 3)),
    "bosons": lambda: (
        models.bose_hubbard(5, particles=3),
        entropies_in(chain_states(5, lambda state: sum(state) == 3, 4), 4),
    ),
    "spinful fermions": lambda: (
        models.hubbard(4, nup=2, ndown=1),
        entropies_in(chain_states(4, lambda s: (sum(d & 1 for d in s), sum(d >> 1 for d in s)) == (2, 1), 4), 4),
    ),
    "blockade": lambda: (
        models.pxp(10, boundary="open"),
        entropies_in(chain_states(10, lambda state: (1, 1) not in itertools.pairwise(state)), 2),
    ),
    "momentum 0": lambda: (
        models.xxz(10, momentum=0),
        entropies_in(chain_states(10, lambda state: sum(state) == 5), 2, lambda psi: at_momentum(psi, 0).real),
    ),
    "momentum 3": lambda: (
        models.xxz(10, momentum=3),
        entropies_in(chain_states(10, lambda state: sum(state) == 5), 2, lambda psi: at_momentum(psi, 0.3)),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("space", SPACES)
def test_random_states_of_every_space_have_a_scaled_entropy_of_one(tmp_path, space):
    model, entropies = SPACES[space]()
    facts = {"spins": model.basis.L, "size": model.size, "basis": describe_basis(model.basis), "complex": False}
    store(tmp_path, [({"W": 1}, facts)], "m.py:build", "entropy_cut0", entropies)
    found = findings_of(tmp_path, False).points[0].means["s_E"]
    assert abs(found.value - 1) < 3.5 * entropies.std() / entropies.mean() / len(entropies) ** 0.5 < 0.01


def test_a_space_too_large_to_sample_gets_a_note(tmp_path):
    basis = models.xxz(32, momentum=0).basis
    facts = {"spins": 32, "size": basis.size, "basis": describe_basis(basis)}
    store(tmp_path, [({"W": 0}, facts)], "xxz", "entropy", np.ones(30))
    assert "too large" in findings_of(tmp_path, False).points[0].means["s_E"].note


def axis_labels(figures):
    """Those of the x axis and the legend of each figure."""
    return {
        name: (figure.axes[0].get_xlabel(), *(legend.get_title().get_text() for legend in figure.legends))
        for name, figure in figures.items()
    }


def test_other_names_take_the_places_of_size_and_disorder(tmp_path):
    store(tmp_path, [({"sites": n, "h": h, "g": 1}, {"size": 2**n}) for n in (6, 8) for h in (1, 2.5)])
    findings = findings_of(tmp_path, False)
    labels = axis_labels(figures_of(findings))
    assert (labels["against_W"], labels["against_L"]) == (("$h$", "sites"), ("sites", "$h$"))
    assert {"sites takes the place of L", "h takes the place of W"} <= set(findings.remarks())
    missing = {line.split()[2].rstrip(",") for line in not_drawn(findings, list(labels))}
    assert {"extrapolation", "form_factor", "thouless_time"} <= missing and not missing & set(labels)


def test_a_model_of_one_size_is_drawn(tmp_path):
    store(tmp_path, [({"W": W}, {"size": 50}) for W in (1, 2)])
    assert axis_labels(figures_of(findings_of(tmp_path, False)))["against_W"] == ("$W$", "size")


def test_any_parameter_can_be_the_size_or_the_swept_one(tmp_path):
    store(tmp_path, [({"L": L, "W": 1, "range": d}, {"size": 2**L}) for L in (6, 8, 10) for d in (0.5, 1.5, 4)])
    (family,) = findings_of(tmp_path, False, against="L", size="range").families
    assert family.size_pairs() == {1: (0.5, 1.5), 2.75: (1.5, 4)} and family.swept == [6, 8, 10]
    findings = findings_of(tmp_path, False, against="L")
    assert [len(family.curve("r", None)[0]) for family in findings.families] == [3, 3, 3]
    assert axis_labels(figures_of(findings))["against_W_3"] == ("$L$",)
    for choice, message in (({"size": "rang"}, "did you mean range"), ({"size": "L", "against": "L"}, "both name L")):
        with pytest.raises(InputError, match=message):
            findings_of(tmp_path, False, **choice)


@pytest.mark.slow
def test_two_candidates_are_named_and_one_can_be_chosen(tmp_path):
    store(tmp_path, [({"L": 6, "a$^": a, "b": b, "c": []}, {"size": 20}) for a in (0, 2) for b in (3, 4)])
    assert "no disorder W; choose a$^ or b with --against" in polfed("analyze --no-figures", tmp_path).stdout
    assert_refused(polfed("analyze --against c", tmp_path), "the study has L, a$^, b")
    with pytest.raises(InputError, match="above 0"):
        findings_of(tmp_path, False, size="a$^")
    findings = findings_of(tmp_path, False, against="a$^")
    figures_of(findings)["against_W_2"].draw_without_rendering()
    rows = table(findings, tmp_path, "summary.csv")
    assert [(row["L"], row["W"], row["a$^"], json.loads(row["c"])) for row in rows] == [
        ("6", "", a, []) for a in "0202"
    ]

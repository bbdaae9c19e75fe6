"""What `analyze` makes of other spaces than the paper's, and of other names than L and W."""

import csv
import json

import numpy as np
import pytest
from launch import assert_refused, polfed
from matplotlib.figure import Figure
from reference import sector_states
from scipy.special import entr

from polfed_mpi import analysis
from polfed_mpi.analysis.figures import draw_figures, not_drawn
from polfed_mpi.analysis.findings import analyze_folder
from polfed_mpi.storage.shards import ShardWriter, point_key, write_plan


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


def store(folder, points, model="m.py:build", observable=None, entropies=None):
    """A folder with Poisson levels, and these facts at each point."""
    identity = {"model": model, "observables": [observable] if observable else []}
    common = {"realizations": 3, "nev": 10, "method": "dense", "spins": None}
    write_plan(
        folder, {"identity": identity, "grid": {}, "points": {point_key(at): common | facts for at, facts in points}}
    )
    writer, source = ShardWriter(folder, 60), np.random.default_rng(0)
    for at, _ in points:
        for index in range(3):
            observed = {f"observables/{observable}": entropies[index::3]} if observable else {}
            writer.add(point_key(at), {"index": index, "eigenvalues": np.sort(source.random(10)), **observed})
    writer.save()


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
    found = analyze_folder(tmp_path, False).points[0].means["s_E"]
    assert found.value == pytest.approx(1, abs=0.008) and found.note == note


@pytest.mark.parametrize(("size", "note"), [(1, "no state of this space is entangled"), (10, "not known")])
def test_a_space_without_a_scale_gets_a_note(tmp_path, size, note):
    store(tmp_path, [({"L": 8, "W": 1}, {"spins": 8, "size": size})], "xxz", "entropy", np.zeros(30))
    found = analyze_folder(tmp_path, False).points[0].means["s_E"]
    assert found.value is None and note in found.note


@pytest.fixture
def labels(monkeypatch):
    """Those of the x axis and the legend of each figure."""
    seen = []

    def note(figure, file, **_):
        seen.append((figure.axes[0].get_xlabel(), *(legend.get_title().get_text() for legend in figure.legends)))

    monkeypatch.setattr(Figure, "savefig", note)
    return seen


def test_other_names_take_the_places_of_size_and_disorder(tmp_path, labels):
    store(tmp_path, [({"sites": n, "h": h, "g": 1}, {"size": 2**n}) for n in (6, 8) for h in (1, 2.5)])
    findings = analyze_folder(tmp_path, False)
    drawn = draw_figures(findings, tmp_path / "figures")
    assert {("$h$", "sites"), ("sites", "$h$")} <= set(labels)
    assert {"sites takes the place of L", "h takes the place of W"} <= set(findings.remarks())
    assert [line.split()[2] for line in not_drawn(findings, drawn)] == [
        "extrapolation,",
        "form_factor,",
        "thouless_time,",
    ]


def test_a_model_of_one_size_is_drawn(tmp_path, labels):
    store(tmp_path, [({"W": W}, {"size": 50}) for W in (1, 2)])
    assert "figures/against_W" in draw_figures(analyze_folder(tmp_path, False), tmp_path / "figures")
    assert ("$W$", "size") in labels


def test_two_candidates_are_named_and_one_can_be_chosen(tmp_path):
    store(tmp_path, [({"L": 6, "a$^": a, "b": b, "c": []}, {"size": 20}) for a in (1, 2) for b in (3, 4)])
    assert "no disorder W; choose a$^ or b with --against" in polfed("analyze --no-figures", tmp_path).stdout
    assert_refused(polfed("analyze --against c", tmp_path), "the study has L, a$^, b")
    assert "figures/against_W_2" in polfed("analyze --against 'a$^'", tmp_path).stdout
    rows = list(csv.DictReader((tmp_path / "summary.csv").read_text().splitlines()))
    assert [(row["L"], row["W"], row["a$^"], json.loads(row["c"])) for row in rows] == [
        ("6", "", a, []) for a in "1212"
    ]

"""The mean of any stored observable over states and realizations."""

import numpy as np

from ...arrays import Array
from ..fits.estimates import Estimate, as_estimate, pooled_means, unsupported

Components = dict[str, Estimate]  # by index, such as "2" or "0,3"; by "" for a single number
_ARRAY_FOR_EACH_STATE = ("sz", "szsz", "densities", "correlations", "entanglement_spectrum")


def is_array_for_each_state(name: str) -> bool:
    """Whether an observable is so large that it is best summed over the states as it is read."""
    return name.partition("_sites")[0] in _ARRAY_FOR_EACH_STATE


def mean_over_states(rows: Array, levels: Array, seed: int) -> Components:
    """Each row is one realization's. It is averaged over its first axis if that has an entry for each level."""
    if all(np.shape(row)[:1] == (count,) for row, count in zip(rows, levels, strict=True)):
        return mean_from_sums([np.sum(row, axis=0) for row in rows], levels, seed)
    return mean_from_sums(list(rows), np.ones(len(rows)), seed)


def mean_from_sums(sums: list[Array], counts: Array, seed: int) -> Components:
    """The mean of each component, from each realization's sum over `counts` states."""
    if not counts.any():
        return {"": unsupported("no state has been measured")}
    shapes = {np.shape(row) for row, count in zip(sums, counts, strict=True) if count}
    if len(shapes) > 1:
        return {"": unsupported("its shape differs between realizations")}
    (shape,) = shapes
    table = np.array([np.ravel(row if count else np.zeros(shape)) for row, count in zip(sums, counts, strict=True)])
    names = [",".join(map(str, index)) for index in np.ndindex(*shape)]
    if np.iscomplexobj(table):
        table, names = np.hstack([table.real, table.imag]), names + [f"{name} imag".strip() for name in names]
    finite = np.isfinite(table).all(axis=0)
    draws = pooled_means(np.where(finite, table, 0.0), counts[:, None].astype(float), seed)
    draws[:, ~finite] = np.nan
    return {name: as_estimate(column, len(counts)) for name, column in zip(names, draws.T, strict=True)}

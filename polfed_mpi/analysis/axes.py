"""Which parameters of a study play the parts of the size L and the disorder W."""

from dataclasses import dataclass
from typing import Any

from ..errors import InputError
from ..validation import suggestion

Points = list[tuple[dict[str, Any], int]]  # the parameters of each point, and the rows of its matrix


@dataclass(frozen=True)
class Axes:
    size: str | None  # None if no parameter sets the size; the number of spins or of rows then stands in
    disorder: str | None
    remarks: tuple[str, ...] = ()


def choose_axes(points: Points, against: str | None = None) -> Axes:
    """L and W, or else the only parameters that can take their places."""
    names = list(points[0][0])
    kinds = {name: {type(parameters.get(name)) for parameters, _ in points} for name in names}
    numeric = [name for name in names if kinds[name] <= {int, float}]
    if against is not None and against not in numeric:
        raise InputError(
            f"--against needs a parameter whose values are numbers, and {against} is none"
            f"{suggestion(against, numeric)}; the study has {', '.join(numeric) or 'no such parameter'}"
        )
    whole = [name for name in names if kinds[name] == {int} and name != against]
    sizes = ["L"] if "L" in whole else [name for name in whole if name != "W" and _sets_size(name, points)]
    size = sizes[0] if len(sizes) == 1 else None
    others = [name for name in numeric if name != size and not _sets_size(name, points)]
    varied = [name for name in others if len({parameters[name] for parameters, _ in points}) > 1]
    candidates = [against] if against else ["W"] if "W" in numeric else varied or others
    disorder = candidates[0] if len(candidates) == 1 else None

    remarks = [
        f"{name} takes the place of {usual}"
        for name, usual in ((size, "L"), (disorder, "W"))
        if name not in (usual, None)
    ]
    if disorder is None:
        cure = (
            f"choose {' or '.join(candidates)} with --against" if candidates else "nor any other number to draw against"
        )
        remarks.append(f"no figure of the data and no scaling: the study has no disorder W; {cure}")
    elif varied and disorder not in varied and not against:
        remarks.append(f"W has one value; --against {varied[0]} draws against {varied[0]}")
    return Axes(size, disorder, tuple(remarks))


def _sets_size(name: str, points: Points) -> bool:
    """Whether the size of the matrix changes with this parameter alone."""
    sizes: dict[str, set[int]] = {}
    for parameters, size in points:
        sizes.setdefault(repr({**parameters, name: None}), set()).add(size)
    return any(len(found) > 1 for found in sizes.values())

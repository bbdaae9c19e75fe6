"""Which parameters of a study play the parts of the size L and the disorder W."""

from dataclasses import dataclass
from typing import Any

from ..errors import InputError
from ..validation import suggestion

Points = list[tuple[dict[str, Any], int]]  # the parameters of each point, and the rows of its matrix


@dataclass(frozen=True)
class Axes:
    size: str | None  # None if no parameter sets the size; the number of sites or of rows then stands in
    disorder: str | None  # the swept parameter, whatever it means
    remarks: tuple[str, ...] = ()
    has_sizes: bool = True  # False if the swept parameter is what sets the size, so that there is one curve


def choose_axes(points: Points, against: str | None = None, size: str | None = None) -> Axes:
    """The parameters that were asked for; or L and W; or else the only parameters that can take their places."""
    names = list(points[0][0])
    kinds = {name: {type(parameters.get(name)) for parameters, _ in points} for name in names}
    numeric = [name for name in names if kinds[name] <= {int, float}]
    _check_choice(points, numeric, against, size)
    is_size_given = size is not None
    if size is None:
        whole = [name for name in names if kinds[name] == {int} and name != against]
        sizes = ["L"] if "L" in whole else [name for name in whole if name != "W" and _sets_size(name, points)]
        size = sizes[0] if len(sizes) == 1 else None
    others = [name for name in numeric if name != size and (is_size_given or not _sets_size(name, points))]
    varied = [name for name in others if len({parameters[name] for parameters, _ in points}) > 1]
    candidates = [against] if against else ["W"] if "W" in numeric and size != "W" else varied or others
    disorder = candidates[0] if len(candidates) == 1 else None

    remarks = [
        f"{name} takes the place of {usual}"
        for name, usual in ((size, "L"), (disorder, "W"))
        if name not in (usual, None)
    ]
    if disorder is None and len(points) > 1:
        cure = (
            f"choose {' or '.join(candidates)} with --against" if candidates else "nor any other number to draw against"
        )
        remarks.append(f"no crossings and no scaling: the study has no disorder W; {cure}")
    elif varied and disorder not in varied and not against:
        remarks.append(f"W has one value; --against {varied[0]} draws against {varied[0]}")
    return Axes(size, disorder, tuple(remarks), size is not None or not (disorder and _sets_size(disorder, points)))


def _check_choice(points: Points, numeric: list[str], against: str | None, size: str | None) -> None:
    """Refuses an --against or a --size that the study cannot have."""
    for flag, name in (("--against", against), ("--size", size)):
        if name is not None and name not in numeric:
            raise InputError(
                f"{flag} needs a parameter whose values are numbers, and {name} is none"
                f"{suggestion(name, numeric)}; the study has {', '.join(numeric) or 'no such parameter'}"
            )
    if size is not None and size == against:
        raise InputError(f"--size and --against both name {size}; choose two parameters")
    if size is not None and (least := min(parameters[size] for parameters, _ in points)) <= 0:
        raise InputError(f"--size needs a parameter whose values are above 0, and {size} has the value {least}")


def _sets_size(name: str, points: Points) -> bool:
    """Whether the size of the matrix changes with this parameter alone."""
    sizes: dict[str, set[int]] = {}
    for parameters, size in points:
        sizes.setdefault(repr({**parameters, name: None}), set()).add(size)
    return any(len(found) > 1 for found in sizes.values())

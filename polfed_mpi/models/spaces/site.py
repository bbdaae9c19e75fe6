"""The states of one site: a mode, which is a ladder of levels, or two modes for fermions with spin."""

from typing import Any, NamedTuple

KINDS = ("spin", "boson", "fermion", "spinful-fermion")
STATE_BITS = 64
MOST_LEVELS = 1024


class Site(NamedTuple):
    """Mode m of site i is mode `modes` × i + m of the system. Its level is a digit of `bits` bits in a state."""

    kind: str
    levels: int

    @property
    def modes(self) -> int:
        return 2 if self.kind == "spinful-fermion" else 1

    @property
    def bits(self) -> int:
        return (self.levels - 1).bit_length()

    @property
    def is_fermionic(self) -> bool:
        return self.kind.endswith("fermion")

    @property
    def offset(self) -> float:
        """A level less this is Sz, or the occupation."""
        return (self.levels - 1) / 2 if self.kind == "spin" else 0.0

    def step_squared(self, level: Any) -> Any:
        """|⟨level + 1|raise|level⟩|², of a number, an array or a polynomial. For bosons it knows no cap."""
        above = level + 1
        return above if self.kind == "boson" else above * (self.levels - above)

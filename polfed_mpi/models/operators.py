"""The operators on one site, of which formulas are written."""

from ..validation import one_of, whole_number
from .algebra.formula import Operator as Operator
from .algebra.formula import _rebuilt as _rebuilt  # where the pickles of release 0.2.0 look for it
from .algebra.formula import constant
from .algebra.terms import SPECIES
from .spaces.site import STATE_BITS

ZERO = constant(0)


def _letter(name: str, site: int, spin: str | None = None) -> Operator:
    spin = None if spin is None else one_of("a fermion's spin", spin, SPECIES)
    return Operator("letter", (), (name, whole_number("a site", site, 0, STATE_BITS - 1), spin))


def Sp(site: int) -> Operator:
    """The raising operator S+ = Sx + i Sy of a spin, which adds 1 to its Sz.

    Args:
        site: The site, counted from 0.

    Returns:
        An operator, to combine with others into a formula.
    """
    return _letter("Sp", site)


def Sm(site: int) -> Operator:
    """The lowering operator S− = Sx − i Sy of a spin, which takes 1 from its Sz.

    Args:
        site: The site, counted from 0.

    Returns:
        An operator, to combine with others into a formula.
    """
    return _letter("Sm", site)


def Sz(site: int) -> Operator:
    """The z component of a spin. For spin ½ it is half the Pauli matrix σz: +½ for up, and −½ for down.

    Args:
        site: The site, counted from 0.

    Returns:
        An operator, to combine with others into a formula.
    """
    return _letter("Sz", site)


def Sx(site: int) -> Operator:
    """The x component of a spin, (S+ + S−)/2. For spin ½ it is half the Pauli matrix σx.

    Args:
        site: The site, counted from 0.

    Returns:
        An operator, to combine with others into a formula.
    """
    return (Sp(site) + Sm(site)) / 2


def Sy(site: int) -> Operator:
    """The y component of a spin, (S+ − S−)/2i. For spin ½ it is half the Pauli matrix σy.

    Args:
        site: The site, counted from 0.

    Returns:
        An operator, to combine with others into a formula.
    """
    return (Sp(site) - Sm(site)) / 2j


def B(site: int) -> Operator:
    """The operator b that removes a boson: it takes n bosons to n − 1, with the amplitude √n.

    Args:
        site: The site, counted from 0.

    Returns:
        An operator, to combine with others into a formula.
    """
    return _letter("B", site)


def Bdag(site: int) -> Operator:
    """The operator b† that adds a boson: it takes n bosons to n + 1, with the amplitude √(n + 1).

    Args:
        site: The site, counted from 0.

    Returns:
        An operator, to combine with others into a formula.
    """
    return _letter("Bdag", site)


def C(site: int, spin: str | None = None) -> Operator:
    """The operator c that removes a fermion. It anticommutes with the c and c† of other sites and spins.

    Args:
        site: The site, counted from 0.
        spin: "up" or "down", if the fermions have a spin.

    Returns:
        An operator, to combine with others into a formula.
    """
    return _letter("C", site, spin)


def Cdag(site: int, spin: str | None = None) -> Operator:
    """The operator c† that adds a fermion. It is the Hermitian conjugate of `C`.

    Args:
        site: The site, counted from 0.
        spin: "up" or "down", if the fermions have a spin.

    Returns:
        An operator, to combine with others into a formula.
    """
    return _letter("Cdag", site, spin)


def N(site: int, spin: str | None = None) -> Operator:
    """The number of bosons or fermions on a site. On a spin of length S it is Sz + S, so 1 for a spin ½ that is up.

    Args:
        site: The site, counted from 0.
        spin: "up" or "down", to count only the fermions with that spin.

    Returns:
        An operator, to combine with others into a formula.
    """
    return _letter("N", site, spin)

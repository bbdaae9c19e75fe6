"""What is checked of a matrix before its entries are read."""

from ..errors import InputError


def require_square(shape: tuple[int, ...], name: str) -> None:
    if len(shape) != 2 or shape[0] != shape[1]:
        raise InputError(f"{name} is not square: its shape is {' × '.join(map(str, shape)) or '()'}")
    if shape[0] == 0:
        raise InputError(f"{name} is empty")


def loading_bytes(size: int, nonzeros: int) -> int:
    """A generous peak for reading and checking a matrix on one rank."""
    return 64 * size + 100 * nonzeros

"""The errors meant for users. Each is raised on every rank, with the same message."""


class PolfedError(Exception):
    """The base of all errors that polfed-mpi raises on purpose; catch it to catch them all.

    Under MPI such an error is raised on every rank, so a script may catch it and go on. Any exception that nothing
    catches ends all ranks, since the others would wait for ever.
    """


class InputError(PolfedError, ValueError):
    """The request is wrong, or cannot fit in memory or on the disk.

    The message names the cause. This is also a `ValueError`. The command line exits with status 2.

    Example:
        >>> try:
        ...     pm.solve(np.eye(3), nev=5)
        ... except pm.InputError as error:
        ...     print(error)
        nev is 5, but the matrix has only 3 levels; ask for 3 or fewer
    """


class SolverError(PolfedError, RuntimeError):
    """A valid request could not be met, as when the tolerance is out of reach or a level may be missing.

    It takes the place of a wrong or short answer, and the message says what to change. This is also a `RuntimeError`.
    The command line exits with status 1.
    """


class Stopped(PolfedError):
    """The time limit or a signal ended work that has a checkpoint. The same call goes on from the last save.

    The command line exits with status 75.
    """


# These three are not public. They let the package tell causes apart.


class ReadFailure(InputError):
    """The system would not read a file. That says nothing of its bytes, and may pass."""


class MethodUnsuited(SolverError):
    """This method gave up on this spectrum. The message names one that suits it, and `auto` goes on with that."""


class ScratchFailure(SolverError):
    """The scratch disk failed. That is not the method's fault, so no other method is tried."""

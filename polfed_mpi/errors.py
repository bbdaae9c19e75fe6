"""The errors meant for users. Each is raised on every rank, with the same message."""


class PolfedError(Exception):
    """Base of the errors that polfed-mpi raises on purpose."""


class InputError(PolfedError, ValueError):
    """The request is wrong, or cannot fit; the command line exits with 2."""


class ReadFailure(InputError):
    """The system would not read a file. That says nothing of its bytes, and may pass."""


class SolverError(PolfedError, RuntimeError):
    """A valid request could not be met; the command line exits with 1."""


class MethodUnsuited(SolverError):
    """This method gave up on this spectrum. The message names one that suits it, and `auto` goes on with that."""


class Stopped(PolfedError):
    """A signal or the time limit ended the work, and it can be resumed; the command line exits with 75."""


class ScratchFailure(SolverError):
    """The scratch disk failed. That is not the method's fault, so no other method is tried."""

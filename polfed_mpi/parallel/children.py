"""Runs a function in child processes, which stop when their parent says so or dies. Needs no MPI.

A child is a new interpreter, as a fork is safe neither on macOS nor after MPI or OpenMP has started. multiprocessing
would hand it the variables that a started MPI leaves behind, and so tie it to the parent's job.
"""

import functools
import os
import pickle
import signal
import subprocess
import sys
import threading
import traceback
from collections.abc import Callable, Sequence
from contextlib import suppress
from multiprocessing.connection import Connection, Pipe, wait
from typing import Any

from ..errors import InputError, PolfedError, SolverError, Stopped
from . import serial
from .blas import BLAS_ENVIRONMENT
from .launcher import environment_for_new_job
from .stop import SIGNALS, StopRequest

Report = Callable[[Any], None]
Task = Callable[[StopRequest, Report], None]  # must pickle

_POLL_SECONDS = 0.2
_START = f"import sys; sys.path[:] = sys.argv[2:]; from {__name__} import serve; serve(int(sys.argv[1]))"
# Open MPI 4 would start a daemon beside each child. Apple's BLAS cannot be limited once it has loaded.
_CHILD_ENVIRONMENT = BLAS_ENVIRONMENT | {"OMPI_MCA_ess_singleton_isolated": "1", "VECLIB_MAXIMUM_THREADS": "1"}


def run_in_children(tasks: Sequence[Task], stop: StopRequest, on_report: Callable[[int, Any], None]) -> None:
    """Runs each task in a process of its own, and passes what it reports to `on_report`, with the task's number.

    A stop, an error or Ctrl-C in any process stops all tasks, and is raised here once they have ended.
    """
    children = _Children(on_report)
    try:
        for task in tasks:
            children.start(task, stop)
        while children.running and children.ending is None:
            stop.check(serial.COMM_SELF)
            children.listen()
    except Stopped as cause:
        children.ending = cause
    finally:
        children.finish()
    if children.ending is not None:
        raise children.ending


class _Children:
    """The running children by their pipes, and the stop or error that ends the run."""

    def __init__(self, on_report: Callable[[int, Any], None]) -> None:
        self.running: dict[Connection, tuple[int, subprocess.Popen[bytes]]] = {}
        self.ending: BaseException | None = None
        self._on_report = on_report

    def start(self, task: Task, stop: StopRequest) -> None:
        # The child inherits this mask, and lifts it once it has its handlers.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT, *SIGNALS])
        try:
            ours, theirs = Pipe()
            with theirs:
                process = subprocess.Popen(
                    [sys.executable, "-c", _START, str(theirs.fileno()), *sys.path],
                    env=_CHILD_ENVIRONMENT | environment_for_new_job(),
                    stdin=subprocess.PIPE,
                    pass_fds=[theirs.fileno()],
                )
            self.running[ours] = len(self.running), process
        except OSError as error:
            raise InputError(f"cannot start worker {len(self.running) + 1}: {error.strerror}; use fewer") from None
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        with suppress(OSError):  # `listen` tells of a child that has died
            ours.send(stop)
            ours.send(task)

    def listen(self) -> None:
        """Waits briefly for the children's reports, and notes how any of them has ended."""
        ready = wait(list(self.running), _POLL_SECONDS)
        for connection in [each for each in self.running if each in ready]:
            number, process = self.running[connection]
            try:
                is_last, content = connection.recv()
            except (EOFError, OSError):
                is_last, content = True, SolverError(_explain_death(process.wait()))
            if not is_last:
                self._on_report(number, content)
                continue
            if content is not None and (self.ending is None or _outranks(content, self.ending)):
                self.ending = content
            process.communicate()
            del self.running[connection]
            connection.close()

    def finish(self) -> None:
        """Lets the children save their work. A second Ctrl-C does not wait for that."""
        try:
            for _, process in self.running.values():
                process.send_signal(signal.SIGTERM)
            while self.running:
                self.listen()
        finally:
            for connection, (_, process) in self.running.items():
                process.kill()
                process.communicate()
                connection.close()


def _outranks(new: BaseException, earlier: BaseException) -> bool:
    """Whether to raise `new` in place of `earlier`. A stop says that all is saved, so it must not hide an error."""
    return isinstance(earlier, Stopped) and not isinstance(new, Stopped)


def _explain_death(status: int) -> str:
    if status == -signal.SIGKILL:
        return "a worker process was killed, perhaps for lack of memory; use fewer workers, or set --max-memory"
    return f"a worker process died ({signal.strsignal(-status) if status < 0 else f'exit status {status}'})"


def serve(descriptor: int) -> None:
    """Runs in a child: receives a task, runs it, and tells the parent how it ended."""
    parent = Connection(descriptor)
    ending: Exception | None = None

    def send(is_last: bool, content: Any) -> None:
        with suppress(OSError):  # an orphan still saves its work
            parent.send((is_last, content))

    try:
        stop, task = parent.recv(), parent.recv_bytes()  # unpickling the task imports much, so that comes later
    except (EOFError, OSError):
        return
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches the parent too, which then stops everyone
    stop.listen_from_now_on()
    signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGINT, *SIGNALS])
    threading.Thread(target=_stop_when_orphaned, args=[stop], daemon=True).start()
    try:
        pickle.loads(task)(stop, functools.partial(send, False))
    except PolfedError as error:
        ending = error
    except MemoryError:
        ending = SolverError("a worker process ran out of memory; use fewer workers, or set --max-memory")
    except Exception:
        ending = RuntimeError(f"in a worker process:\n{traceback.format_exc()}")
    send(True, ending)


def _stop_when_orphaned(stop: StopRequest) -> None:
    """Asks for a stop when standard input ends. The parent never writes to it, so that is when the parent dies."""
    os.read(0, 1)
    stop.ask()

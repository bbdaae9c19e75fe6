"""The latest save in a checkpoint folder, and earlier ones to go back to. For one process; needs no MPI.

Each state is written twice, the second time under a number. Saves share most of their panels, so an earlier one
costs only those that the latest has replaced.
"""

import re
import secrets
import shutil
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from ...errors import InputError, SolverError
from ...files.atomic import read_failure, sync_folder, write_failure, write_via_memory
from ...units import format_bytes
from . import files
from .files import STATE_NAME, Damage, StateFile

_COPY = re.compile(r"polfed-mpi-state-(\d+)\.npz")
_PANEL = re.compile(r"panel-\d+-[0-9a-f]{8}\.bin")
_DRAFT = re.compile(r"\.polfed-mpi-state(-\d+)?\.npz\.[0-9a-f]{8}\.partial")
_ASIDE = re.compile(r"polfed-mpi-damaged-[0-9a-f]{8}")
_SPARED = "panels.txt"  # in such a folder: those that must stay
_MOST_COPIES = 16
_SPARE_SHARE, _SPARE_VECTORS = 1 / 8, 64  # earlier saves may take the larger of these, beyond the latest


class Recovery(NamedTuple):
    state: StateFile | None
    damage: str = ""  # which made it go back
    set_aside: str = ""  # what became of the later saves


class _Copy(NamedTuple):
    panels: dict[str, int]  # their bytes
    own_bytes: int


class Saves:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._copies: dict[int, _Copy] = {}  # by number, in ascending order
        self._latest: dict[str, int] = {}
        self._allowance = 0.0
        self._is_known = False  # until then, nothing may be removed

    def _named(self, pattern: re.Pattern[str]) -> list[str]:
        try:
            return [path.name for path in self._folder.iterdir() if pattern.fullmatch(path.name)]
        except OSError as error:
            raise read_failure(self._folder, error) from None

    def _numbers(self) -> list[int]:
        return sorted(int(name.removesuffix(".npz").rpartition("-")[2]) for name in self._named(_COPY))

    def _state_names(self) -> list[str]:
        """The newest first."""
        return [STATE_NAME, *map(_copy_name, reversed(self._numbers()))]

    def _readable(self, name: str) -> StateFile | None:
        with suppress(Damage):
            return files.read_state(self._folder, name)
        return None

    def newest(self) -> StateFile | None:
        """The latest state that can be read, whatever its panels are like."""
        return next(filter(None, map(self._readable, self._state_names())), None)

    def recover(self, suits: Callable[[StateFile], bool]) -> Recovery:
        """The last save that suits, and whose every byte is sound. If a file cannot be read, nothing is changed."""
        state, damages, named = self._last_sound(suits)
        for number in self._numbers():
            if (name := _copy_name(number)) not in damages and (earlier := self._readable(name)):
                self._copies[number] = _Copy(_panel_bytes(earlier), len(files.encoded(earlier)))
        self._note_latest(state)
        unused = {*self._named(_PANEL), *named} - self._in_use()
        unsound = [name for name in damages if (self._folder / name).exists()]
        is_new = not (state or unsound or unused)
        set_aside = self._set_aside(unsound, unused) if damages and (unsound or unused) else ""
        self._is_known = True
        if state and (damages or not self._copies or self._copies[max(self._copies)].panels != self._latest):
            with suppress(SolverError):  # the next save will tell of a full disk
                self.add(state)
        self.tidy()
        return Recovery(state, "" if is_new else next(iter(damages.values()), ""), set_aside)

    def _last_sound(self, suits: Callable[[StateFile], bool]) -> tuple[StateFile | None, dict[str, str], set[str]]:
        """The last sound save that suits; what is wrong with each later one; and the panels that those name."""
        damages: dict[str, str] = {}
        flaws: dict[files.PanelFile, str | None] = {}
        named: set[str] = set()
        for name in self._state_names():
            try:
                if (state := files.read_state(self._folder, name)) is None:
                    raise Damage(f"{self._folder / name} is missing")
                if not suits(state):
                    continue
                named.update(_panel_bytes(state))
                for panel in state.panels:
                    if panel not in flaws:
                        flaws[panel] = files.flaw_of(self._folder, panel, state.vector_bytes)
                    if flaws[panel]:
                        raise Damage(flaws[panel])
            except Damage as damage:
                damages[name] = str(damage)
            else:
                return state, damages, named
        return None, damages, named

    def _set_aside(self, states: list[str], panels: set[str]) -> str:
        """A file that seems missing or garbled may be sound after all, once its server is back."""
        aside = self._folder / f"polfed-mpi-damaged-{secrets.token_hex(4)}"
        try:
            aside.mkdir()
            write_via_memory(aside / _SPARED, lambda file: file.write("\n".join(sorted(panels)).encode()))
            for name in reversed(states):
                (self._folder / name).rename(aside / name)
            size = sum((self._folder / name).stat().st_size for name in panels.intersection(self._named(_PANEL)))
        except OSError as error:
            raise write_failure(aside, error) from None
        return (
            f"What could not be used is kept until the result is written; to free its {format_bytes(size)} sooner, "
            f"delete {aside}"
        )

    def _note_latest(self, state: StateFile | None) -> None:
        self._latest = _panel_bytes(state) if state else {}
        least = _SPARE_VECTORS * state.vector_bytes if state else 0
        self._allowance = max(_SPARE_SHARE * sum(self._latest.values()), least)

    def add(self, state: StateFile) -> None:
        """Make this state the latest. Its panels must be on the disk."""
        data, number = files.encoded(state), max(self._copies, default=0) + 1
        files.write_state(self._folder, data)
        self._note_latest(state)
        with suppress(SolverError):  # the save counts without it
            files.write_state(self._folder, data, _copy_name(number))
            self._copies[number] = _Copy(self._latest, len(data))
        self._thin()

    def _extra_bytes(self, numbers: Iterable[int], held: dict[str, int]) -> int:
        panels = {name: size for number in numbers for name, size in self._copies[number].panels.items()}
        return sum(size for name, size in panels.items() if name not in held)

    def _distant(self, allowance: float) -> list[int]:
        return [number for number in self._copies if self._extra_bytes([number], self._latest) > allowance]

    def _thin(self) -> None:
        """Keeps evenly spaced saves within the allowance, and the last from before the vectors were written anew."""
        distant = self._distant(self._allowance)
        held = self._latest | (self._copies[distant[-1]].panels if distant else {})
        near = [number for number in self._copies if number not in distant]
        while len(near) > _MOST_COPIES or (
            self._extra_bytes(near[:-1], held) + sum(self._copies[number].own_bytes for number in near[:-1])
            > self._allowance
        ):
            gaps = [following - before for before, following in zip([0, *near], near[1:], strict=False)]
            del near[gaps.index(min(gaps))]
        self._copies = {number: self._copies[number] for number in sorted(near + distant[-1:])}

    def before_replacing(self, panels: list[files.PanelFile]) -> None:
        """Drop the distant saves if these panels are many, so that the folder never holds a third set of vectors."""
        if sum(self._latest.get(panel.name, 0) for panel in panels) > self._allowance:
            self._drop(self._distant(self._allowance))

    def make_room(self) -> bool:
        """Gives up the earlier saves that have panels of their own. Returns whether there were any."""
        return self._drop(self._distant(0))

    def _drop(self, numbers: list[int]) -> bool:
        for number in numbers:
            del self._copies[number]
        self.tidy()
        return bool(numbers)

    def _in_use(self) -> set[str]:
        return set(self._latest).union(*(copy.panels for copy in self._copies.values()))

    def tidy(self) -> None:
        """Removes drafts, and what no save needs. Other people's files stay, and so does all if there is any doubt."""
        if not self._is_known:
            return
        with suppress(OSError, InputError):
            used = self._in_use() | set(map(_copy_name, self._copies))
            if state := files.read_state(self._folder):  # a write may fail after it has taken effect
                used.update(_panel_bytes(state))
            for aside in self._named(_ASIDE):
                if (spared := self._folder / aside / _SPARED).exists():
                    used.update(spared.read_text(errors="replace").split())
            for kind in (_DRAFT, _COPY, _PANEL):
                self._remove([name for name in self._named(kind) if name not in used])

    def _remove(self, names: list[str]) -> None:
        if names:
            sync_folder(self._folder)  # a state must be gone for good before its panels are
        for name in names:
            (self._folder / name).unlink(missing_ok=True)

    def clear(self) -> None:
        """Delete all saves, once the result is safe."""
        if not self._is_known:
            return
        self._copies, self._latest = {}, {}
        with suppress(OSError, InputError):
            self._remove(self._state_names()[::-1])
            for aside in self._named(_ASIDE):
                shutil.rmtree(self._folder / aside)
        self.tidy()


def _copy_name(number: int) -> str:
    return f"polfed-mpi-state-{number}.npz"


def _panel_bytes(state: StateFile) -> dict[str, int]:
    return {panel.name: panel.columns * state.vector_bytes for panel in state.panels}

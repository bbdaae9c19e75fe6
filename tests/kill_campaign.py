"""Kills every method at random moments, with full disks and damaged files, and resumes it on other ranks.

    unshare -Urm .venv/bin/python tests/kill_campaign.py FOLDER [--kills 100] [--seconds S] [--jobs 1] [--seed 0]

`unshare` lets it mount a small disk of its own to fill. FOLDER keeps the outcomes, so the same command goes on with a
campaign that --seconds has ended. Each resumed run must give the levels and observables of an undisturbed one.
"""

import argparse
import json
import os
import shlex
import shutil
import subprocess
import sys
import threading
import time
import traceback
from collections import Counter, defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import pairwise
from pathlib import Path

import h5py
import numpy as np
import psutil
from kills import kill
from launch import ENVIRONMENT, launcher

MEASURED = "--observables entropy,ipr,szsz --vectors"
METHODS = {
    "polfed": f"solve -L 12 -W 3 --nev 60 --method polfed {MEASURED}",
    "band": f"solve -L 12 -W 3 --nev 30 --method band {MEASURED}",
    "interval": f"solve -L 11 -W 3 --interval -1.2 1.2 --method polfed {MEASURED}",
    "moments": "spectrum -L 12 -W 3 --method moments",
    "unitary band": f"solve --model kicked-ising -L 10 -W 2 --nev 30 --method band {MEASURED}",
    "unitary polfed": f"solve --model brickwork -L 9 --nev 20 --method polfed {MEASURED}",
    "unitary moments": "spectrum --model kicked-ising -L 9 -W 2 --method moments",
}
FAULTS = ("kill", "full disk", "damage", "kill", "damage")  # their number and that of the methods share no factor
STAGES = ("set-up", "search", "saving", "closing steps", "observables", "writing")
LEVELS_AGREE, OBSERVABLES_AGREE = 1e-9, 1e-6
PATIENCE = 180
ONE_AT_A_TIME = threading.Lock()


class Run:
    """The program, which notes each stage that it enters."""

    def __init__(self, method, ranks, disk):
        self.log, self.errors = disk.with_suffix(".stages"), disk.with_suffix(".errors")
        self.log.write_text("")
        self._members = []
        line = f"{METHODS[method]} --checkpoint saved -q -o out.h5"
        command = [*launcher(ranks), sys.executable, Path(__file__).with_name("kill_victim.py"), self.log]
        with self.errors.open("w") as errors:
            self.process = psutil.Popen(
                [*command, *shlex.split(line)], cwd=disk, env=ENVIRONMENT, stdin=subprocess.DEVNULL, stdout=errors,
                stderr=errors,
            )  # fmt: skip

    def stages(self):
        return [(float(line[:20]), line[20:]) for line in self.log.read_text().split("\n")[:-1]]

    def reach(self, stage, visit, delay):
        self._wait_for("\n", 0)
        with suppress(psutil.NoSuchProcess):  # now, as listing them takes longer than a short stage
            self._members = [self.process, *self.process.children(recursive=True)][::-1]
        self._wait_for(f"{stage}\n", visit)
        time.sleep(delay)

    def _wait_for(self, line, earlier):
        deadline = time.monotonic() + PATIENCE
        while self.process.poll() is None and self.log.read_text().count(line) <= earlier:
            assert time.monotonic() < deadline, "it hangs"
            time.sleep(0.003)

    def strike(self):
        """Returns whether it was still running."""
        was_alive = self.process.poll() is None
        for member in self._members:
            with suppress(psutil.NoSuchProcess):
                member.kill()
        for member in self._members:
            kill(member)
        return was_alive

    def finish(self):
        try:
            status = self.process.wait(PATIENCE)
        finally:
            kill(self.process)
        errors = self.errors.read_text()
        assert "Traceback" not in errors, errors
        return status, errors


def read_result(path):
    with h5py.File(path) as file:
        observables = {name: values[:] for name, values in file.get("observables", {}).items()}
        if "eigenvectors" in file:  # their weights, as their phases are free
            observables["weights"] = np.abs(file["eigenvectors"][:]) ** 2
        return file["eigenvalues"][:], observables


def empty(disk):
    for path in disk.iterdir():
        shutil.rmtree(path) if path.is_dir() else path.unlink()


def undisturbed(method, disk, folder):
    """Its result, and the length of each visit to each stage."""
    result, timing = folder / f"{method}.h5", folder / f"{method}.json"
    if not timing.exists():
        empty(disk)
        run = Run(method, 1, disk)
        status, errors = run.finish()
        assert status == 0, errors
        visits, stages = defaultdict(list), run.stages()
        for (start, stage), (end, _) in pairwise(stages):
            visits[stage].append(end - start)
        shutil.copy(disk / "out.h5", result)
        timing.write_text(json.dumps({stage: visits[stage] for stage in STAGES if stage in visits}))
    return read_result(result), json.loads(timing.read_text())


def random_moment(visits, random):
    """Half are uniform in time. The others take each stage alike, or the short ones would hardly be hit."""
    weights = np.array([sum(lengths) for lengths in visits.values()]) ** random.integers(2)
    stage = random.choice(list(visits), p=weights / weights.sum())
    visit = random.choice(len(visits[stage]), p=np.divide(visits[stage], sum(visits[stage])))
    return stage, visit, random.uniform(0, visits[stage][visit])


def fill(disk):
    with suppress(OSError), (disk / "ballast").open("ab", buffering=0) as file:
        os.posix_fallocate(file.fileno(), 0, max(1, file.tell() + shutil.disk_usage(disk).free - (4 << 20)))
        while True:
            file.write(bytes(1 << 16))


def damage(saved, random):
    """A file of the latest save. Returns what was done, or None if there is no save yet."""
    from polfed_mpi.storage.checkpoints.files import STATE_NAME, read_state

    if (state := read_state(saved)) is None:
        return None
    hits_state = not state.panels or random.random() < 0.25
    path = saved / (STATE_NAME if hits_state else state.panels[random.integers(len(state.panels))].name)
    how, data = random.choice(["garbled", "cut", "removed"]), bytearray(path.read_bytes())
    at = random.integers(len(data) - 256)
    data[at : at + 256] = random.bytes(256)
    path.unlink() if how == "removed" else path.write_bytes(data if how == "garbled" else data[:at])
    return f"{'state' if hits_state else 'panel'} {how}"


def interrupt(method, fault, ranks, visits, disk, random):
    """Returns the stage in which the kill fell. A run that has written its result by then does not count."""
    while True:
        empty(disk)
        run = Run(method, ranks, disk)
        run.reach(*random_moment(visits, random))
        if fault == "full disk":
            fill(disk)
            time.sleep(random.uniform(0, 0.2) * sum(map(sum, visits.values())))
        was_alive = run.strike()
        run.finish()
        if was_alive and not (disk / "out.h5").exists() and run.stages()[-1][1] in STAGES:
            return run.stages()[-1][1]


def trial(number, seed, disk, folder):
    from polfed_mpi.storage.checkpoints.files import read_state

    random = np.random.default_rng([seed, number])
    method, fault = list(METHODS)[number % len(METHODS)], FAULTS[number % len(FAULTS)]
    with ONE_AT_A_TIME:
        (levels, observables), visits = undisturbed(method, disk, folder)
    before, after = map(int, random.permutation([1, 2, 3])[:2])
    outcome = {"method": method, "fault": fault, "ranks": f"{before} to {after}"}
    while True:
        outcome["stage"] = interrupt(method, fault, before, visits, disk, random)
        state = read_state(disk / "saved")
        if fault != "damage" or (harm := damage(disk / "saved", random)):
            break
    if fault == "full disk":  # a job that starts too soon must fail cleanly, or get by on what it frees
        fill(disk)
        status, errors = Run(method, 1, disk).finish()
        assert status == 0 or (status in (1, 2) and ("No space left" in errors or "free" in errors)), errors
        (disk / "ballast").unlink()
        (disk / "out.h5").unlink(missing_ok=True)
        state = read_state(disk / "saved")
    run = Run(method, after, disk)
    status, errors = run.finish()
    assert status == 0, errors
    is_finished = state is not None and "info" in state.facts
    outcome["went on from"] = "the finished solve" if is_finished else "the last save" if state else "nothing saved"
    if fault == "damage":
        assert "the checkpoint is damaged" in errors, errors
        outcome |= {"damage": harm, "went on from": "afresh" if "afresh" in errors else "a sound save"}
    else:
        assert state is None or "damaged" not in errors, errors
        assert not is_finished or not {"search", "closing steps"} & {stage for _, stage in run.stages()}
    found, measured = read_result(disk / "out.h5")
    assert found.shape == levels.shape and measured.keys() == observables.keys()
    outcome["levels"] = float(np.abs(found - levels).max())
    outcome["observables"] = max((float(np.abs(measured[n] - observables[n]).max()) for n in measured), default=0.0)
    assert outcome["levels"] < LEVELS_AGREE and outcome["observables"] < OBSERVABLES_AGREE, outcome
    # A full disk may leave the levels under a spare name, on purpose.
    litter = {path.name for path in disk.iterdir() if fault != "full disk" or "out-" not in path.name} - {"out.h5"}
    assert not litter, litter
    return outcome


def report(outcomes):
    passed = [outcome for outcome in outcomes if "failure" not in outcome]
    for rows, columns in (
        ("method", "fault"),
        ("method", "stage"),
        ("went on from", "fault"),
        ("damage", "went on from"),
    ):
        counts = Counter((each[rows], each[columns]) for each in passed if rows in each)
        heads = sorted({column for _, column in counts}, key=lambda name: [*STAGES, name].index(name))
        print(f"\n{rows:<20}" + "".join(f"{head:>15}" for head in heads))
        for row in dict.fromkeys(row for row, _ in counts):
            print(f"{row:<20}" + "".join(f"{counts[row, head]:>15}" for head in heads))
    print("\nranks:", dict(sorted(Counter(outcome["ranks"] for outcome in passed).items())))
    worst = {name: max((outcome[name] for outcome in passed), default=0) for name in ("levels", "observables")}
    print(f"{len(passed)} of {len(outcomes)} right: levels within {worst['levels']:.1e}, ", end="")
    print(f"observables and the vectors' weights within {worst['observables']:.1e}")
    return len(passed) == len(outcomes)


def work_through(numbers, disk, asked, deadline):
    disk.mkdir(parents=True, exist_ok=True)
    if subprocess.run(["mount", "-t", "tmpfs", "-o", "size=64m", "kills", disk]).returncode:
        sys.exit("cannot mount a disk to fill; start this with unshare -Urm")
    try:
        while time.monotonic() < deadline and (number := next(numbers, None)) is not None:
            try:
                outcome = trial(number, asked.seed, disk, asked.folder)
            except (AssertionError, psutil.TimeoutExpired) as failure:
                outcome = {"failure": traceback.format_exception(failure)[-2:]}
                shutil.copytree(disk, asked.folder / f"failure-{number}", ignore=lambda *_: ["ballast"])
            print(number, outcome, flush=True)
            with (asked.folder / "outcomes.jsonl").open("a") as file:
                file.write(json.dumps({"number": number} | outcome) + "\n")
    finally:
        subprocess.run(["umount", "--lazy", disk])


def outcomes_in(folder):
    record = folder / "outcomes.jsonl"
    return [json.loads(line) for line in record.read_text().splitlines()] if record.exists() else []


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=lambda name: Path(name).resolve())
    parser.add_argument("--kills", type=int, default=100)
    parser.add_argument("--seconds", type=float, default=np.inf, help="after which no further kill is begun")
    parser.add_argument("--jobs", type=int, default=1, help="kills at once")
    parser.add_argument("--seed", type=int, default=0)
    asked = parser.parse_args()
    numbers = iter(sorted(set(range(asked.kills)) - {outcome["number"] for outcome in outcomes_in(asked.folder)}))
    disks, deadline = [asked.folder / f"disk{job}" for job in range(asked.jobs)], time.monotonic() + asked.seconds
    with ThreadPoolExecutor(asked.jobs) as pool:
        list(pool.map(lambda disk: work_through(numbers, disk, asked, deadline), disks))
    sys.exit(not report(outcomes_in(asked.folder)))


if __name__ == "__main__":
    main()

"""Comparing the working tree with an earlier commit, in one run.

Each version lives in a process of its own, and both run the working tree's cases. They take turns,
so that a drift in the machine's speed hits both alike.
"""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from statistics import geometric_mean
from typing import Any

from bench.outcome import ROUNDS, Outcome, costs, costs_more, faults
from bench.sections import Case, cases

ROOT = Path(__file__).resolve().parents[1]
CACHE = ROOT / "build" / "commits"  # Numba keeps each commit's machine code there too
SECONDS_A_CASE = 1.5  # after this, a case gets more rounds only while it looks worse
UNITS = {"time": (1e3, "ms"), "memory": (1e-6, "MB"), "calls": (1, "calls")}

Version = Callable[[Any], Outcome]


def git(*arguments: str) -> bytes:
    return subprocess.check_output(["git", "-C", ROOT, *arguments])


def export(commit: str) -> Path:
    """The folder that holds the library as it was at this commit."""
    try:
        name = git("rev-parse", "--verify", "--quiet", f"{commit}^{{commit}}").decode().strip()
    except subprocess.CalledProcessError:
        sys.exit(f"{commit!r} is no commit of this repository. See git log for those it has.")
    if not (CACHE / name).exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=CACHE) as scratch:  # so that none is left half done
            with tarfile.open(
                fileobj=io.BytesIO(git("archive", name, "mltorch", "kernels"))
            ) as tar:
                tar.extractall(Path(scratch, name), filter="data")
            Path(scratch, name).rename(CACHE / name)
    return CACHE / name


@contextmanager
def version(folder: Path) -> Iterator[Version]:
    """A function that has one run made by the library in this folder."""
    paths = folder, folder / "kernels", ROOT
    with subprocess.Popen(
        [sys.executable, "-m", "bench.worker"],
        cwd=folder,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, paths))},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    ) as process:

        def answer() -> Any:
            if not (process.stdout and (line := process.stdout.readline())):
                sys.exit(f"The process for {folder} ended with status {process.wait()}.")
            return json.loads(line)

        def run(request: Any) -> Outcome:
            print(json.dumps(request), file=process.stdin, flush=True)
            return Outcome(*answer())

        imported = [Path(each).parents[1] for each in answer()]
        if imported != list(paths[:2]):
            sys.exit(f"The process for {folder} imported the library from {imported} instead.")
        yield run


def take_turns(
    versions: Sequence[Version], request: Any, cost: str, quick: bool
) -> tuple[list[Outcome], list[Outcome]]:
    runs: tuple[list[Outcome], list[Outcome]] = [], []
    start = time.perf_counter()
    for number in range(1 if quick or cost == "calls" else ROUNDS):
        for side in (0, 1) if number % 2 else (1, 0):
            runs[side].append(versions[side](request))
        if not all(each[-1].costs for each in runs):
            return runs[0][-1:], runs[1][-1:]
        is_enough = cost == "memory" or time.perf_counter() - start > SECONDS_A_CASE
        if is_enough and not costs_more(cost, *runs):
            break
    return runs


def columns(cost: str, runs: Sequence[Outcome]) -> tuple[str, str, str]:
    last, scale = runs[-1], UNITS[cost][0]
    digits = 0 if cost == "calls" else 1
    return (
        "" if last.chi2 is None else f"{last.chi2:.10g}",
        ("" if last.n_iter is None else str(last.n_iter)) + "*" * bool(last.n_unconverged),
        "/".join(f"{scale * each:.{digits}f}" for each in costs(runs))
        or ("failed" if last.failure else "not taken"),
    )


def row(name: str, old: Sequence[str], new: Sequence[str], gain: str, remark: str = "") -> None:
    pairs = zip(old, new, (13, 6, 9), strict=True)
    cells = " |".join(f" {a:>{width}} {b:>{width}}" for a, b, width in pairs)
    print(f"{name:40}{cells} | {gain:>6}  {remark}".rstrip(), flush=True)


def compare_section(
    versions: Sequence[Version], section: str, quick: bool, *options: Any
) -> list[str]:
    """Prints its table, and returns what has got worse."""
    listed: list[Case] = cases(section, *options)
    worse, gains = [], defaultdict(list)
    heads = "chi2", "iter.", UNITS[listed[0].cost][1]
    print()
    row(f"== {section}", heads, ["now"] * 3, "gain")
    for index, case in enumerate(listed):
        if case.needs_data and not os.environ.get("MLTORCH_DATA"):
            print(f"{case.name:40} skipped: MLTORCH_DATA is not set")
            continue
        old, new = take_turns(versions, [index, section, *options], case.cost, quick)
        gain, remark = "", old[-1].failure and f"earlier: {old[-1].failure}"
        if old[-1].costs and new[-1].costs and costs(old)[0] > 0 and costs(new)[0] > 0:
            gains[case.group].append(costs(old)[0] / costs(new)[0])
            gain = f"{gains[case.group][-1]:.2f}"
        if found := ", ".join(faults(case.cost, old, new)):
            worse.append(f"{section}, {case.name}: {found}")
            remark = f"WORSE: {found}"
        row(case.name, columns(case.cost, old), columns(case.cost, new), gain, remark)
    for group, each in gains.items():
        if group or len(gains) == 1:
            print(f"geometric mean of the gain, {group or section}: {geometric_mean(each):.2f}")
    if len(grouped := [each for group, each in gains.items() if group]) > 1:
        print(f"geometric mean of the gain, all those: {geometric_mean(chain(*grouped)):.2f}")
    return worse


def compare(
    commit: str, sections: Sequence[str], quick: bool, seeds: Sequence[int], starts: dict[str, Any]
) -> bool:
    """Whether nothing has got worse."""
    start, folder, worse = time.perf_counter(), export(commit), []
    print(
        f"Each pair is {folder.name[:7]} and then the working tree; the gain is the first cost over"
        " the second.\nA star marks a fit that has not converged. Calls are marginal/overall."
    )
    with version(folder) as earlier, version(ROOT) as current:
        for section in sections:
            worse += compare_section((earlier, current), section, quick, seeds, starts)
    print(f"\n{len(worse)} worse beyond noise, after {time.perf_counter() - start:.0f} s")
    for line in worse:
        print(f"  {line}")
    return not worse

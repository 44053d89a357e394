"""One of three processes: ``python -m tests.member FOLDER RANK NAME...``.

It fits the named cases, then goes through the mishaps, and pickles what it saw. The last one dies.
"""

import datetime
import os
import pickle
import sys
import warnings
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
import torch
import torch.distributed as dist

import mltorch
from mltorch import noise
from mltorch._objective.problem import Problem
from mltorch_kernels.cpu import readiness
from tests.large_cases import NAMES, case
from tests.likelihoods import spiked
from tests.simulated import sources

SHARES = [(0, 17, 41, 60), (0, 0, 1, 60), (0, 35, 35, 60), (0, 25, 60), (0, 0, 60)]


def shares(name):
    """The ends of each process's rows. Some hold none or one, and some groups have two."""
    return SHARES[NAMES.index(name) % len(SHARES)]


def saturated():
    """Data with spikes, their sd, and each cell's upper limit."""
    rng = np.random.default_rng(0)
    X, _, sd, _ = spiked(rng, (60, 14), 2, height=-20)
    return X, sd, rng.uniform(0.8, 1.2, X.shape)


def outcome(call):
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return call()
    except Exception as error:
        return type(error), str(error)


def fit_cases(names, rank, groups):
    found = {}
    for name in names:
        problem, ends = case(name), shares(name)
        if rank < len(ends) - 1:
            limit = problem.limit(14) if rank == 1 else None
            rows = slice(*ends[rank : rank + 2])
            found[name] = problem.fit(rows, group=groups[len(ends) - 1], memory_limit=limit)
    return found


def mishaps(rank, folder):
    problem, rows = case("second order"), slice(20 * rank, 20 * rank + 20)
    X, sd, world = problem.X[rows], problem.errors(rows)["sd"], dist.group.WORLD
    bad, cube = sd.copy(), case("parafac").X[rows]
    bad[4, 5] = -1
    mixed, mixed_sd = sources(4)  # its first start ends in a local minimum

    def fit(only=None, **odd):
        given = {"X": X, "rank": 2, "sd": sd, "group": world}
        return lambda: mltorch.numpy.mlpca(**given | (odd if only in (None, rank) else {}))._result

    def misled():
        step = Problem.als_step

        def with_an_extra_sum(problem, point):
            problem.objective.total(torch.zeros(977))
            return step(problem, point)

        if rank == 1:
            Problem.als_step = with_an_extra_sum
        try:
            fit()()
        finally:
            Problem.als_step = step

    def robust():
        X, sd, upper = (each[rows] for each in saturated())
        limit = problem.limit(7) if rank == 1 else None
        return fit(X=X, sd=sd, limits=(None, upper), loss="huber", memory_limit=limit)()

    def uncompiled():
        with patch.object(readiness, "_state", readiness.State(*["absent", True] * (rank == 1))):
            return fit()()

    names = [f"channel {k}" for k in range(14)]
    checkpoint = folder / f"only the first is used {rank}"
    return {
        "bad sd": fit(1, sd=bad),
        "bad sd beside an empty process": fit(**[{"X": X[:0]}, {}, {"sd": bad}][rank]),
        "words": fit(2, X=[["a", "b"]]),
        "columns": fit(2, X=X[:, 1:], sd=sd[:, 1:]),
        "order of columns": fit(X=pd.DataFrame(X, columns=names[:: -1 if rank else 1])),
        "labels of sd": fit(
            1, X=pd.DataFrame(X, columns=names), sd=pd.DataFrame(sd).add_prefix("other")
        ),
        "rank": fit(0, rank=3),
        "rank too high": fit(rank=15),
        "max_iter": fit(1, max_iter=0),
        "kind of noise": fit(1, sd=None, noise=noise.LowRank(sd, np.ones((14, 1)))),
        "tied rows": fit(0, sd=None, noise=noise.Correlated(np.eye(20) + 1, 0)),
        "all empty": fit(X=X[:0]),
        "known scores": lambda: mltorch.parafac(
            cube, 1, constraints={0: np.ones((20, 1))}, group=world
        ),
        "out of step": misled,
        "one without the compiled kernels": uncompiled,
        "no seed": fit(init="random", seed=None),
        "a process without observations": fit(1, X=np.full_like(X, np.nan)),
        "a profile of its own": fit(sd=problem.errors(slice(None))["sd"][rank]),
        "a covariance of its own": fit(sd=None, noise=noise.Correlated(np.eye(14) + rank + 1)),
        "searched": lambda: mltorch.mcr(mixed[rows], 4, sd=mixed_sd[rows], group=world),
        "a loss and limits": robust,
        "stopped": fit(checkpoint=checkpoint, max_iter=4),
        "resumed": fit(checkpoint=checkpoint),
    }


def die_in_a_fit(rank):
    if rank == 2:
        Problem.als_step = lambda *_: os._exit(9)
    problem, rows = case("mlpca"), slice(20 * rank, 20 * rank + 20)
    return problem.fit(rows, group=dist.group.WORLD)


def main(folder, rank, *names):
    folder, rank = Path(folder), int(rank)
    torch.set_num_threads(1)
    dist.init_process_group(
        "gloo",
        init_method=(folder / "store").as_uri(),
        rank=rank,
        world_size=3,
        timeout=datetime.timedelta(minutes=10),
    )
    found = fit_cases(names, rank, {3: dist.group.WORLD, 2: dist.new_group([0, 1])})
    found |= {name: outcome(call) for name, call in mishaps(rank, folder).items()}
    (folder / f"found {rank}").write_bytes(pickle.dumps(found))
    death = outcome(lambda: die_in_a_fit(rank))
    (folder / f"death {rank}").write_bytes(pickle.dumps(death))


if __name__ == "__main__":
    main(*sys.argv[1:])

"""Runs every mix of a released binary's processes and a new one's: `mixed_versions.py RELEASED NEW`."""

import itertools
import json
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from typing import Any

# The keys, the flags, and by how much the bound may fall short of the release's own. With 0 it must be equal.
CASES = [
    ("", "", 0.0),
    ("", "--model exact --weight-bits 9", 0.0),
    ("", "--beams rzf", 0.0),
    ("", "--objective max-min", 0.02),
    ("", "--best", 0.02),
    ("--set cells=2 --neighbour-db 10", "", 0.0),
    ("--set slots=100", "--best --protocol tracking --exchange-every 5", 0.02),
]


def answer(binary: str, words: str, folder: str) -> Any:
    done = subprocess.run([binary, *words.split(), "--json"], cwd=folder, capture_output=True, text=True, timeout=120)
    if done.returncode:
        sys.exit(f"{binary} {words}: {done.stderr}")
    return json.loads(done.stdout)


def mixed(binaries: tuple[str, ...], flags: str, mbss: int, folder: str) -> Any:
    """The result of a coordinator, a pool, its RRHs and the MBSs of these four binaries."""
    coordinator, pool, rrhs, mbs = binaries
    with ExitStack() as stack:

        def start(binary: str, words: str) -> Any:
            words += " --log-level error"
            process = subprocess.Popen([binary, *words.split()], cwd=folder, stdout=subprocess.PIPE, text=True)
            stack.enter_context(process)
            stack.callback(process.kill)
            return process.stdout

        pool_url = start(pool, "bbu-pool bbu-pool.json --listen 0").readline().split()[-1]
        urls = [start(mbs, f"mbs-node mbs-{index}.json --listen 0").readline().split()[-1] for index in range(mbss)]
        start(rrhs, f"rrh rrhs.json --bbu-pool {pool_url}")
        return answer(
            coordinator, f"coordinator network.json --bbu-pool {pool_url} --mbs {' '.join(urls)} {flags}", folder
        )


def main(released: str, new: str) -> None:
    for keys, flags, margin in CASES:
        with tempfile.TemporaryDirectory() as folder:
            answer(released, f"split {keys} --fronthaul --out .", folder)
            mbss = 2 if "cells=2" in keys else 1
            mixes = list(itertools.product((released, new), repeat=4))[:-1]
            own, *bounds = (mixed(binaries, flags, mbss, folder)["sum_se_bound"] for binaries in mixes)
        lowest, highest = min(bounds) / own - 1, max(bounds) / own - 1
        print(f"{len(bounds)} mixes of `{keys} {flags}`: from {lowest:+.1e} to {highest:+.1e} of the release's bound")
        if lowest < -margin - 1e-9 or (highest > 1e-9 and not margin):
            sys.exit("That is not the release's result.")


if __name__ == "__main__":
    main(*sys.argv[1:])

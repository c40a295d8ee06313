"""What Python adds to Rust alone, beside a plain NumPy WMMSE: `pip install . && python benches/python_speed.py`.

Python and Rust take turns on the same drops, so that a slow spell of the machine hits both.
"""

import statistics
import subprocess
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import hcran
import numpy as np
from numpy.typing import NDArray

Complex = NDArray[np.complex128]
STACK = 1_000
TURNS = 15


def seconds(work: Callable[[], object], calls: int = 1) -> float:
    def timed() -> float:
        began = time.perf_counter()
        work()
        return time.perf_counter() - began

    return statistics.median(timed() for _ in range(calls))


def wmmse(h: Complex, known: hcran.Estimates, error: NDArray[np.float64]) -> Complex:
    """Robust WMMSE on the estimates `h` as [site antenna, user], whose errors have the variance `error`.

    Each site's multiplier follows its power by a few fixed-point steps, and the beams are then scaled into the limits.
    """
    site, allowed = known.site_of_row, known.serving[known.site_of_row]
    rows = [np.flatnonzero(user) for user in allowed.T]

    def load(w: Complex) -> NDArray[np.float64]:
        return np.bincount(site, (abs(w) ** 2).sum(axis=1)) / known.max_power_w

    w = h * allowed
    w = w / np.sqrt(np.maximum(load(w), 1e-300))[site, None]
    multiplier, last = np.ones(len(known.max_power_w)), 0.0
    for _ in range(200):
        received = h.conj().T @ w
        total = (abs(received) ** 2).sum(axis=1) + error.T @ (abs(w) ** 2).sum(axis=1) + known.noise_w
        equaliser = received.diagonal() / total
        weight = 1 / (1 - (equaliser.conj() * received.diagonal()).real)
        rate = float(np.log2(weight).sum())
        if rate - last < 1e-3 * rate:
            break
        last, price = rate, weight * abs(equaliser) ** 2
        gram = (h * price) @ h.conj().T + np.diag(error @ price)
        for _ in range(5):
            for m, own in enumerate(rows):
                block = gram[np.ix_(own, own)] + np.diag(multiplier[site[own]])
                w[own, m] = np.linalg.solve(block, h[own, m] * equaliser[m] * weight[m])
            multiplier = np.maximum(multiplier * np.sqrt(load(w)), 1e-9)
        w /= np.sqrt(np.maximum(load(w), 1))[site, None]
    return w


def main() -> None:
    command = ["cargo", "bench", "--quiet", "--bench", "alone", "--", "--serve"]
    rust = subprocess.Popen(
        command, cwd=Path(__file__).parent, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    )

    def alone(path: str, draws: int, calls: int) -> float:
        assert rust.stdin and rust.stdout
        print(path, draws, calls, file=rust.stdin, flush=True)
        return float(rust.stdout.readline())

    def weights(drop: hcran.Drop, draws: int) -> Complex:
        return hcran.solve(drop, draws=draws, progress=False).w

    with tempfile.TemporaryDirectory() as folder, rust:
        path = f"{folder}/drop.npz"
        for name, slots, draws, calls in (
            ("one drop", 1, 1000, 100),
            ("one drop", 1, 0, 300),
            ("a stack", STACK, 1000, 1),
        ):
            pairs = []
            for seed in range(TURNS):
                hcran.Scenario(slots=slots, speed_kmh=3 if slots == 1 else 300).draw(seed).save(path)
                work = partial(weights, hcran.Drop.load(path), draws)
                pairs.append((alone(path, draws, calls), seconds(work, calls)))
            theirs, ours = (1e3 * statistics.median(side) for side in zip(*pairs, strict=True))
            ratio = statistics.median(python / rust for rust, python in pairs)
            print(
                f"{name}, {draws} draws: Rust alone {theirs:.3f} ms, Python with `w` {ours:.3f} ms; {ratio:.2f} times"
            )

    stack = hcran.Scenario(slots=STACK, speed_kmh=300).draw(0)
    known, w = hcran.estimate(stack), np.zeros_like(stack.channel)

    def in_numpy() -> None:
        w[:, 0] = [wmmse(h, known, known.error_variance[known.site_of_row]) for h in known.h_hat[:, 0]]

    ours = partial(hcran.solve, stack, model="exact", protocol="priced", draws=0)
    slow, fast = seconds(in_numpy), seconds(ours, 5)
    theirs = hcran.evaluate(stack, w, draws=0).sum_se_realised
    print(f"{STACK} realisations, exact model: NumPy WMMSE {slow:.1f} s for a sum SE of {theirs:.1f}")
    print(f"  hcran {fast:.2f} s for {ours().sum_se_realised:.1f}; {slow / fast:.0f} times faster")


if __name__ == "__main__":
    main()

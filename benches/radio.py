"""A radio's slot beside batched RZF in NumPy: `pip install . && OPENBLAS_NUM_THREADS=1 python benches/radio.py`.

All take turns on the same channels, so that a slow spell of the machine hits them alike. A radio never rests, so
each turn is run twice and the second is timed: a core that has been idle is slow for a while.
"""

import ctypes
import platform
import time
from collections.abc import Callable
from typing import Any

import hcran
import numpy as np
from numpy.typing import ArrayLike, NDArray

Complex = NDArray[np.complex128]
BLOCKS, SLOTS, TURNS = 273, 20, 15
LIMIT_W, NOISE_W = 1.0, 1e-13
METHODS: dict[str, dict[str, Any]] = {"--beams rzf": {"beams": "rzf"}, "tracking": {"protocol": "tracking"}}


def keep_memory() -> None:
    """Stops glibc from returning freed arrays to the system, which can double NumPy's time and flatter us."""
    if platform.libc_ver()[0] == "glibc":
        trim_threshold, mmap_max = -1, -4
        ctypes.CDLL(None).mallopt(trim_threshold, 2**31 - 1)
        ctypes.CDLL(None).mallopt(mmap_max, 0)


def draw(sites: int, antennas: int, users: int, rice: float = 0) -> hcran.Drop:
    """Fading that is new in every slot and block, at SNRs per antenna of 10 to 40 dB, with the Rice factor `rice`."""
    rng = np.random.default_rng(0)
    deviation = np.sqrt(NOISE_W / LIMIT_W / 2 * 10 ** rng.uniform(1, 4, (sites, 1, users)))
    h = deviation * (rng.normal(size=(SLOTS, BLOCKS, sites, antennas, users, 2)) @ [1, 1j])
    rays = np.arange(antennas)[:, None] * np.sin(rng.uniform(-1, 1, (sites, 1, users)))
    phases = rays + rng.uniform(0, 2, (SLOTS, BLOCKS, sites, 1, users))
    h = (h + deviation * np.sqrt(2 * rice) * np.exp(1j * np.pi * phases)) / np.sqrt(1 + rice)
    layout = "realisation,subcarrier,site,antenna,user"
    return hcran.Drop.from_channels(
        h, layout=layout, conjugate=False, realisation="all", subcarrier="all", clusters="all", rrh_power_dbm=30
    )


def rzf(h: Complex, sites: int) -> Complex:
    """Beams of equal power for `h` as [block, site antenna, user], with the busiest site at its limit."""
    blocks, _, users = h.shape
    w = h @ np.linalg.inv(h.conj().swapaxes(1, 2) @ h + users * NOISE_W / (sites * LIMIT_W) * np.eye(users))
    power = (w.real**2 + w.imag**2).reshape(blocks, sites, -1, users).sum(axis=2)
    share = 1 / power.sum(axis=1, keepdims=True)
    busiest = (power * share).sum(axis=2, keepdims=True).max(axis=1, keepdims=True)
    w *= np.sqrt(share * LIMIT_W / busiest)
    return np.asarray(w)


def stepped(design: Callable[[Complex], object], channel: Complex) -> Callable[[], None]:
    def work() -> None:
        for h in channel:
            design(h)

    return work


def engine(drop: hcran.Drop, method: str, threads: int = 1, error: ArrayLike = 0) -> Callable[[Complex], Complex]:
    engine = hcran.Engine(drop, best=True, threads=threads, progress=False, **METHODS[method])
    return lambda h: engine.step(estimate=h, error_variance=error)


def take_turns(works: dict[str, Callable[[], object]]) -> dict[str, NDArray[np.float64]]:
    """The µs per block of each, in each turn."""
    block_us = {name: np.zeros(TURNS) for name in works}
    for turn in range(TURNS):
        for name, work in works.items():
            work()
            began = time.perf_counter()
            work()
            block_us[name][turn] = 1e6 * (time.perf_counter() - began) / (SLOTS * BLOCKS)
    return block_us


def compare(sites: int, antennas: int, users: int) -> None:
    drop = draw(sites, antennas, users)
    channel = np.ascontiguousarray(drop.channel)

    def solve(method: str, keep_beams: bool = False) -> Callable[[], hcran.Result]:
        options: dict[str, Any] = {"best": True, "csi": "known", "keep_beams": keep_beams, **METHODS[method]}
        return lambda: hcran.solve(drop, threads=1, progress=False, **options)

    works: dict[str, Callable[[], object]] = {"NumPy": stepped(lambda h: rzf(h, sites), channel)}
    for method in METHODS:
        works |= {f"{method}, {threads}": stepped(engine(drop, method, threads), channel) for threads in (1, 2)}
        works |= {f"{method}, solve": solve(method), f"{method}, kept": solve(method, keep_beams=True)}
    block_us = take_turns(works)
    numpy = block_us["NumPy"]
    theirs = hcran.evaluate(drop, np.array([rzf(h, sites) for h in channel]), csi="known", draws=0, progress=False)
    print(f"{sites} × {antennas} antennas, {users} users")
    print(f"  NumPy's RZF: {np.median(numpy):.1f} µs a block, for an SE of {theirs.sum_se_realised:.1f}")
    for method in METHODS:
        one, two, whole, kept = (block_us[f"{method}, {way}"] for way in (1, 2, "solve", "kept"))
        print(
            f"  {method}: {np.median(one):.1f} µs, {np.median(one / numpy):.2f} of NumPy's, for "
            f"{solve(method)().sum_se_realised:.1f}; a whole solve {np.median(whole / numpy):.2f}, "
            f"or {np.median(kept / numpy):.2f} if it keeps every slot's beams; "
            f"two threads {np.median(one / two):.2f} times one; {np.median(one) * BLOCKS / 500:.1f} cores for 0.5 ms"
        )


def harder(sites: int, antennas: int, users: int, rice: float, share: float) -> None:
    """Tracking with a line of sight, or on estimates whose errors have this `share` of each link's gain."""
    drop = draw(sites, antennas, users, rice)
    channel = np.ascontiguousarray(drop.channel)
    error = share * (abs(channel) ** 2).reshape(-1, sites, antennas, users).mean(axis=(0, 2))

    def bound(h: Complex, w: Complex) -> float:
        arriving = abs(h.conj().swapaxes(1, 2) @ w) ** 2
        total = arriving.sum(axis=2) + (abs(w) ** 2).reshape(BLOCKS, sites, -1).sum(axis=2) @ error + NOISE_W
        return float(np.log2(total / (total - arriving.diagonal(axis1=1, axis2=2))).sum(axis=1).mean())

    designs: dict[str, Callable[[Complex], Complex]] = {"NumPy": lambda h: rzf(h, sites)}
    designs["tracking"] = engine(drop, "tracking", error=error)
    numpy, ours = take_turns({name: stepped(design, channel) for name, design in designs.items()}).values()
    se = [bound(channel[0], design(channel[0])) for design in designs.values()]
    print(
        f"  tracking with a Rice factor of {rice:g} and errors of {share:.0%}: {np.median(ours / numpy):.2f} of "
        f"NumPy's time, for {se[1]:.1f} against {se[0]:.1f}"
    )


if __name__ == "__main__":
    keep_memory()
    for size in (1, 64, 16), (7, 8, 10):
        compare(*size)
        harder(*size, rice=100, share=0)
        harder(*size, rice=0, share=0.01)

"""A radio's slot beside batched RZF in NumPy: `pip install . && OPENBLAS_NUM_THREADS=1 python benches/radio.py`.

All take turns on the same channels, so that a slow spell of the machine hits them alike. A radio never rests, so
each turn is run twice and the second is timed: a core that has been idle is slow for a while.
"""

import statistics
import time
from collections.abc import Callable
from typing import Any

import hcran
import numpy as np
from numpy.typing import NDArray

Complex = NDArray[np.complex128]
BLOCKS, SLOTS, TURNS = 273, 20, 15
LIMIT_W, NOISE_W = 1.0, 1e-13
METHODS: dict[str, dict[str, Any]] = {"--beams rzf": {"beams": "rzf"}, "tracking": {"protocol": "tracking"}}


def draw(sites: int, antennas: int, users: int) -> hcran.Drop:
    """Rayleigh fading that is new in every slot and block, at SNRs per antenna of 10 to 40 dB."""
    rng = np.random.default_rng(0)
    deviation = np.sqrt(NOISE_W / LIMIT_W / 2 * 10 ** rng.uniform(1, 4, (sites, 1, users)))
    h = deviation * (rng.normal(size=(SLOTS, BLOCKS, sites, antennas, users, 2)) @ [1, 1j])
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


def compare(sites: int, antennas: int, users: int) -> None:
    drop = draw(sites, antennas, users)
    channel = np.ascontiguousarray(drop.channel)

    def stepped(design: Callable[[Complex], object]) -> Callable[[], None]:
        def work() -> None:
            for h in channel:
                design(h)

        return work

    def engine(method: str, threads: int) -> Callable[[], None]:
        engine = hcran.Engine(drop, best=True, threads=threads, progress=False, **METHODS[method])
        return stepped(lambda h: engine.step(estimate=h, error_variance=0))

    def solve(method: str, keep_beams: bool = False) -> Callable[[], hcran.Result]:
        options: dict[str, Any] = {"best": True, "csi": "known", "keep_beams": keep_beams, **METHODS[method]}
        return lambda: hcran.solve(drop, threads=1, progress=False, **options)

    works: dict[str, Callable[[], object]] = {"NumPy": stepped(lambda h: rzf(h, sites))}
    for method in METHODS:
        works |= {f"{method}, {threads}": engine(method, threads) for threads in (1, 2)}
        works |= {f"{method}, solve": solve(method), f"{method}, kept": solve(method, keep_beams=True)}
    seconds: dict[str, list[float]] = {name: [] for name in works}
    for _ in range(TURNS):
        for name, work in works.items():
            work()
            began = time.perf_counter()
            work()
            seconds[name].append(time.perf_counter() - began)

    def ratio(name: str, baseline: str) -> float:
        return statistics.median(a / b for a, b in zip(seconds[name], seconds[baseline], strict=True))

    block_us = {name: 1e6 * statistics.median(times) / (SLOTS * BLOCKS) for name, times in seconds.items()}
    theirs = hcran.evaluate(drop, np.array([rzf(h, sites) for h in channel]), csi="known", draws=0, progress=False)
    print(f"{sites} × {antennas} antennas, {users} users")
    print(f"  NumPy's RZF: {block_us['NumPy']:.1f} µs a block, for an SE of {theirs.sum_se_realised:.1f}")
    for method in METHODS:
        one, two, whole, kept = (f"{method}, {way}" for way in (1, 2, "solve", "kept"))
        print(
            f"  {method}: {block_us[one]:.1f} µs, {ratio(one, 'NumPy'):.2f} of NumPy's, for "
            f"{solve(method)().sum_se_realised:.1f}; a whole solve {ratio(whole, 'NumPy'):.2f}, "
            f"or {ratio(kept, 'NumPy'):.2f} if it keeps every slot's beams; "
            f"two threads {ratio(one, two):.2f} times one; {block_us[one] * BLOCKS / 500:.1f} cores for 0.5 ms"
        )


if __name__ == "__main__":
    compare(1, 64, 16)
    compare(7, 8, 10)

"""hcran beside plain RZF and WMMSE on 3GPP channels: python compare.py [CHANNELS.npz]

The file's `h` is in Sionna's layout, with a time step every 0.5 ms. Each cell is the realised sum SE in bit/s/Hz over
the second half of the slots, and the time to design one slot. Ours includes estimating and scoring, on one thread.
"""

import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import hcran
import numpy as np
from precoders import Array, rzf, wmmse

T = TypeVar("T")
WMMSE_ROUNDS = 30
LATE = {"sound_every": 4, "csi_delay": 1}
# Antennas per site, what the sites know, and how RZF and WMMSE estimate. At speed_kmh=0 old pilots are taken for fresh.
CASES: dict[str, tuple[int, dict[str, Any], dict[str, Any]]] = {
    "8 antennas a site; pilots every 2 ms, 0.5 ms late": (8, LATE, {"estimator": "latest", "speed_kmh": 0}),
    "The same, if RZF and WMMSE get our predicted channels": (8, LATE, {}),
    "1 antenna a site; known channels": (1, {"csi": "known"}, {}),
    "8 antennas a site; known channels": (8, {"csi": "known"}, {}),
}


def timed(work: Callable[[], T]) -> tuple[T, float]:
    """Its result, and the least seconds of three runs."""
    seconds = []
    for _ in range(3):
        began = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - began)
    return result, min(seconds)


def compare(channels: Array, knowledge: dict[str, Any], theirs: dict[str, Any]) -> list[tuple[float, float]]:
    """The SE and the seconds per slot of RZF, WMMSE and hcran."""
    frame: dict[str, Any] = {"noise_dbm": -94, "coherence": 200, "pilots": len(channels)}
    drop = hcran.Drop.from_channels(
        channels, layout="sionna", realisation="all", clusters="all", min_snr_db=-99, **frame
    )
    method: dict[str, Any] = {"best": True, "progress": False, "threads": 1, **knowledge}
    known, first = hcran.estimate(drop, **method, **theirs), knowledge.get("csi_delay", 0)
    sites, limit_w, slots = len(known.max_power_w), known.max_power_w[0], len(known.h_hat)
    h = known.h_hat[first:, 0].conj().swapaxes(1, 2) * np.sqrt(limit_w / known.noise_w)

    def scored(design: Callable[[], Array]) -> tuple[hcran.Result, float]:
        w = np.zeros_like(known.h_hat)
        w[first:, 0], seconds = timed(design)
        return hcran.evaluate(drop, w * np.sqrt(limit_w), draws=0, **method), seconds

    runs = [scored(lambda: rzf(h, sites)), scored(lambda: wmmse(h, sites, WMMSE_ROUNDS))]
    runs.append(timed(lambda: hcran.solve(drop, draws=0, **method)))
    settled = [np.mean([slot["sum_se_realised"] for slot in result.slots[slots // 2 :]]) for result, _ in runs]
    return [(float(se), seconds / slots) for se, (_, seconds) in zip(settled, runs, strict=True)]


if __name__ == "__main__":
    channels = np.load(sys.argv[1] if len(sys.argv) > 1 else Path(__file__).parent.parent / "umi/driving.npz")["h"]
    print(f"| {len(channels)} users, {channels.shape[2]} sites | RZF | WMMSE | hcran |\n|---|---|---|---|")
    for name, (antennas, knowledge, theirs) in CASES.items():
        figures = compare(channels[:, :, :, :antennas], knowledge, theirs)
        print(f"| {name} | {' | '.join(f'{se:.1f} in {1e6 * seconds:.0f} µs' for se, seconds in figures)} |")

"""Drives the engine from a simulator's own loop: python loop.py [CHANNELS.npz]

The file's `h` is one batch entry of Sionna's `cir_to_ofdm_channel`: [rx, rx_ant, tx, tx_ant, time, subcarrier].
"""

from __future__ import annotations

import sys
from pathlib import Path
from typing import Any, Literal

import hcran
import numpy as np
from numpy.typing import NDArray


def simulate(channels: NDArray[Any], estimator: Literal["latest", "predictive"]) -> NDArray[np.float64]:
    """Each user's SE in bit/s/Hz as [slot, user], with pilots every 2 ms that are heard one slot late."""
    # The drop gives the sites and the large-scale gains. The engine never sees its channels.
    drop = hcran.Drop.from_channels(channels, layout="sionna", subcarrier="all", clusters="all", noise_dbm=-94)
    engine = hcran.Engine(
        drop, best=True, protocol="tracking", estimator=estimator, sound_every=4, csi_delay=1, layout="sionna"
    )
    users, rates = len(channels), []
    throughput = np.ones(users)
    for slot in range(channels.shape[4]):
        h = channels[..., slot : slot + 1, :]
        # Our own scheduler is proportionally fair: it favours the users who have had little.
        w = engine.step(channel=h, weight=throughput.min() / throughput)
        power = abs(h.reshape(users, -1, len(w)).transpose(2, 0, 1) @ w) ** 2
        signal = np.einsum("fmm->fm", power)
        rates.append(engine.pre_log * np.log2(1 + signal / (power.sum(-1) - signal + drop.noise_w)).mean(0))
        throughput += 0.02 * (rates[-1] - throughput)
    return np.array(rates)


if __name__ == "__main__":
    channels = np.load(sys.argv[1] if len(sys.argv) > 1 else Path(__file__).parent.parent / "umi/driving.npz")["h"]
    for estimator in ("latest", "predictive"):
        se = simulate(channels, estimator)[channels.shape[4] // 2 :].mean(0)
        print(f"{estimator:10} {se.sum():6.1f} bit/s/Hz in all, {se.min():5.1f} for the weakest user")

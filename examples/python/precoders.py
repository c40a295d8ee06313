"""Plain RZF and WMMSE in NumPy, for many channels at once.

h is [channel, user, site antenna] with y = Hx, in units in which the noise and each site's power limit are 1. The sites
have equally many antennas, and w is [channel, site antenna, user].
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def site_power(w: Array, sites: int) -> Array:
    return np.asarray((abs(w) ** 2).sum(-1).reshape(len(w), sites, -1).sum(-1))


def within_limits(w: Array, sites: int) -> Array:
    """Puts the busiest site at its limit."""
    return np.asarray(w / np.sqrt(site_power(w, sites).max(-1))[:, None, None])


def rzf(h: Array, sites: int) -> Array:
    """Regularised zero forcing, with equal power for each user."""
    adjoint, users = h.conj().swapaxes(1, 2), h.shape[1]
    w = adjoint @ np.linalg.inv(h @ adjoint + users / sites * np.eye(users))
    return within_limits(w / np.linalg.norm(w, axis=1, keepdims=True), sites)


def wmmse(h: Array, sites: int, rounds: int) -> Array:
    """From RZF, with a multiplier per site that follows its power."""
    w, multipliers = rzf(h, sites), np.ones((len(h), sites))
    for _ in range(rounds):
        arrivals = h @ w
        total, signal = (abs(arrivals) ** 2).sum(-1) + 1, np.einsum("fmm->fm", arrivals)
        receiver, weight = signal / total, total / (total - abs(signal) ** 2)
        scaled = h * (np.sqrt(weight) * abs(receiver))[..., None]
        for _ in range(8):
            spread = scaled.conj().swapaxes(1, 2) / np.repeat(multipliers, h.shape[2] // sites, axis=1)[..., None]
            w = spread @ np.linalg.inv(scaled @ spread + np.eye(h.shape[1]))
            w = w * (np.sqrt(weight) * np.exp(1j * np.angle(receiver)))[:, None]
            multipliers = np.maximum(multipliers * np.sqrt(site_power(w, sites)), 1e-9)
        w = within_limits(w, sites)
    return w

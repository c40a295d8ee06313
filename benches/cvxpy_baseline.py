"""Times Algorithm 2 the paper's way, with each QCQP handed to a modelling tool, beside hcran on the same drops.

pip install cvxpy
python benches/cvxpy_baseline.py target/release/hcran
"""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import cvxpy as cp
import numpy as np
from numpy.typing import NDArray

DROPS = 3
Array = NDArray[Any]


class Drop:
    """The estimates of equations 3 to 7, in units of the noise."""

    def __init__(self, drop: dict[str, Any], pilot_of: Array) -> None:
        sites, noise = drop["sites"], 10 ** (drop["noise_dbm"] / 10 - 3)
        self.serving: list[list[int]] = [user["serving"] for user in drop["users"]]
        self.limits = [10 ** (site["max_power_dbm"] / 10 - 3) for site in sites]
        self.first_equaliser = noise**0.5
        tiers = ["bue" if sites[ks[0]]["kind"] == "mbs" else "rue" for ks in self.serving]
        power = np.array([10 ** (drop["pilot_power_dbm"][tier] / 10 - 3) for tier in tiers])
        shared = pilot_of[:, None] == pilot_of
        self.mean: list[Array] = []
        self.variance: list[Array] = []
        for k, site in enumerate(sites):
            h, n = (np.array(site[key]) @ [1, 1j] / noise**0.5 for key in ("channel", "pilot_noise"))
            gain = 10 ** (np.array(site["gain_db"]) / 10) / noise
            scale = np.array([k in ks for ks in self.serving]) * power**0.5 * gain / (shared @ (power * gain) + 1)
            self.mean.append(scale[:, None] * (shared @ (power[:, None] ** 0.5 * h) + n[pilot_of]))
            self.variance.append(gain * (1 - scale * power**0.5))

    def signal(self, w: dict[tuple[int, int], Any], m: int) -> Any:
        return sum(self.mean[k][m].conj() @ w[k, m] for k in self.serving[m])

    def solve_qcqp(self, f: Array, beta: Array) -> dict[tuple[int, int], Array]:
        """Equation 35, scaled so that its linear term has length 1."""
        w = {(k, m): cp.Variable(self.mean[k].shape[1], complex=True) for m, ks in enumerate(self.serving) for k in ks}
        scale = 1 / np.linalg.norm([beta[m] * abs(f[m]) * np.linalg.norm(self.mean[k][m]) for k, m in w])
        price, terms = scale * beta * abs(f) ** 2, []
        for m, ks in enumerate(self.serving):
            signal = self.signal(w, m)
            terms.append(cp.sum_squares(cp.hstack([price[m] ** 0.5 * signal])))
            terms.append(-2 * cp.real(scale * beta[m] * f[m].conj() * signal))
            for k in ks:
                others = (price**0.5 * (np.arange(len(f)) != m))[:, None] * self.mean[k].conj()
                terms += [(price @ self.variance[k]) * cp.sum_squares(w[k, m]), cp.sum_squares(others @ w[k, m])]
        at_site = {k: cp.hstack([w[link] for link in w if link[0] == k]) for k, _ in w}
        limits = [cp.norm(beams) <= self.limits[k] ** 0.5 for k, beams in at_site.items()]
        cp.Problem(cp.Minimize(sum(terms)), limits).solve()
        return {link: beam.value for link, beam in w.items()}

    def iterate(self, rounds: int) -> float:
        """The sum of the bounds in bit, without the pre-log."""
        users = len(self.serving)
        f, beta = np.full(users, self.first_equaliser, dtype=complex), np.ones(users)
        for _ in range(rounds):
            w, disturbance = self.solve_qcqp(f, beta), np.ones(users)
            for (k, m), beam in w.items():
                known = (np.arange(users) != m) * abs(self.mean[k].conj() @ beam) ** 2
                disturbance += known + self.variance[k] * np.linalg.norm(beam) ** 2
            signal = np.array([self.signal(w, m) for m in range(users)])
            f, beta = signal / (abs(signal) ** 2 + disturbance), 1 + abs(signal) ** 2 / disturbance
        return float(np.log2(beta).sum())


def main(hcran: str) -> None:
    ours_s = theirs_s = gap = 0.0
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "drop.json"
        for seed in range(DROPS):
            subprocess.check_output([hcran, "drop", f"--seed={seed}", f"--out={file}"])
            result = json.loads(subprocess.check_output([hcran, "solve", file, "--json"]))
            drop = Drop(json.loads(file.read_text()), np.array([user["pilot"] for user in result["users"]]))
            began = time.perf_counter()
            sum_se = (1 - result["pilots"] / 50) * drop.iterate(result["iterations"])
            theirs_s += time.perf_counter() - began
            ours_s += result["seconds"]["stage2"]
            gap = max(gap, abs(sum_se / result["sum_se_bound"] - 1))
    print(f"Stage II per drop: hcran {1e3 * ours_s / DROPS:.2f} ms, CVXPY {1e3 * theirs_s / DROPS:.0f} ms")
    print(f"{theirs_s / ours_s:.0f} times faster; sum SE within {gap:.0e}")


if __name__ == "__main__":
    main(*sys.argv[1:])

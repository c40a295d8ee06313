"""The mathematics of mbs.py: the node's file, the channel estimates and the beams, as in docs/implementing.md."""

import hashlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

Reals = NDArray[np.float64]
Complexes = NDArray[np.complex128]

TIMELINE: dict[str, Any] = {"slots": 1, "subcarriers": 1, "slot_ms": 0.5, "speed_kmh": 3, "carrier_ghz": 3.5}
SOUNDING = {"sound_every": 1, "csi_delay": 0}
TRACKING_STEPS = 8
PRICE_SHARE = 0.9  # of a peer's price that counts in tracking


def watts(dbm: float) -> float:
    return 10 ** ((dbm - 30) / 10)


def gains_db(site: dict[str, Any]) -> list[float]:
    return [-np.inf if gain is None else gain for gain in site["gain_db"]]


def flatten(value: Any) -> list[float]:
    """All numbers in a JSON value: an object by its sorted keys, and a list after its length."""
    if isinstance(value, dict):
        return [x for key in sorted(value) for x in flatten(value[key])]
    if isinstance(value, list):
        return [len(value), *(x for item in value for x in flatten(item))]
    return [value]


def network_digest(drop: dict[str, Any]) -> str:
    sites, users, pilot_dbm = drop["sites"], drop["users"], drop["pilot_power_dbm"]
    numbers = [drop["coherence"], drop["pilots"], len(sites), len(users), drop["noise_dbm"]]
    numbers += [pilot_dbm["rue"], pilot_dbm["bue"]]
    is_fresh = all(drop.get(key, default) == default for key, default in SOUNDING.items())
    defaults = TIMELINE if is_fresh else TIMELINE | SOUNDING
    values = [drop.get(key, default) for key, default in defaults.items()]
    numbers += values if values != list(defaults.values()) else []
    numbers += [1] if drop.get("shared_pilots") else []
    for site in sites:
        numbers += [site["kind"] == "mbs", site["antennas"], site["max_power_dbm"]]
        numbers += [site["pool"]] if site.get("pool") else []
        numbers += gains_db(site)
        numbers += [x + 0.0 for matrix in site.get("covariance", []) if matrix for x in np.ravel(matrix)]
    for user in users:
        numbers += [user.get("weight", 1), *flatten(user["serving"])]
    antennas = [user.get("antennas", 1) for user in users]
    numbers += antennas if max(antennas) > 1 else []
    numbers += flatten(drop["neighbours"]) if "neighbours" in drop else []
    return hashlib.sha256(np.array(numbers, "<f8").tobytes()).hexdigest()[:32]


class Site:
    """The MBS in one run. Arrays run over all users of the file, and beams are [own user, antenna]."""

    def __init__(self, drop: dict[str, Any], plan: Any, exact: bool) -> None:
        self.sites, self.name = drop["sites"], drop["node"]
        self.serving: list[list[int]] = [user["serving"] for user in drop["users"]]
        macros = [k for k, site in enumerate(self.sites) if site["kind"] == "mbs"]
        owners = [
            f"mbs-{macros.index(k)}" if k in macros else f"bbu_pool-{site.get('pool', 0)}"
            for k, site in enumerate(self.sites)
        ]
        self.users_of = {
            name: [m for m, ks in enumerate(self.serving) if ks and owners[ks[0]] == name] for name in owners
        }
        self.own = self.users_of[self.name]
        index = owners.index(self.name)
        site = self.sites[index]
        self.antennas, self.limit = site["antennas"], watts(site["max_power_dbm"])
        self.noise, self.pre_log = watts(drop["noise_dbm"]), 1 - plan.symbols / drop["coherence"]
        self.all_weights = np.array([user.get("weight", 1.0) if user["serving"] else 0.0 for user in drop["users"]])
        self.weights = self.all_weights[self.own]
        self.gains = 10 ** (np.array([gains_db(site) for site in self.sites]) / 10)

        # amplitudes[pilot, m] is sqrt(p) if user m sends that pilot.
        self.amplitudes = np.zeros((plan.symbols, len(self.serving)))
        for m, pilot in zip(plan.users, plan.pilots, strict=True):
            tier = "bue" if self.serving[m][0] in macros else "rue"
            self.amplitudes[pilot, m] = watts(drop["pilot_power_dbm"][tier]) ** 0.5
        gain, amplitude = self.gains[index], self.amplitudes.sum(0)
        power, sends = amplitude**2 * gain, self.amplitudes > 0
        others = self.noise + ((sends.T @ sends) & ~np.eye(len(gain), dtype=bool)) @ power
        estimated = np.isin(range(len(gain)), plan.users if exact else self.own)
        self.estimator = (estimated * self.amplitudes * gain / (power + others)).T
        self.error = np.where(estimated, gain * others / (power + others), gain)

        self.rng = np.random.default_rng(index)
        if self.own:
            if "series" not in site and drop.get("slots", 1) * drop.get("subcarriers", 1) > 1:
                raise ValueError("it has no series of channels; write the drop as .npz and split that")
            self.series = np.array(site.get("series") or [[site["channel"]]]) @ [1, 1j]
            self.first_noise = np.array(site["pilot_noise"][: plan.symbols]) @ [1, 1j]

    def estimate(self, slot: int, subcarrier: int) -> Complexes:
        """The estimates as [user, antenna]."""
        if not self.own:
            return np.zeros((len(self.serving), self.antennas), complex)
        noise = self.first_noise
        if slot or subcarrier:
            noise = self.rng.normal(0, (self.noise / 2) ** 0.5, (*noise.shape, 2)) @ [1, 1j]
        h: Complexes = self.estimator @ (self.amplitudes @ self.series[slot, subcarrier] + noise)
        return h

    def measure(self, h: Complexes, w: Complexes) -> tuple[Complexes, Reals]:
        """Each own user's known amplitude, and the leak to every user."""
        received = h.conj() @ w.T
        diagonal = self.own, range(len(w))
        amplitude = received[diagonal]
        received[diagonal] = 0
        return amplitude, (abs(received) ** 2).sum(1) + self.error * np.vdot(w, w).real

    def equalise(self, amplitude: Complexes, disturbance: Reals) -> tuple[Complexes, Reals]:
        """Step 1: f and the scale exp(u - 1) of each own user. Its price is scale * |f|^2."""
        total = abs(amplitude) ** 2 + disturbance
        return (self.weights > 0) * amplitude / total, self.weights * total / disturbance

    def spectrum(self, h: Complexes, prices: Reals) -> tuple[Reals, Complexes]:
        """The eigenvalues and eigenvectors of step 3's matrix, without its multiplier."""
        values, vectors = np.linalg.eigh((h.T * prices) @ h.conj())
        return values.clip(0) + prices @ self.error, vectors

    def design(self, h: Complexes, prices: Reals, b: Complexes) -> Complexes:
        """Step 3: the beams of a round."""
        targets = b[:, None] * h[self.own]
        if not targets.any():
            return targets
        values, vectors = self.spectrum(h, prices)
        targets = targets @ vectors.conj()
        energy, multiplier = (abs(targets) ** 2).sum(0), 0.0
        # 1/sqrt(Q) is concave in the multiplier, so Newton's method rises to the root without passing it.
        for _ in range(100):
            powers = energy / (values + multiplier) ** 2
            power = powers.sum()
            if power <= self.limit * (1 + 1e-13):
                break
            multiplier += ((power / self.limit) ** 0.5 - 1) * power / (powers / (values + multiplier)).sum()
        w: Complexes = (targets / (values + multiplier)) @ vectors.T
        return w

    def respond(self, h: Complexes, prices: Reals, disturbance: Reals) -> Complexes:
        """The beams that each maximise their user's weighted rate, less the price of their leaks and their power.

        They point as in step 3, but their powers come from water-filling, so few steps are needed even at a high SINR.
        """
        values, vectors = self.spectrum(h, prices)
        targets = h[self.own] @ vectors.conj()
        energy, own_prices = abs(targets) ** 2, prices[self.own]

        def beams(multiplier: float) -> Complexes:
            gain = energy @ (1 / (values + multiplier)) + 1e-300
            # The divisor takes the user's own term out of the matrix: its signal is no leak.
            signal = (self.weights * gain / (1 - own_prices * gain) - disturbance).clip(0)
            return np.asarray((signal**0.5 / gain)[:, None] * targets / (values + multiplier))

        low, high = 0.0, self.weights.sum() / self.limit  # no beam takes more power than weight / multiplier
        for _ in range(24):
            middle = (low + high) / 2
            w = beams(middle)
            low, high = (middle, high) if np.vdot(w, w).real > self.limit else (low, middle)
        return beams(high) @ vectors.T

    def track(self, h: Complexes, prices: Reals, outside: Reals) -> Complexes:
        """A slot's beams, from the peers' prices and their leaks to the own users."""
        if not self.weights.any():
            return 0 * h[self.own]
        prices = PRICE_SHARE * prices
        w: Complexes = h[self.own] * (self.limit**0.5 / (np.linalg.norm(h[self.own]) or 1))
        for _ in range(TRACKING_STEPS):
            amplitude, leaks = self.measure(h, w)
            disturbance = self.noise + leaks[self.own] + outside
            f, scale = self.equalise(amplitude, disturbance)
            prices[self.own] = scale * abs(f) ** 2
            w = self.respond(h, prices, disturbance)
        return w

    def leaks_of_beams(self, peer: str, beams: Complexes) -> Reals:
        """A peer's leak to each own user, under the paper's model."""
        sites = [k for m in self.users_of[peer] for k in self.serving[m] for _ in range(self.sites[k]["antennas"])]
        leaks: Reals = abs(beams) ** 2 @ self.gains[sites][:, self.own]
        return leaks

    def before_news(self) -> tuple[Reals, Reals]:
        """Guesses at every user's price, and at the peers' leaks to the own users."""
        leaks = np.zeros(len(self.serving))
        for users in self.users_of.values():
            others = ~np.isin(range(len(leaks)), users)
            for k in {k for m in users for k in self.serving[m]}:
                leaks += others * 0.05 * watts(self.sites[k]["max_power_dbm"]) * self.gains[k]
        signals = np.zeros(len(self.serving))
        for k, site in enumerate(self.sites):
            users = [m for m, sites in enumerate(self.serving) if k in sites]
            signals[users] += (
                site["antennas"] * self.gains[k, users] * watts(site["max_power_dbm"]) / max(len(users), 1)
            )
        disturbance = self.noise + leaks
        return 0.3 * self.all_weights * signals / (disturbance * (signals + disturbance)), leaks[self.own]

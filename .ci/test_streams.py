"""Users with several antennas, beside multi-stream RZF and MIMO WMMSE in NumPy, on 3GPP channels."""

import time

import numpy as np
import pytest
from precoders import site_power, within_limits
from test_textbook import DATA, LIMIT_W, NOISE_W, SITES, UMI

USERS = 10


def channels(number, user_antennas, site_antennas):
    """Sionna's array, and H as [subcarrier, user, user antenna, site antenna] where the noise and each limit are 1."""
    array = np.load(DATA / f"umi/wideband{number}.npz")["h"][:, :user_antennas, :, :site_antennas]
    h = array[..., 0, :].reshape(USERS, user_antennas, -1, 16).transpose(3, 0, 1, 2).astype(complex)
    return array, h * np.sqrt(LIMIT_W / NOISE_W)


def arrivals(h, w):
    """Each user's own streams, and the covariance of all that it receives. w has as many columns for each user."""
    every, streams = h @ w[:, None], w.shape[-1] // USERS
    own = np.einsum("fmams->fmas", every.reshape(*h.shape[:3], USERS, streams))
    return own, every @ every.conj().mT + np.eye(h.shape[2])


def errors(h, w):
    """The MMSE receivers, and their streams' error covariances."""
    own, total = arrivals(h, w)
    receivers = np.linalg.solve(total, own)
    return receivers, np.eye(own.shape[-1]) - own.conj().mT @ receivers


def linear_rates(h, w):
    """Per user, behind a linear MMSE receiver."""
    return -np.log2(np.einsum("fmss->fms", errors(h, w)[1]).real).sum(-1).mean(0)


def log_det_rate(h, w):
    return -np.linalg.slogdet(errors(h, w)[1])[1].sum(-1).mean() / np.log(2)


def rzf(h, streams):
    """On each user's strongest eigenmodes."""
    modes = np.linalg.eigh(h @ h.conj().mT)[1][..., -streams:]
    rows = (modes.conj().mT @ h).reshape(len(h), USERS * streams, -1)
    w = rows.conj().mT @ np.linalg.inv(rows @ rows.conj().mT + rows.shape[1] / SITES * np.eye(rows.shape[1]))
    return within_limits(w / np.linalg.norm(w, axis=1, keepdims=True), SITES)


def wmmse(h, w, rounds=150):
    """With a multiplier per site that follows its power, in the smaller of the streams' and the antennas' space."""
    multipliers, (antennas, streams) = np.ones((len(h), SITES)), w.shape[1:]
    for _ in range(rounds):
        receivers, covariances = errors(h, w)
        roots = np.linalg.cholesky(np.linalg.inv(covariances))
        scaled = ((receivers @ roots).conj().mT @ h).reshape(len(h), streams, antennas)
        for _ in range(8):
            diagonal = np.repeat(multipliers, antennas // SITES, axis=1)[..., None]
            if streams < antennas:
                spread = scaled.conj().mT / diagonal
                w = spread @ np.linalg.inv(scaled @ spread + np.eye(streams))
            else:
                w = np.linalg.solve(scaled.conj().mT @ scaled + diagonal * np.eye(antennas), scaled.conj().mT)
            w = (w.reshape(len(h), antennas, USERS, -1).swapaxes(1, 2) @ roots.conj().mT).swapaxes(1, 2)
            w = w.reshape(len(h), antennas, streams)
            multipliers = np.maximum(multipliers * np.sqrt(site_power(w, SITES)), 1e-9)
        w = within_limits(w, SITES)
    return w


def compare(hcran, number, user_antennas, site_antennas):
    """The SE of RZF at its best number of streams, of WMMSE from there and of `--best`; then the seconds of those."""
    array, h = channels(number, user_antennas, site_antennas)
    np.save("h.npy", array)
    hcran(f"import --rrh h.npy {UMI} --user-antenna all --subcarrier all --out drop.npz")
    began = time.perf_counter()
    result = hcran("solve drop.npz --best --csi known --draws 0 --threads 1 --export w.npz")
    ours, export = time.perf_counter() - began, np.load("w.npz")
    w = export["w"][0] / np.sqrt(LIMIT_W)
    assert export["user_of_stream"].tolist() == np.repeat(range(USERS), user_antennas).tolist()
    assert linear_rates(h, w) == pytest.approx(export["se_realised"], rel=1e-6, abs=1e-9)
    assert site_power(w, SITES).max() <= 1 + 1e-9
    assert (w.any(1).reshape(len(h), USERS, -1).sum(-1).max(0) == export["streams"]).all()

    start = max((rzf(h, streams + 1) for streams in range(user_antennas)), key=lambda w: log_det_rate(h, w))
    began = time.perf_counter()
    optimised = log_det_rate(h, wmmse(h, start))
    return log_det_rate(h, start), optimised, result["sum_se_realised"], time.perf_counter() - began, ours


@pytest.mark.parametrize(("user_antennas", "site_antennas"), [(2, 8), (4, 8), (2, 2), (4, 2)])
def test_best_is_level_with_mimo_wmmse(hcran, user_antennas, site_antennas):
    plain, optimised, ours, *seconds = np.transpose([compare(hcran, n, user_antennas, site_antennas) for n in range(6)])
    print(f"RZF {plain.mean():.1f}, WMMSE {optimised.mean():.1f}, ours {ours.mean():.1f}; s {np.mean(seconds, 1)}")
    assert (ours >= plain).all() and ours.mean() >= 0.995 * optimised.mean()


def test_the_bound_and_the_sampled_rate_follow_from_the_estimates(hcran):
    hcran("solve --best --set user_antennas=2 --draws 20000 --export w.npz --estimates")
    export, rng = np.load("w.npz"), np.random.default_rng(0)
    w, variances = export["w"], export["error_variance"][export["site_of_row"].astype(int)]
    for user in range(USERS):
        own = export["user_of_stream"] == user
        known = export["h_hat"][:, own].conj().T @ w
        signals, others = known[:, own], known * ~own
        deviations = np.sqrt(variances[:, own].T / 2)
        drawn = others + (deviations * (rng.normal(size=(20000, *deviations.shape, 2)) @ [1, 1j])) @ w
        mean = others @ others.conj().T + np.diag(variances[:, own].T @ (abs(w) ** 2).sum(1))
        for name, rest, tolerance in ("se_bound", mean, 1e-9), ("se_sampled", drawn @ drawn.conj().mT, 0.02):
            gains = signals.conj().T @ np.linalg.inv(rest + export["noise_w"] * np.eye(2)) @ signals
            rates = -np.log2(np.einsum("...ss->...s", np.linalg.inv(np.eye(2) + gains)).real).sum(-1)
            assert export["pre_log"] * rates.mean() == pytest.approx(export[name][user], rel=tolerance, abs=1e-12)

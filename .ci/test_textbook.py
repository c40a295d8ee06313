"""`--best` beside plain RZF and WMMSE in NumPy, on 3GPP and ray-traced channels."""

import os
from pathlib import Path

import numpy as np
import pytest
from precoders import rzf, wmmse

DATA = Path(os.environ.get("HCRAN_DATA", "no data"))
UMI = "--layout sionna --clusters all --set noise_dbm=-94 --set coherence=200 --set pilots=10"
NOISE_W, LIMIT_W, SITES = 10**-12.4, 10**-0.3, 7


def sum_rate(h, w):
    power = abs(h @ w) ** 2
    signal = np.einsum("fmm->fm", power)
    return np.log2(1 + signal / (power.sum(-1) - signal + 1)).sum(-1).mean()


@pytest.mark.parametrize("number", range(6))
def test_best_is_at_least_level_with_wmmse_on_3gpp_channels(hcran, number):
    file = DATA / f"umi/wideband{number}.npz"
    hcran(f"import --rrh {file} {UMI} --user-antenna 0 --subcarrier all --out drop.npz")
    ours = hcran("solve drop.npz --best --csi known --export w.npz")["sum_se_realised"]
    h = np.load(file)["h"][:, 0, :, :, 0].reshape(10, -1, 16).transpose(2, 0, 1).astype(complex)
    h *= np.sqrt(LIMIT_W / NOISE_W)
    assert sum_rate(h, np.load("w.npz")["w"][0] / np.sqrt(LIMIT_W)) == pytest.approx(ours, rel=1e-6)
    plain, optimised = sum_rate(h, rzf(h, SITES)), sum_rate(h, wmmse(h, SITES, 150))
    print(f"RZF {plain:.2f}, WMMSE {optimised:.2f}, ours {ours:.2f}")
    assert plain < optimised <= ours


@pytest.mark.parametrize("users", ["0-7", "8-23", "24-47"])
def test_best_beats_every_baseline_on_the_munich_macro(hcran, users):
    hcran(f"import --mbs {DATA}/munich/macro.npz --layout sionna --users {users} --subcarrier all --out drop.npz")
    ours, many, *baselines = (
        hcran(f"solve drop.npz --best --csi known --draws 0 {flags}")["sum_se_bound"]
        for flags in ["", "--restarts 16", "--beams mr", "--beams rzf", "--beams mmse"]
    )
    assert ours >= max(*baselines, 0.99 * many)


def mean_se(hcran, files, choice, flags, first=0):
    """The realised SE of each of the `flags`, from slot `first` on."""
    found = []
    for file in files:
        hcran(f"import --rrh {DATA}/umi/{file}.npz {UMI} {choice} --out drop.npz")
        runs = [hcran(f"solve drop.npz --best --draws 0 {words}")["slots"][first:] for words in flags]
        found.append([np.mean([slot["sum_se_realised"] for slot in slots]) for slots in runs])
    return np.mean(found, axis=0)


@pytest.mark.parametrize(
    ("users", "every", "delay", "gain"),
    [
        ("walking", 1, 0, 14),
        ("walking", 10, 2, 15),
        ("walking", 40, 2, 23),
        ("driving", 4, 1, 48),
        ("driving", 10, 2, 50),
    ],
)
def test_prediction_beats_the_last_pilots_taken_for_fresh(hcran, users, every, delay, gain):
    sounding = f"--protocol tracking --set sound_every={every} --set csi_delay={delay}"
    flags = [f"{sounding} --estimator latest --set speed_kmh=0", sounding]
    latest, predictive = mean_se(hcran, [f"{users}0", f"{users}1"], "--realisation all", flags, 300)
    assert predictive >= (1 + gain / 100) * latest


def test_neighbouring_subcarriers_help_each_other_and_share_their_weights(hcran):
    files, flags = [f"wideband{number}" for number in range(6)], ["--estimator latest", "", "--csi known --bundle 4"]
    latest, predictive, bundled = mean_se(hcran, files, "--user-antenna 0 --subcarrier all", flags)
    assert predictive >= 1.09 * latest and bundled >= 130

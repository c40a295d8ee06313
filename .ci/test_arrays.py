"""Arrays that NumPy, SciPy and h5py wrote go in, and they read what comes out."""

import json
import os
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io


def save_as_matlab_73(name, h):
    pairs = np.empty(h.T.shape, dtype=[("real", h.real.dtype), ("imag", h.real.dtype)])
    pairs["real"], pairs["imag"] = h.T.real, h.T.imag
    with h5py.File(name, "w", userblock_size=512) as file:
        file.create_dataset("h", data=pairs, compression="gzip").attrs["MATLAB_class"] = np.bytes_("double")
    with open(name, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def save_as_hdf5(name, h, **storage):
    with h5py.File(name, "w", libver="latest" if storage else None) as file:
        file.create_dataset("h", data=h, **storage)


WRITERS = {
    "c.npy": np.save,
    "fortran.npy": lambda name, h: np.save(name, np.asfortranarray(h)),
    "big-endian.npy": lambda name, h: np.save(name, h.astype(h.dtype.newbyteorder(">"))),
    "plain.npz": lambda name, h: np.savez(name, h=h, note="text"),
    "packed.npz": lambda name, h: np.savez_compressed(name, h=h, tones=np.arange(3)),
    "v6.mat": lambda name, h: scipy.io.savemat(name, {"note": "text", "h": h}),
    "v7.mat": lambda name, h: scipy.io.savemat(name, {"s": {"a": 1}, "h": h}, do_compression=True),
    "v73.mat": save_as_matlab_73,
    "plain.h5": save_as_hdf5,
    "lzf.h5": lambda name, h: save_as_hdf5(name, h, compression="lzf", shuffle=True),
}


@pytest.mark.parametrize("precision", [np.complex64, np.complex128])
@pytest.mark.parametrize("name", WRITERS)
def test_a_complex_3d_array_imports(hcran, name, precision):
    h = (1e-5 * np.random.default_rng(0).normal(size=(3, 2, 5, 2)) @ [1, 1j]).astype(precision)
    WRITERS[name](name, h)
    hcran(f"import --rrh {name} --layout site,antenna,user --conjugate yes --out drop.json")
    sites = json.loads(Path("drop.json").read_text())["sites"]
    assert np.array_equal(np.array([site["channel"] for site in sites]) @ [1, 1j], h.conj().transpose(0, 2, 1))
    assert np.allclose([site["gain_db"] for site in sites], 10 * np.log10((abs(h) ** 2).mean(axis=1)))


def test_an_array_that_would_unpack_past_the_limit_is_refused(hcran, capfd):
    with h5py.File("bomb.h5", "w") as file:
        file.create_dataset("h", shape=(4000, 4000, 4000), dtype=np.complex64, chunks=True, compression="gzip")
    assert hcran.start("import --rrh bomb.h5 --out drop.json").wait(timeout=60) == 2
    assert "at most 100000000 entries" in capfd.readouterr().err


@pytest.mark.parametrize("flags", ["", "--best --weight-bits 9"])
def test_exported_beams_on_the_whole_of_munich_give_the_realised_se(hcran, flags):
    files = [Path(os.environ["HCRAN_DATA"]) / "munich" / name for name in ("radio_heads.npz", "macro.npz")]
    hcran(f"import --rrh {files[0]} --mbs {files[1]} --layout sionna --subcarrier 5 --out drop.json")
    result = hcran(f"run drop.json {flags} --draws 0 --export w.npz --export w.mat --export w.csv")
    w = np.load("w.npz")["w"]
    assert np.array_equal(w, scipy.io.loadmat("w.mat")["w"])
    assert np.array_equal(w, np.loadtxt("w.csv", delimiter=",", skiprows=1)[:, 2:].copy().view(complex))

    h = np.hstack([np.load(file)["h"][:, 0, :, :, 0, 5].reshape(60, -1) for file in files])
    power = abs(h @ w) ** 2
    sinr = np.diag(power) / ((power - np.diag(np.diag(power))).sum(axis=1) + 1e-13)
    se = (1 - result["pilots"] / 50) * np.log2(1 + sinr)
    assert se.sum() > 10
    for reported in [user["se_realised"] for user in result["users"]], scipy.io.loadmat("w.mat")["se_realised"][:, 0]:
        assert np.allclose(se, reported, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("command", ["solve drop.npz --best", "run drop.npz --best --protocol tracking --fronthaul"])
def test_the_beams_of_every_slot_and_subcarrier_give_the_realised_se_on_the_users_own_array(hcran, command):
    h = 1e-5 * np.random.default_rng(1).normal(size=(4, 1, 3, 2, 6, 5, 2)) @ [1, 1j]
    np.save("h.npy", h)
    hcran("import --rrh h.npy --layout sionna --realisation all --subcarrier all --out drop.npz")
    result = hcran(f"{command} --export w.npz --export w.mat")
    w, h = np.load("w.npz")["w"], h.reshape(4, 6, 6, 5).transpose(2, 3, 0, 1)
    assert w.shape == (6, 5, 6, 4) and np.array_equal(w, scipy.io.loadmat("w.mat")["w"])
    assert np.array_equal(np.load("drop.npz")["channel"], h.conj().swapaxes(2, 3))

    power = abs(h @ w) ** 2
    signal = np.diagonal(power, axis1=2, axis2=3)
    se = (1 - result["pilots"] / 50) * np.log2(1 + signal / (power.sum(axis=3) - signal + 1e-13))
    assert np.allclose(se.sum(axis=2).mean(axis=1), [slot["sum_se_realised"] for slot in result["slots"]], rtol=1e-9)
    assert np.allclose(se.mean(axis=(0, 1)), [user["se_realised"] for user in result["users"]], rtol=1e-9)


def test_a_binary_drop_that_numpy_has_saved_again_is_the_same_drop(hcran):
    hcran("drop --set slots=3 --out drop.npz")
    arrays = dict(np.load("drop.npz"))
    assert json.loads(arrays["header"].item())["slots"] == 3
    np.savez_compressed("again.npz", **{**arrays, "channel": np.asfortranarray(arrays["channel"])})
    assert hcran("solve again.npz")["users"] == hcran("solve drop.npz")["users"]


@pytest.mark.parametrize("name", WRITERS)
def test_a_precoder_written_in_numpy_on_our_estimates_is_scored_as_numpy_scores_it(hcran, name):
    hcran("drop --out drop.npz")
    hcran("solve drop.npz --best --export ours.npz --export ours.mat --estimates")
    known = np.load("ours.npz")
    assert all(np.array_equal(scipy.io.loadmat("ours.mat")[key].squeeze(), known[key]) for key in known)
    site = known["site_of_row"].astype(int)
    w = known["h_hat"] * known["serving"][site]
    w *= np.sqrt(known["max_power_w"] / np.maximum(np.bincount(site, (abs(w) ** 2).sum(axis=1)), 1e-300))[site, None]
    WRITERS[name](name, w)
    result = hcran(f"evaluate drop.npz --best --weights {name}")

    def se(h, unknown):
        power = abs(h.conj().T @ w) ** 2
        rest = (power - np.diag(np.diag(power))).sum(axis=1) + unknown + known["noise_w"]
        return known["pre_log"] * np.log2(1 + np.diag(power) / rest)

    bound = se(known["h_hat"], known["error_variance"][site].T @ (abs(w) ** 2).sum(axis=1))
    assert np.allclose([user["se_bound"] for user in result["users"]], bound, rtol=1e-9)
    assert np.allclose([user["se_realised"] for user in result["users"]], se(np.load("drop.npz")["channel"][0, 0], 0))
    assert result["violations"] == []

"""Channels in the pieces and containers that NumPy, SciPy, h5py and Octave save them in."""

import json
import os
import re
import subprocess
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io

NAMED = "--layout site,antenna,user --conjugate no"
H = 1e-5 * np.random.default_rng(0).normal(size=(3, 2, 5, 2)) @ [1, 1j]


def field(name):
    return np.array([site[name] for site in json.loads(Path("drop.json").read_text())["sites"]])


def channel():
    return (field("channel") @ [1, 1j]).transpose(0, 2, 1)


def advice(message):
    return re.search(r"--layout \S+,\S+ --conjugate (yes|no)", message)[0]


def matlab_cell(file, name, cells):
    refs = file.require_group("#refs#")
    links = np.empty(cells.T.shape, dtype=h5py.ref_dtype)
    for index, value in np.ndenumerate(cells.T):
        pairs = np.rec.fromarrays([value.T.real, value.T.imag], names="real,imag")
        dataset = refs.create_dataset(f"r{len(refs)}", data=pairs)
        dataset.attrs["MATLAB_class"] = np.bytes_("double")
        links[index] = dataset.ref
    file.create_dataset(name, data=links).attrs["MATLAB_class"] = np.bytes_("cell")


def cells_73(name):
    cells = np.empty((3, 5), dtype=object)
    for k, m in np.ndindex(3, 5):
        cells[k, m] = H[k, :, m : m + 1]
    with h5py.File(name, "w", userblock_size=512) as file:
        matlab_cell(file, "H", cells)


def native_complex(name):
    with h5py.File(name, "w", libver="latest") as file:
        dataset = h5py.h5d.create(file.id, b"H", h5py.h5t.COMPLEX_IEEE_F64BE, h5py.h5s.create_simple(H.shape))
        dataset.write(h5py.h5s.ALL, h5py.h5s.ALL, H, mtype=h5py.h5t.COMPLEX_IEEE_F64LE)


def odd_neighbours(name):
    with h5py.File(name, "w") as file:
        file["sim/run/H"], file["note"], file["flags"] = H, "text", [True, False]
        file["dangling"], file["outside"] = h5py.SoftLink("/nowhere"), h5py.ExternalLink("gone.h5", "/x")
        file["sim/loop"], file["type"] = h5py.SoftLink("/sim"), np.dtype("f4")
        file.create_dataset("ragged", (2,), dtype=h5py.vlen_dtype("f8"))
        file.create_dataset("nothing", dtype="f8")


def group_per_site(name):
    with h5py.File(name, "w") as file:
        for k, number in enumerate([1, 2, 10]):
            file[f"ap{number}/real"], file[f"ap{number}/imag"] = H[k].real, H[k].imag


WRITERS = {
    "parts.npz": lambda name: np.savez(name, Hi=H.imag, Hr=np.asfortranarray(H.real), snr=10),
    "iq.mat": lambda name: scipy.io.savemat(name, {"csi": {"I": H.real, "Q": H.imag}}),
    "pair.npz": lambda name: np.savez(name, H.real, H.imag),
    "first.npy": lambda name: np.save(name, [H.real, H.imag]),
    "record.npy": lambda name: np.save(name, np.rec.fromarrays([H.imag, H.real], names="im,re")),
    "links.mat": lambda name: scipy.io.savemat(name, {f"h_{k + 8}_{m}": H[k, :, m] for k, m in np.ndindex(3, 5)}),
    "links.npz": lambda name: np.savez(name, **{f"ap{k}_ue{m}": H[k, :, m] for k, m in np.ndindex(3, 5)}),
    "pickle-beside.npz": lambda name: np.savez(name, H=H, settings={"a": 1}, when=np.datetime64("2026")),
    "cells73.mat": cells_73,
    "native.h5": native_complex,
    "neighbours.h5:sim/run/H": odd_neighbours,
    "groups.h5": group_per_site,
}


@pytest.mark.parametrize("source", WRITERS)
def test_a_channel_in_pieces_imports_whole(hcran, source):
    WRITERS[source](source.split(":")[0])
    assert hcran(f"import --rrh {source} {NAMED} --clusters all --out drop.json")["warnings"] == []
    assert np.array_equal(channel(), H)


OCTAVE = {
    "save -v7 x.mat H note": "",
    "c = {}; for k = 1:3, for m = 1:5, c{k, m} = H(k, :, m).'; end, end; save -v6 x.mat c note": "",
    "for k = 1:3, s(k).name = 'a'; s(k).h = squeeze(H(k, :, :)); s(k).tags = {'xy', []}; end; save -v7 x.mat s": "",
    "s.a.note = note; s.a.f = sparse(eye(2)); s.a.on = true; s.a.H = H; save -v7 x.mat s": ":s.a.H",
    "save x.mat H": None,
    "save -binary x.mat H": None,
    "save -hdf5 x.mat H": None,
    "save -zip x.mat H": None,
}


def octave(code):
    subprocess.run(["octave-cli", "--quiet", "--no-history", "--eval", code], check=True)


@pytest.mark.parametrize("code", OCTAVE)
def test_octaves_files_import_or_say_how_to_convert_them(hcran, code):
    scipy.io.savemat("in.mat", {"H": H})
    octave(f"load in.mat; note = 'seven b'; {code}")
    source = f"x.mat{OCTAVE[code]}"
    if OCTAVE[code] is None:
        line = re.search(r"load FILE; save -v7 new.mat", hcran.refusal(f"import --rrh x.mat {NAMED} --out drop.json"))
        octave(line[0].replace("FILE", "x.mat"))
        source = "new.mat"
    hcran(f"import --rrh {source} {NAMED} --out drop.json")
    assert np.array_equal(channel(), H)


def test_octave_reads_the_export_and_its_own_text_tables_import(hcran):
    scipy.io.savemat("in.mat", {"H": H})
    octave("load in.mat; csvwrite('H.csv', reshape(permute(H, [2 1 3]), 6, 5)); G = [-90 -95; -99 -80]; save G.txt G")
    hcran("import --rrh G.txt --out drop.json")
    assert np.array_equal(field("gain_db"), [[-90, -95], [-99, -80]])
    hcran("import --rrh H.csv --layout site-antenna,user --conjugate no --set rrh_antennas=2 --out drop.json")
    assert np.allclose(channel(), H, rtol=1e-14, atol=0)
    hcran("solve drop.json --best --export beams.mat")
    octave(
        "load in.mat; load beams.mat; P = abs(reshape(permute(H, [2 1 3]), 6, 5)' * w) .^ 2;"
        "assert(0.9 * log2(1 + diag(P) ./ (sum(P, 2) - diag(P) + 1e-13)), se_realised, 1e-9)"
    )


@pytest.mark.parametrize("name", ["big.h5", "big.npz", "big.mat"])
def test_only_the_variable_asked_for_is_read(hcran, name):
    ballast = np.zeros(25_000_000)
    if name == "big.h5":
        with h5py.File(name, "w") as file:
            file["s/ballast"], file["s/H"] = ballast, H
    elif name == "big.npz":
        np.savez(name, **{"s.ballast": ballast, "s.H": H})
    else:
        scipy.io.savemat(name, {"s": {"ballast": ballast, "H": H}})
    command = f"ulimit -d 100000; exec {hcran.binary} import --rrh {name}:s.H {NAMED} --out drop.json"
    subprocess.run(["sh", "-c", command], check=True)
    os.remove(name)
    assert np.array_equal(channel(), H)


def test_a_cell_that_holds_itself_is_refused(hcran):
    with h5py.File("loop.mat", "w") as file:
        inner = file.create_dataset("#refs#/a", (50, 1), dtype=h5py.ref_dtype)
        inner[...] = inner.ref
        file["H"] = inner
    assert "nested 8 deep" in hcran.refusal(f"import --rrh loop.mat {NAMED} --out drop.json")


def test_following_the_advice_on_an_odd_shape_gives_the_channel(hcran):
    np.save("uplink.npy", H[:, :, :, None, None, None])
    flags = advice(hcran.refusal("import --rrh uplink.npy --layout sionna --out drop.json"))
    hcran(f"import --rrh uplink.npy {flags} --out drop.json")
    assert np.array_equal(channel(), H.conj())

    np.save("both.npy", np.stack([H[:2].real, H[:2].imag], axis=-1))
    assert "--layout site,antenna,user,part" in hcran.refusal(f"import --rrh both.npy {NAMED} --out drop.json")
    hcran("import --rrh both.npy --layout site,antenna,user,part --conjugate no --out drop.json")
    assert np.array_equal(channel(), H[:2])


def test_deepmimos_five_axes_are_sites_first_or_time_steps_last(hcran):
    steps = H.transpose(2, 1, 0)[:, None, :, None, :]
    np.save("steps.npy", steps)
    hcran("import --rrh steps.npy --layout deepmimo --realisation 2 --out drop.json")
    assert np.allclose(channel(), np.sqrt(512) * H[2:].conj(), rtol=1e-14, atol=0)
    np.save("either.npy", np.concatenate([steps, steps], axis=1))
    assert "sites first or time steps last" in hcran.refusal("import --rrh either.npy --layout deepmimo --out d.json")


def test_data_that_cannot_be_a_channel_are_questioned(hcran):
    def warnings(array, flags=NAMED):
        np.save("h.npy", array)
        return " ".join(hcran(f"import --rrh h.npy {flags} --clusters all --out drop.json")["warnings"])

    assert "every entry is real" in warnings(H.real) and "--unit" in warnings(abs(H) + 0j)
    assert "antenna 1 is 0" in warnings(H * [[1], [0]])
    filled = np.where(np.arange(5) < 2, 1e-12, H)
    assert "--no-path 1e-12" in warnings(filled)
    assert warnings(filled, f"{NAMED} --no-path 1e-12") == "" and np.array_equal(channel(), H * (np.arange(5) >= 2))

    band = "--layout subcarrier,site,antenna,user --conjugate no"
    assert "SE of 0" in warnings([0 * H, H], f"{band} --subcarrier all")
    assert "--subcarrier 1" in hcran.refusal(f"import --rrh h.npy {band} --out drop.json")
    assert warnings([0 * H, H], f"{band} --subcarrier 1") == ""
    assert np.allclose(field("gain_db"), 10 * np.log10((abs(H) ** 2).mean(axis=1)))


def test_covariances_come_alone_or_beside_the_channels_or_from_the_other_subcarriers(hcran):
    band = 1e-5 * np.random.default_rng(1).normal(size=(40, 3, 3, 1, 2)) @ [1, 1j] * np.exp(1j * np.arange(3))
    band[..., 2] = 1e-5 * np.random.default_rng(2).normal(size=(40, 3, 3))
    r = np.einsum("skmi,skmj->kmij", band[1:], band[1:].conj()) / 39
    layout = "--layout subcarrier,site,user,antenna --conjugate yes"
    for order in (0, 1, 2, 3), (2, 3, 0, 1):
        np.savez("h.npz", H=band, C=r.transpose(order))
        hcran(f"import --rrh h.npz:H {layout} --covariance C --out drop.json")
        assert np.array_equal(field("covariance") @ [1, 1j], r.conj())
    hcran("import --rrh h.npz:C --layout antenna,antenna,site,user --conjugate no --out drop.json")
    assert np.array_equal(field("covariance") @ [1, 1j], r)

    hcran(f"import --rrh h.npz:H {layout} --covariance estimate --out drop.json")
    estimate, gain = field("covariance") @ [1, 1j], np.trace(r, axis1=2, axis2=3).real[..., None, None] / 3
    kept = (estimate[..., 0, 1] / r[..., 0, 1].conj()).real[..., None, None]
    assert np.allclose(estimate, kept * r.conj() + (1 - kept) * gain * np.eye(3), rtol=1e-9, atol=0)
    assert np.all((0.8 < kept) & (kept <= 0.98))
    assert "not taken" in hcran.refusal(f"import --rrh h.npz:H {layout} --covariance estimate --subcarrier all --out d")

    np.savez("h.npz", H=band, C=r / gain)
    assert "N times its gain" in hcran.refusal(f"import --rrh h.npz:H {layout} --covariance C --out drop.json")


G = -80 - 30 * np.random.default_rng(1).random((3, 5))


def with_dimensions(group, name, data, dimensions, **attributes):
    """A variable as netCDF 4 stores it, with its dimensions at the root."""
    dataset = group.create_dataset(name, data=data)
    dataset.attrs.update(attributes)
    for axis, dimension in enumerate(dimensions):
        if dimension not in group.file:
            group.file.create_dataset(dimension, data=np.arange(data.shape[axis])).make_scale(dimension)
        dataset.dims[axis].attach_scale(group.file[dimension])


@pytest.mark.parametrize("block", [0, 512, 2048, 1 << 20])
def test_hdf5_names_its_axes_after_a_user_block_of_any_size(hcran, block):
    with h5py.File("h.h5", "w", userblock_size=block) as file:
        with_dimensions(file.create_group("run"), "H", H.transpose(2, 0, 1), ["UE", "num_aps", "tx_ant"])
    hcran("import --rrh h.h5 --conjugate no --out drop.json")
    assert np.array_equal(channel(), H)
    with h5py.File("g.h5", "w", userblock_size=block) as file:
        file["G"] = G.T
        file["G"].dims[0].label = "receiver"
    hcran("import --rrh g.h5 --out drop.json")
    assert np.array_equal(field("gain_db"), G)


def test_packed_and_missing_values_are_read_alike_in_both_netcdfs(hcran):
    packed = np.round((G.T + 100) / 0.01).astype("i2")
    packed[1, 0], packed[2, 2], packed[4, 1] = -32768, -9999, 30000
    attributes = {"scale_factor": 0.01, "add_offset": -100.0, "_FillValue": np.int16(-32768)}
    attributes |= {"missing_value": np.int16(-9999), "valid_max": np.int16(20000)}
    with h5py.File("new.nc", "w") as file:
        with_dimensions(file, "gain", packed, ["user", "site"], **attributes)
    with scipy.io.netcdf_file("old.nc", "w") as file:
        file.createDimension("user", None)
        file.createDimension("site", 3)
        file.createVariable("site", "i", ["site"])[:] = range(3)
        gain = file.createVariable("gain", "h", ["user", "site"])
        gain[:] = packed
        for name, value in attributes.items():
            setattr(gain, name, value)
    expected = np.where(abs(packed.astype(int)) > 9000, np.nan, 0.01 * packed - 100).T
    for name in "new.nc", "old.nc":
        hcran(f"import --rrh {name} --out drop.json")
        assert np.allclose(field("gain_db").astype(float), expected, atol=1e-5, equal_nan=True)


def test_a_file_per_link_may_lack_some_and_keeps_its_delays(hcran):
    tau = 1e-6 * np.random.default_rng(2).random((3, 5, 2))
    paths = np.stack([H, 2j * H], axis=-1)
    for k, m in np.ndindex(3, 5):
        if (k, m) != (1, 2):
            a = np.asfortranarray(paths[k, :, m]) if m % 2 else paths[k, :, m]
            np.savez(f"ap{k}_ue{m + 8}.npz", a=a, tau=tau[k, m])
    layout = "--layout site,user,antenna,path --conjugate no"
    said = hcran(f"import --rrh ap*_ue*.npz {layout} --frequencies 1e6 --out drop.json")
    expected = (paths * np.exp(-2j * np.pi * 1e6 * tau)[:, None]).sum(axis=-1)
    expected[1, :, 2] = 0
    assert np.allclose(channel(), expected, rtol=1e-9, atol=0) and "1 of the 15 files" in said["warnings"][0]


def test_a_tools_file_per_user_or_site_is_stacked_along_that_axis(hcran):
    for m in range(5):
        np.save(f"ue{m}.npy", H[None, None, :, :, m, None, None].conj())
        scipy.io.savemat(f"user{m}.mat", {"g": G[:, m]})
    for k in range(3):
        np.save(f"bs{k}.npy", H[k].T[:, None, None, :, None, None].conj())
    for pattern in "ue*.npy", "bs*.npy":
        hcran(f"import --rrh {pattern} --layout sionna --out drop.json")
        assert np.array_equal(channel(), H)
    hcran("import --rrh user*.mat --layout user,site --out drop.json")
    assert np.array_equal(field("gain_db"), G)


def test_names_of_axes_count_beside_an_axis_of_parts(hcran):
    with h5py.File("h.nc", "w") as file:
        with_dimensions(file, "H", np.stack([H.real.T, H.imag.T], -1), ["user", "antenna", "site", "ri"])
    hcran("import --rrh h.nc --conjugate no --out drop.json")
    assert np.array_equal(channel(), H)
    assert "names its axes" in hcran(f"import --rrh h.nc {NAMED} --out drop.json")["warnings"][0]

"""Outside tools on our fronthaul: grpcio as the RRHs, and tshark on the capture."""

import json
import os
import struct
import subprocess
import sys
import xml.etree.ElementTree as ElementTree
from pathlib import Path

import grpc
import numpy as np
import pytest


def links_of(result):
    """The weights of every RRH and user in a result."""
    links = {}
    for m, user in enumerate(result["users"]):
        if result["sites"][user["serving"][0]]["kind"] == "rrh":
            parts = np.split(np.array(user["beam"]) @ [1, 1j], len(user["serving"]))
            links.update({(k, m): w for k, w in zip(user["serving"], parts, strict=True)})
    return links


@pytest.mark.parametrize("flags", ["", "--best"])
def test_the_python_example_gets_the_weights_of_solve(hcran, project, generated, flags):
    hcran("split --seed 3 --fronthaul --out parts")
    nodes = [hcran.start(f"{node}.json --listen 0") for node in ("bbu-pool parts/bbu-pool", "mbs-node parts/mbs-0")]
    pool, mbs = (node.stdout.readline().split("//")[1].strip() for node in nodes)
    coordinator = hcran.start(f"coordinator parts/network.json --bbu-pool {pool} --mbs {mbs} {flags} --timeout 60s")

    example = [sys.executable, project / "examples/python/rrh.py", "parts/rrhs.json", pool]
    printed = subprocess.check_output(example, env={**os.environ, "PYTHONPATH": str(generated)}, timeout=120)
    assert coordinator.wait(timeout=60) == 0
    got = {(link["site"], link["user"]): np.array(link["w"]) @ [1, 1j] for link in json.loads(printed)}
    expected = links_of(hcran(f"solve --seed 3 {flags}"))
    assert got.keys() == expected.keys() and len(got) > 5
    assert all(np.allclose(got[link], expected[link], rtol=0, atol=1e-8) for link in expected)


def dissect(name, users, *flags):
    """Each frame's fields, as tshark shows them."""
    for packet in ElementTree.fromstring(subprocess.check_output(["tshark", "-r", name, "-T", "pdml", *flags])):
        fields = {}
        for field in packet.iter("field"):
            fields.setdefault(field.get("name").removeprefix("oran_fh_cus."), []).append(field.get("show"))
        fields["beam"] = int(fields["eth.dst"][0].replace(":", "")[-4:], 16), int(fields["beamId"][0])
        fields["link"] = fields["beam"][0], (fields["beam"][1] - 1) % users
        yield fields


@pytest.mark.parametrize(("bits", "antennas"), [(9, 4), (16, 4), (5, 3), (12, 64)])
def test_tshark_shows_our_weights(hcran, bits, antennas):
    result = hcran(f"solve --set rrh_antennas={antennas} --weight-bits {bits} --pcap weights.pcap")
    expected, frames = links_of(result), list(dissect("weights.pcap", 10))
    assert len(frames) == len(expected) == len({(f["link"][0], f["ru_port_id"][0]) for f in frames}) > 5
    for fields in frames:
        # At some widths, tshark 4.0 runs off the end of the frame while it looks for weights in the padding.
        assert "_ws.expert" not in fields or bits == 5
        assert int(fields["bfwCompHdr_iqWidth"][0], 0) % 16 == bits % 16 and int(fields["frame.len"][0]) >= 60
        # The antenna count is not on the wire, so tshark may read more weights from the padding.
        i, q = (np.array(fields[f"bfw{part}"], dtype=float)[:antennas] for part in "IQ")
        # tshark 4.0 leaves out the division by 2^15 that later versions make.
        ours = expected[fields["link"]] / result["sites"][fields["link"][0]]["max_power_w"] ** 0.5 * 2**15
        assert np.allclose(i + 1j * q, ours, rtol=1e-5, atol=0)


def test_frames_are_numbered_by_slot_and_sections_by_subcarrier(hcran):
    np.save("h.npy", 1e-5 * np.random.default_rng(0).normal(size=(23, 14, 2, 4, 2, 2)) @ [1, 1j])
    axes = "realisation,subcarrier,site,antenna,user"
    hcran(f"import --rrh h.npy --layout {axes} --conjugate yes --realisation all --subcarrier all --out drop.npz")
    hcran("run drop.npz --protocol tracking --weight-bits 9 --pcap weights.pcap --export w.npz")
    w, seen, beams = np.load("w.npz")["w"] / 10 ** (-3 / 20) * 2**15, set(), set()
    for fields in dissect("weights.pcap", 2):
        frame, subframe, slot, subcarrier = (
            int(fields[name][0]) for name in ("frameId", "subframe_id", "slotId", "sectionId")
        )
        slot, (site, user) = 20 * frame + 2 * subframe + slot, fields["link"]
        i, q = (np.array(fields[f"bfw{part}"], dtype=float)[:4] for part in "IQ")
        assert np.allclose(i + 1j * q, w[slot, subcarrier, 4 * site : 4 * site + 4, user], rtol=1e-5, atol=0)
        seen.add((slot, subcarrier, site, user))
        beams.add(fields["beam"])
    assert len(seen) == len(beams) == 23 * 14 * 2 * 2


@pytest.mark.parametrize(("subcarriers", "bundle", "frames"), [(14, 4, 1), (300, 2, 2)])
def test_bundles_are_extension_11(hcran, subcarriers, bundle, frames):
    np.save("h.npy", 1e-5 * np.random.default_rng(0).normal(size=(subcarriers, 2, 4, 2, 2)) @ [1, 1j])
    hcran("import --rrh h.npy --layout subcarrier,site,antenna,user --conjugate yes --subcarrier all --out drop.npz")
    hcran(f"solve drop.npz --bundle {bundle} --draws 0 --weight-bits 9 --pcap weights.pcap --export w.npz")
    w, beams = np.load("w.npz")["w"][0] / 10 ** (-3 / 20) * 2**15, set()
    found = list(dissect("weights.pcap", 2, "-o", "oran_fh_cus.oran.num_weights_per_bundle:4"))
    for fields in found:
        first, count, size = (int(fields[name][0]) for name in ("startPrbc", "numPrbc", "numBundPrbs"))
        (site, user), (i, q) = fields["link"], (np.array(fields[f"bfw{part}"], dtype=float) for part in "IQ")
        assert (fields["extType"], size) == (["11"], bundle) and "_ws.expert" not in fields
        ours = w[first : first + count : bundle, 4 * site : 4 * site + 4, user]
        assert np.allclose(i + 1j * q, ours.ravel(), rtol=1e-5, atol=0) and int(fields["frame.len"][0]) <= 1514
        beams |= {(site, beam) for beam in fields["beamId"]}
    assert len(found) == frames * 2 * 2 and len(beams) == -(-subcarriers // bundle) * 2 * 2


def test_an_expired_deadline_reaches_grpcio_as_deadline_exceeded(hcran):
    hcran("split --fronthaul --out parts")
    address = hcran.start("bbu-pool parts/bbu-pool.json --listen 0").stdout.readline().split("//")[1].strip()
    get_pilot_plan = grpc.insecure_channel(address).unary_unary("/hcran.v1.FronthaulService/GetPilotPlan")
    site = next(
        k for k, site in enumerate(json.loads(Path("parts/rrhs.json").read_text())["sites"]) if "channel" in site
    )
    for _ in range(200):
        with pytest.raises(grpc.RpcError) as raised:
            get_pilot_plan(struct.pack("<BI", 13, site), timeout=0.02, wait_for_ready=True)
        assert raised.value.code() == grpc.StatusCode.DEADLINE_EXCEEDED

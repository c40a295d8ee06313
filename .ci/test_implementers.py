"""The protocol as others meet it: a node in Python, a proxy that drops all metadata, and the transcripts.

With HCRAN_RECORD=1, the transcripts are written anew from our own nodes before they are played.
"""

import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from queue import SimpleQueue

import grpc
import numpy as np
import pytest
from google.protobuf import descriptor_pb2, json_format, message_factory

DESCRIBE, CONTROL, EXCHANGE = (
    f"/hcran.v2.{name}" for name in ("ControlService/Describe", "ControlService/Control", "BackhaulService/Exchange")
)
TYPES = {DESCRIBE: "Describe", CONTROL: "Control", EXCHANGE: "Exchange"}


def address(process):
    return process.stdout.readline().split("//")[1].strip()


@pytest.fixture
def node(hcran, project, generated):
    """Starts the node of a file, and gives its address."""

    def start(file, in_python=False):
        if not in_python:
            return address(hcran.start(f"{'mbs-node' if 'mbs' in str(file) else 'bbu-pool'} {file} --listen 0"))
        words = [sys.executable, project / "examples/python/mbs.py", file, "127.0.0.1:0"]
        variables = {**os.environ, "PYTHONPATH": str(generated), "OMP_NUM_THREADS": "1"}
        hcran.started.append(subprocess.Popen(words, stdout=subprocess.PIPE, text=True, env=variables))
        return address(hcran.started[-1])

    return start


@pytest.fixture
def proxy():
    """Passes on the messages of every call, and none of its metadata. `heard` gets (method, is a request, bytes)."""
    servers = []

    def start(target, heard):
        channel = grpc.insecure_channel(target)

        class Forward(grpc.GenericRpcHandler):
            def service(self, call):
                def noted(messages, is_request):
                    for message in messages:
                        heard.append((call.method, is_request, message))
                        yield message

                def forward(requests, context):
                    responses = channel.stream_stream(call.method)(noted(requests, True))
                    context.add_callback(responses.cancel)
                    try:
                        yield from noted(responses, False)
                    except grpc.RpcError as error:
                        context.abort(error.code(), error.details())

                return grpc.stream_stream_rpc_method_handler(forward)

        servers.append(grpc.server(ThreadPoolExecutor(64), [Forward()]))
        port = servers[-1].add_insecure_port("127.0.0.1:0")
        servers[-1].start()
        return f"127.0.0.1:{port}"

    yield start
    for server in servers:
        server.stop(0)


def coordinate(hcran, pool, mbss, flags, parts="parts"):
    return hcran(f"coordinator {parts}/network.json --bbu-pool {pool} --mbs {' '.join(mbss)} --timeout 60s {flags}")


def column(result, field):
    return np.concatenate([np.ravel(user[field]) for user in result["users"]])


@pytest.mark.parametrize(("cells", "flags"), [(1, ""), (1, "--model exact"), (3, "")])
def test_the_python_mbs_gives_the_result_of_solve(hcran, node, cells, flags):
    hcran(f"split --seed 4 --set cells={cells} --out parts")
    # With three, it accepts streams from our nodes and opens one to another.
    mbss = [node(f"parts/mbs-{index}.json", in_python=index == cells // 2) for index in range(cells)]
    got = coordinate(hcran, node("parts/bbu-pool.json"), mbss, flags)
    expected = hcran(f"solve --seed 4 --set cells={cells} {flags}")
    assert got["iterations"] == expected["iterations"] > 2
    for field in ("se_bound", "beam"):
        assert np.allclose(column(got, field), column(expected, field), rtol=0, atol=1e-6)


@pytest.mark.parametrize("flags", ["", "--model exact --backhaul-delay 5ms"])
def test_the_python_mbs_tracks_within_a_percent(hcran, node, flags):
    hcran("drop --set slots=200 --out drop.npz")
    hcran("split drop.npz --out parts")
    flags = f"--protocol tracking {flags}"
    got = coordinate(hcran, node("parts/bbu-pool.json"), [node("parts/mbs-0.json", in_python=True)], flags)
    assert got["sum_se_bound"] == pytest.approx(hcran(f"solve drop.npz {flags}")["sum_se_bound"], rel=0.01)


def test_a_feature_that_a_node_lacks_is_refused_by_name(hcran, node):
    hcran("split --out parts")
    nodes = f"--bbu-pool {node('parts/bbu-pool.json')} --mbs {node('parts/mbs-0.json', in_python=True)}"
    assert "FEATURE_PRICED_PROTOCOL" in hcran.refusal(f"coordinator parts/network.json {nodes} --best")


@pytest.mark.parametrize(
    ("keys", "flags"),
    [
        ("", "--beams rzf"),
        ("", "--objective max-min --rho 0.05"),
        ("--set user_antennas=2", "--best --objective alpha-fair --alpha 1.5 --streams 1"),
        ("--set slots=30 --set sound_every=2", "--best --protocol tracking --exchange-every 3"),
    ],
)
def test_a_proxy_that_drops_all_metadata_changes_nothing(hcran, node, proxy, keys, flags):
    hcran(f"split --fronthaul {keys} --out parts")
    heard = []
    pool, mbs = (proxy(node(f"parts/{name}.json"), heard) for name in ("bbu-pool", "mbs-0"))
    hcran.start(f"rrh parts/rrhs.json --bbu-pool {pool}")
    got, expected = coordinate(hcran, pool, [mbs], flags), hcran(f"solve {keys} {flags}")
    assert all(np.array_equal(column(got, field), column(expected, field)) for field in ("se_bound", "beam"))
    methods = {method for method, *_ in heard if "hcran" in method}
    assert methods == {*TYPES, "/hcran.v2.FronthaulService/Fronthaul"}


@pytest.fixture(scope="module")
def message_class(generated):
    """That of a method's request or response."""
    classes = message_factory.GetMessages(
        descriptor_pb2.FileDescriptorSet.FromString((generated / "all.pb").read_bytes()).file
    )
    return lambda method, is_request: classes[f"hcran.v2.{TYPES[method]}{'Request' if is_request else 'Response'}"]


def record(heard, message_class):
    for method, is_request, data in heard:
        message = json_format.MessageToDict(
            message_class(method, is_request).FromString(data), preserving_proto_field_name=True
        )
        parties = ["bbu-pool" if method == EXCHANGE else "coordinator", "mbs-0"][:: 1 if is_request else -1]
        yield json.dumps({"from": parties[0], "to": parties[1], "method": method, "message": message}) + "\n"


def assert_alike(got, expected, is_exact):
    """Numbers agree to 1e-6 of their list if `is_exact`. Some fields are each node's own affair."""
    own = {"features", "ledger", "kkt_residual", "work_us"}
    if isinstance(expected, dict):
        assert got.keys() - own == expected.keys() - own
        for key in expected.keys() - own:
            assert_alike(got[key], expected[key], is_exact)
    elif isinstance(expected, list) and isinstance(expected[0], float):
        assert len(got) == len(expected)
        assert not is_exact or got == pytest.approx(expected, rel=0, abs=1e-6 * max(map(abs, expected)))
    elif isinstance(expected, list):
        for pair in zip(got, expected, strict=True):
            assert_alike(*pair, is_exact)
    elif not isinstance(expected, float):
        assert got == expected
    elif is_exact:
        assert got == pytest.approx(expected, rel=1e-6, abs=0)


@pytest.mark.parametrize("in_python", [False, True])
@pytest.mark.parametrize(
    ("name", "flags"), [("paper", "--max-iterations 3"), ("tracking", "--protocol tracking --exchange-every 2")]
)
def test_an_mbs_answers_as_in_the_transcript(hcran, node, proxy, project, message_class, name, flags, in_python):
    parts = project / "proto/transcripts" / name
    if os.environ.get("HCRAN_RECORD") and not in_python:
        heard = []
        coordinate(hcran, node(parts / "bbu-pool.json"), [proxy(node(parts / "mbs-0.json"), heard)], flags, parts)
        (parts / "mbs-0.jsonl").write_text("".join(record(heard, message_class)))

    channel, streams = grpc.insecure_channel(node(parts / "mbs-0.json", in_python)), {}
    lines = [json.loads(line) for line in (parts / "mbs-0.jsonl").read_text().splitlines()]
    assert len(lines) > 12
    for line in lines:
        method, is_request = line["method"], line["to"] == "mbs-0"
        if method not in streams:
            requests = SimpleQueue()
            streams[method] = requests, channel.stream_stream(method)(iter(requests.get, None), timeout=60)
        requests, responses = streams[method]
        if is_request:
            requests.put(json_format.ParseDict(line["message"], message_class(method, True)()).SerializeToString())
            if method == DESCRIBE:
                requests.put(None)
        else:
            got = message_class(method, False).FromString(next(responses))
            assert_alike(
                json_format.MessageToDict(got, preserving_proto_field_name=True), line["message"], name == "paper"
            )
    for requests, _ in streams.values():
        requests.put(None)

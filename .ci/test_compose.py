"""The real Dockerfile and Compose files: the demo, a restart at a new address, a cut that heals, TLS and a city."""

import json
import os
import subprocess
import time
from pathlib import Path

import pytest

PROJECT = Path(__file__).resolve().parent.parent
V2 = subprocess.run(["docker", "compose", "version"], capture_output=True).returncode == 0
NETWORK = "hcran-ci_backhaul"
DESCRIPTION_BYTES = 97
METHOD = "--rho 0 --max-iterations 25"


def run(*words, **variables):
    done = subprocess.run(words, cwd=PROJECT, env={**os.environ, **variables}, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done


def compose(words, **variables):
    tool = ["docker", "compose"] if V2 else ["docker-compose"]
    return run(*tool, "-p", "hcran-ci", *words.split(), **variables).stdout


def container(service):
    return compose(f"ps -a -q {service}").split()[0]


def inspect(identifier):
    return json.loads(run("docker", "inspect", identifier).stdout)[0]


def rounds_ended(coordinator):
    return run("docker", "logs", coordinator).stderr.count("round ended")


def start_slow_run():
    """Returns the ids of the coordinator and the MBS once the run is under way."""
    compose("up -d bbu-pool mbs-0")
    mbs = container("mbs-0")
    flags = f"{METHOD} --backhaul-delay 100ms --timeout 30s --json --log-level debug"
    compose("up -d", HCRAN_FLAGS=flags)
    coordinator, limit = container("coordinator"), time.monotonic() + 60
    while rounds_ended(coordinator) < 2:
        assert time.monotonic() < limit
        time.sleep(0.1)
    return coordinator, mbs


def assert_right(coordinator, expected):
    assert run("docker", "wait", coordinator).stdout.strip() == "0", run("docker", "logs", coordinator).stderr
    result = json.loads(run("docker", "logs", coordinator).stdout)
    assert result["trace"] == expected["trace"]
    assert [user["beam"] for user in result["users"]] == [user["beam"] for user in expected["users"]]
    # A description has this length only in hcran.v2.
    assert {row["bytes"] for row in result["messages"] if row["kind"] == "description"} == {DESCRIPTION_BYTES}
    return result


@pytest.fixture(autouse=True)
def cleaned_up():
    yield
    compose("down --remove-orphans --timeout 5")


def test_the_demo_shows_the_result_and_each_container_has_only_its_own_file(hcran):
    shown = compose("up --build --exit-code-from coordinator")
    expected = hcran("solve")
    assert f"converged after {expected['iterations']} iterations" in shown
    assert f"{expected['sum_se_bound']:.2f}" in shown
    for service, file in [("bbu-pool", "/bbu-pool.json"), ("mbs-0", "/mbs-0.json")]:
        details = inspect(container(service))
        assert [mount["Destination"] for mount in details["Mounts"]] == [file]
        assert details["Config"]["User"] == "65532:65532" and not details["HostConfig"]["PortBindings"]
        assert details["State"]["ExitCode"] == 0


def test_a_container_that_restarts_at_a_new_address(hcran):
    coordinator, mbs = start_slow_run()
    address = inspect(mbs)["NetworkSettings"]["Networks"][NETWORK]["IPAddress"]
    run("docker", "kill", mbs)
    assert rounds_ended(coordinator) < 25
    # Another container of ours takes the old address.
    file = f"{PROJECT}/examples/compose/mbs-0.json:/mbs-0.json:ro"
    words = ["run", "-d", "--network", NETWORK, "-v", file, inspect(mbs)["Image"], "mbs-node", "/mbs-0.json"]
    squatter = run("docker", *words).stdout.strip()
    try:
        run("docker", "start", mbs)
        assert inspect(mbs)["NetworkSettings"]["Networks"][NETWORK]["IPAddress"] != address
        assert assert_right(coordinator, hcran(f"solve {METHOD}"))["attempts"] == 2
    finally:
        run("docker", "rm", "-f", squatter)


def test_a_network_cut_that_heals(hcran):
    coordinator, mbs = start_slow_run()
    run("docker", "network", "disconnect", NETWORK, mbs)
    time.sleep(1)
    stuck_at = rounds_ended(coordinator)
    time.sleep(5)
    assert rounds_ended(coordinator) == stuck_at < 25
    run("docker", "network", "connect", "--alias", "mbs-0", NETWORK, mbs)
    result = assert_right(coordinator, hcran(f"solve {METHOD}"))
    assert result["attempts"] == 1


def test_parts_in_a_folder_named_without_a_dot(hcran):
    hcran(f"split --seed 5 --out {PROJECT}/target/parts")
    compose("up -d", HCRAN_PARTS="target/parts", HCRAN_FLAGS="--json")
    assert_right(container("coordinator"), hcran("solve --seed 5"))


def test_mutual_tls(hcran):
    hcran("certs --out certs")
    variables = {"HCRAN_CERTS": str(Path("certs").resolve()), "HCRAN_USER": str(os.getuid())}
    compose("-f docker-compose.yml -f docker-compose.tls.yml up -d", HCRAN_FLAGS="--best --json", **variables)
    assert "listening on https" in run("docker", "logs", container("mbs-0")).stdout
    assert_right(container("coordinator"), hcran("solve --best"))


def test_a_generated_file_runs_two_pools_and_four_mbss_over_tls(hcran):
    keys = "--set cells=4 --set cells_per_pool=2 --neighbour-db 10"
    hcran(f"split {keys} --fronthaul --out city --compose --tls keys")
    hcran("certs city/network.json --out keys")
    compose("build coordinator")
    image = "hcran-ci-coordinator" if V2 else "hcran-ci_coordinator"
    file, variables = f"-f {Path('city/compose.yml').resolve()}", {"HCRAN_IMAGE": image, "HCRAN_USER": str(os.getuid())}
    compose(f"{file} up -d", HCRAN_FLAGS="--best --json", **variables)
    coordinator, mbs = (compose(f"{file} ps -a -q {name}").split()[0] for name in ("coordinator", "mbs-3"))
    result = assert_right(coordinator, hcran(f"solve {keys} --best"))
    started = {row["to"] for row in result["messages"] if row["kind"] == "start"}
    assert started == {"bbu-pool", "bbu-pool-1", "mbs-0", "mbs-1", "mbs-2", "mbs-3"}
    assert "listening on https" in run("docker", "logs", mbs).stdout
    mounts = {mount["Destination"] for mount in inspect(mbs)["Mounts"]}
    assert mounts == {"/mbs-3.json", "/certs/ca.pem", "/certs/mbs-3.pem", "/certs/mbs-3.key"}


def test_the_live_demo_makes_every_slot_while_the_mbs_restarts():
    compose("up -d", HCRAN_PARTS="examples/live", HCRAN_FLAGS="--best --protocol tracking --realtime --json")
    coordinator, limit = container("coordinator"), time.monotonic() + 60
    while "slots" not in run("docker", "logs", coordinator).stderr:
        assert time.monotonic() < limit
        time.sleep(0.1)
    run("docker", "restart", "--time", "0", container("mbs-0"))
    assert run("docker", "wait", coordinator).stdout.strip() == "0", run("docker", "logs", coordinator).stderr
    result = json.loads(run("docker", "logs", coordinator).stdout)
    pool, mbs = result["nodes"]
    assert pool["slots"] == len(result["slots"]) == 800 and 0 < mbs["missed_slots"] < 400
    assert not all(slot["late"] for slot in result["slots"][-100:])

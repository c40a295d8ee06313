"""Plays the RRHs against a real BBU pool, and prints the weights that they get.

It needs only numpy, grpcio and the code generated from the .proto files:

    python -m grpc_tools.protoc -I proto/proto --python_out=. --grpc_python_out=. hcran/v1/fronthaul.proto
    PYTHONPATH=. python examples/python/rrh.py parts/rrhs.json 127.0.0.1:50051

docs/signalling.md shows how to start the other processes.
"""

import json
import sys
from pathlib import Path
from typing import Any

import grpc
import numpy as np
from hcran.v1 import fronthaul_pb2 as messages
from hcran.v1 import fronthaul_pb2_grpc as services
from numpy.typing import NDArray

TIMEOUT_S = 60


def received_pilots(drop: dict[str, Any], site: int, plan: Any) -> NDArray[np.complex128]:
    """z as [pilot, antenna]: the noise, plus sqrt(p) h of every user on that pilot."""
    channel, noise = (np.array(drop["sites"][site][key]) @ [1, 1j] for key in ("channel", "pilot_noise"))
    z: NDArray[np.complex128] = noise[: plan.pilots]
    for user, pilot, h in zip(drop["users"], plan.pilot_of_user, channel, strict=True):
        if pilot >= 0:
            tier = "bue" if drop["sites"][user["serving"][0]]["kind"] == "mbs" else "rue"
            z[pilot] += 10 ** ((drop["pilot_power_dbm"][tier] - 30) / 20) * h
    return z


def main(file: str, address: str) -> None:
    drop = json.loads(Path(file).read_text())
    sites = [k for k, site in enumerate(drop["sites"]) if "channel" in site]
    pool = services.FronthaulServiceStub(grpc.insecure_channel(address))

    for site in sites:
        plan = pool.GetPilotPlan(messages.GetPilotPlanRequest(site=site), timeout=TIMEOUT_S, wait_for_ready=True)
        received = received_pilots(drop, site, plan).view(float).ravel()
        pool.SendPilots(messages.SendPilotsRequest(run_id=plan.run_id, site=site, received=received), timeout=TIMEOUT_S)

    links = []
    for site in sites:
        weights = pool.GetWeights(messages.GetWeightsRequest(run_id=plan.run_id, site=site), timeout=TIMEOUT_S)
        per_user = np.reshape(weights.w, (len(weights.users), -1, 2)).tolist()
        links += [{"site": site, "user": user, "w": w} for user, w in zip(weights.users, per_user, strict=True)]
    print(json.dumps(links))


if __name__ == "__main__":
    main(*sys.argv[1:])

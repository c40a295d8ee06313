"""Plays the RRHs against a real BBU pool, and prints the weights that they get.

It needs only numpy, grpcio and the code generated from the .proto files:

    python -m grpc_tools.protoc -I proto/proto --python_out=. --grpc_python_out=. proto/proto/hcran/v2/*.proto
    PYTHONPATH=. python examples/python/rrh.py parts/rrhs.json 127.0.0.1:50051

docs/signalling.md shows how to start the other processes.
"""

import json
import sys
from pathlib import Path
from queue import SimpleQueue
from typing import Any

import grpc
import numpy as np
from hcran.v2 import fronthaul_pb2 as messages
from hcran.v2 import fronthaul_pb2_grpc as services
from numpy.typing import NDArray

TIMEOUT_S = 60


def received_pilots(drop: dict[str, Any], site: int, plan: Any) -> NDArray[np.complex128]:
    """z as [pilot, antenna]: the noise, plus sqrt(p) h of every user on that pilot."""
    channel, noise = (np.array(drop["sites"][site][key]) @ [1, 1j] for key in ("channel", "pilot_noise"))
    z: NDArray[np.complex128] = noise[: plan.symbols]
    for user, pilot in zip(plan.users, plan.pilots, strict=True):
        tier = "bue" if drop["sites"][drop["users"][user]["serving"][0]]["kind"] == "mbs" else "rue"
        z[pilot] += 10 ** ((drop["pilot_power_dbm"][tier] - 30) / 20) * channel[user]
    return z


class Link:
    """One RRH's stream, with one call open at a time."""

    def __init__(self, pool: Any) -> None:
        self.requests: SimpleQueue[Any] = SimpleQueue()
        self.responses = pool.Fronthaul(iter(self.requests.get, None), timeout=TIMEOUT_S, wait_for_ready=True)

    def call(self, **call: Any) -> Any:
        self.requests.put(messages.FronthaulRequest(**call))
        response = next(self.responses)
        if response.HasField("error"):
            sys.exit(response.error.message)
        return response


def main(file: str, address: str) -> None:
    drop = json.loads(Path(file).read_text())
    pool = services.FronthaulServiceStub(grpc.insecure_channel(address))
    rrhs = {k: Link(pool) for k, site in enumerate(drop["sites"]) if "channel" in site}

    for site, rrh in rrhs.items():
        offer = rrh.call(get_plan={"site": site}).offer
        received = received_pilots(drop, site, offer.plan).view(float).ravel()
        rrh.call(pilots={"run_id": offer.run_id, "site": site, "received_sqrt_w": received})

    links = []
    for site, rrh in rrhs.items():
        weights = rrh.call(get_weights={"run_id": offer.run_id, "site": site}).weights
        per_user = np.reshape(weights.weights_sqrt_w, (len(weights.users), -1, 2)).tolist()
        links += [{"site": site, "user": user, "w": w} for user, w in zip(weights.users, per_user, strict=True)]
        rrh.requests.put(None)
    print(json.dumps(links))


if __name__ == "__main__":
    main(*sys.argv[1:])

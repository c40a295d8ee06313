"""Pilot scheduling and robust downlink beams for a heterogeneous cloud RAN.

>>> drop = hcran.Scenario(users=20).draw(seed=7)  # or Drop.from_channels(rrh=H, layout="sionna")
>>> result = hcran.solve(drop, best=True)  # hcran.run gives the same numbers over gRPC
>>> result.w, result.sum_se_realised

Every flag of the command is a keyword here, with `_` for `-`, and so is every scenario key.
"""

import pkgutil

from hcran import _core
from hcran._drop import Drop, Scenario
from hcran._engine import Engine
from hcran._errors import HcranWarning, NodeError
from hcran._result import Estimates, Result
from hcran._solve import estimate, evaluate, run, schedule, solve
from hcran._sweep import Sweep, Table, sweep

__all__ = [
    "Drop",
    "Engine",
    "Estimates",
    "HcranWarning",
    "NodeError",
    "Result",
    "Scenario",
    "Sweep",
    "Table",
    "estimate",
    "evaluate",
    "run",
    "schedule",
    "solve",
    "sweep",
]
__version__ = _core.VERSION

# The code that protoc generates from our .proto files is the package `hcran.v1`, wherever it was put.
__path__ = pkgutil.extend_path(__path__, __name__)

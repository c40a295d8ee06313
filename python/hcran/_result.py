"""What the calls return."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING, Any, NamedTuple

from hcran import _convert, _core

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import NDArray

    from hcran._options import Path

_SUMS = ("sum_se_bound", "sum_se_sampled", "sum_se_realised")
_ARRAYS = {"pilot", "se_bound", "se_sampled", "se_realised", "sinr_db", "power_w", "site_of_row"}
_ARRAYS |= {"slot_se_bound", "slot_se_realised", "streams", "user_of_stream"}
_LISTS = {"warnings", "slots", "nodes"}
_KINDS = {".json": "out", ".html": "report", ".pcap": "pcap", ".jsonl": "trace"}
_KINDS |= {".npz": "export", ".mat": "export", ".csv": "export"}


class Result:
    """The pilots, the beams and their rates. SE is in bit/s/Hz with the pre-log, and sums are unweighted.

    Its attributes are the fields of the result file and the arrays of the export. One that the call did not compute is
    None. With slots, the sums and the figures per user are means over them.

    Attributes:
        w: the weights in √W, as `[site antenna, stream]` or `[slot, subcarrier, site antenna, stream]`.
        user_of_stream, streams: the user of each column of `w`; per user, how many of its columns are not 0.
        sum_se_bound, se_bound: the bound that the beams were designed for; its sum, and per user.
        sum_se_sampled, se_sampled: the mean rate over channels drawn given the received pilots.
        sum_se_realised, se_realised: the rate on the true channels.
        pilots, pilot: τ, the pilot length in force; each user's pilot, with -1 for an unserved one.
        sinr_db, power_w: per user, the SINR of the bound; per site, what it sends.
        slot_se_bound, slot_se_realised: the sums per slot.
        baseline: with `compare=True`, the best linear precoder: its `beams`, `sum_se_realised` and `se_realised`.
        ending, iterations: why Stage II ended, and its rounds.
        users, sites, trace, slots, messages, violations: lists of dicts, which `pandas.DataFrame` takes.
    """

    sum_se_bound: float | None
    sum_se_sampled: float | None
    sum_se_realised: float | None
    se_bound: NDArray[np.float64] | None
    se_sampled: NDArray[np.float64] | None
    se_realised: NDArray[np.float64] | None
    sinr_db: NDArray[np.float64] | None
    power_w: NDArray[np.float64] | None
    slot_se_bound: NDArray[np.float64] | None
    slot_se_realised: NDArray[np.float64] | None
    streams: NDArray[np.int64] | None
    user_of_stream: NDArray[np.int64]
    pilot: NDArray[np.int64]
    site_of_row: NDArray[np.int64]
    pilots: int
    min_pilots: int
    sum_mse: float
    fronthaul_links: int | None
    status: str | None
    ending: str | None
    iterations: int | None
    attempts: int | None
    late_slots: int | None
    handovers: int | None
    pilot_changes: int | None
    ceiling: float | None
    gap: float | None
    seed: int | None
    format: str
    version: str
    warnings: list[str]
    settings: dict[str, Any]
    seconds: dict[str, float]
    conditions: dict[str, float] | None
    baseline: dict[str, Any] | None
    timeline: dict[str, Any] | None
    quantisation: dict[str, float] | None
    users: list[dict[str, Any]]
    sites: list[dict[str, Any]]
    slots: list[dict[str, Any]]
    nodes: list[dict[str, Any]]
    trace: list[dict[str, Any]] | None
    messages: list[dict[str, Any]] | None
    violations: list[dict[str, Any]] | None

    def __init__(self, outcome: _core.Outcome) -> None:
        self._outcome = outcome
        self._fields: dict[str, Any] | None = None
        self._w: NDArray[np.complex128] | None = None

    @classmethod
    def load(cls, path: Path) -> Result:
        """The result of a `.json` file."""
        return cls(_core.Outcome.load(_convert.path("path", path)))

    def save(self, path: Path, *, estimates: bool = False) -> None:
        """Writes what the name's ending says.

        `.json` is the result, `.html` the report, `.pcap` the O-RAN frames and `.jsonl` the log of a traced run.
        `.npz`, `.mat` and `.csv` are the export, with the sites' `estimates` if they are asked for.
        """
        name = _convert.path("path", path)
        kind = _KINDS.get(os.path.splitext(name)[1].lower())
        if kind is None or (estimates and kind != "export"):
            endings = ".npz or .mat, for `estimates`" if estimates else ", ".join(_KINDS)
            raise ValueError(f"`path`: found {name!r}, expected a name that ends in {endings}")
        self._outcome.write(kind, name, bool(estimates))

    @property
    def w(self) -> NDArray[np.complex128]:
        """The weights in √W. With H as `[user, site antenna]` and y = Hx, `H @ w` is `[receiver, stream]`."""
        if self._w is None:
            self._w = self._outcome.weights()
        return self._w

    @property
    def w_rrh(self) -> NDArray[np.complex128]:
        """The RRHs' rows of `w`."""
        return self._rows_of("rrh")

    @property
    def w_mbs(self) -> NDArray[np.complex128]:
        """The MBSs' rows of `w`."""
        return self._rows_of("mbs")

    def _rows_of(self, kind: str) -> NDArray[np.complex128]:
        return self.w[..., [site["kind"] == kind for site in self.sites for _ in range(site["antennas"])], :]

    @property
    def log(self) -> list[dict[str, Any]]:
        """Every message of `run(…, trace=True)`, in order of time."""
        return list(_parsed(self._outcome.log()))

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        return dict(_parsed(self._outcome.json()))

    def summary(self) -> str:
        """What the command prints, with a line per user."""
        return self._outcome.summary()

    if not TYPE_CHECKING:

        def __getattr__(self, name):
            if name in _SUMS:
                return self._outcome.sums()[_SUMS.index(name)]
            if name in _ARRAYS:
                return self._outcome.array(name)
            if name not in Result.__annotations__:
                raise AttributeError(f"a result has no attribute {name!r}")
            if self._fields is None:
                self._fields = self.to_dict()
            return self._fields.get(name, [] if name in _LISTS else None)

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *Result.__annotations__]

    def __repr__(self) -> str:
        sums = [
            f"{value:.2f} {name[7:]}"
            for name, value in zip(_SUMS, self._outcome.sums(), strict=True)
            if value is not None
        ]
        parts = [f"{len(self.pilot)} users on {self.pilots} pilots"]
        parts += [f"sum SE {', '.join(sums)}"] if sums else []
        parts += [f"{len(self.slots)} slots"] if self.slots else []
        parts += (
            [f"{self.ending or self.status} after {self.iterations} rounds"] if self.status and not self.slots else []
        )
        parts += [f"{len(self.violations)} limits broken"] if self.violations else []
        return f"<Result: {'; '.join(parts)}>"

    def _repr_html_(self) -> str:
        import html

        # In a frame of its own, the page's styles do not reach the notebook.
        page, style = html.escape(self._outcome.page()), "width: 100%; height: 640px; border: 0"
        return f'<iframe sandbox title="hcran result" style="{style}" srcdoc="{page}"></iframe>'

    def __reduce__(self) -> tuple[object, ...]:
        return _restore, self._outcome.state()


def _restore(result: str, log: str, beams: NDArray[np.complex128]) -> Result:
    return Result(_core.Outcome.restore(result, log, beams))


def _parsed(text: str) -> Any:
    import json

    return json.loads(text)


class Estimates(NamedTuple):
    """All that the sites know after training, idle ones too: what an algorithm of your own may start from.

    A user with several antennas has a column for each, in every array.

    Attributes:
        h_hat: the MMSE estimates, shaped as a drop's `channel`. User m receives about h_hat[:, m]ᴴw.
        error_variance: `[site, user]`, the error's mean power gain per antenna.
        error_covariance: only with covariances: `[site antenna, antenna, user]`, with zeros past a site's own antennas.
        serving: `[site, user]`, whether the site may send to the user.
        site_of_row: the site of each row of `h_hat`.
        max_power_w: per site.
        noise_w: the noise power.
        pre_log: the share of the symbols that carries data.
    """

    h_hat: NDArray[np.complex128]
    error_variance: NDArray[np.float64]
    error_covariance: NDArray[np.complex128] | None
    serving: NDArray[np.bool_]
    site_of_row: NDArray[np.int64]
    max_power_w: NDArray[np.float64]
    noise_w: float
    pre_log: float

    def __repr__(self) -> str:
        return f"<Estimates: h_hat of shape {self.h_hat.shape}, at {len(self.max_power_w)} sites>"

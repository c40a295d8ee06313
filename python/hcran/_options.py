"""The keywords, by the calls that take them. Each means what the command's flag of that name does."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Sequence
from datetime import timedelta
from typing import Literal, TypedDict

Path = str | os.PathLike[str]
Duration = float | str | timedelta
"""Seconds, or a text such as "5ms"."""


class DropKeys(TypedDict, total=False):
    """The scenario keys that can change on a drop."""

    pilots: int
    coherence: int
    users_per_rrh: int
    noise_dbm: float
    rue_pilot_dbm: float
    bue_pilot_dbm: float
    rrh_power_dbm: float
    mbs_power_dbm: float
    slots: int
    slot_ms: float
    speed_kmh: float
    carrier_ghz: float
    sound_every: int
    csi_delay: int


class SiteKeys(DropKeys, total=False):
    rrh_antennas: int
    mbs_antennas: int
    user_antennas: int


class ScenarioKeys(SiteKeys, total=False):
    users: int
    rrhs: int
    cells: int
    cover_m: float
    radius_m: float
    inner_radius_m: float
    min_distance_m: float
    loss_at_1m_db: float
    loss_exponent: float
    shadowing_db: float
    angular_spread_deg: float
    cells_per_pool: int
    moving: int


class Clustering(TypedDict, total=False):
    clusters: Literal["given", "strongest", "all"]
    cluster_db: float


class Common(Clustering, total=False):
    seed: int
    set: dict[str, float]
    threads: int
    progress: bool | Callable[[str, int, int], object]


class Changes(Common, DropKeys, total=False):
    pass


class Drawing(Common, ScenarioKeys, total=False):
    pass


class Reading(Common, SiteKeys, total=False):
    layout: str
    conjugate: bool
    users: Iterable[int] | int | str
    sites: Iterable[int | str] | str
    subcarrier: int | Literal["all"]
    realisation: int | Literal["all"]
    batch: int
    user_antenna: int | Literal["all"]
    total_subcarriers: int
    frequencies: Iterable[float] | str
    unit: Literal["db", "linear", "loss-db"]
    no_path: float
    min_snr_db: float


class Knowledge(Drawing, total=False):
    """What the pilots and the estimates depend on."""

    best: bool
    scheduler: Literal["psa", "dsatur", "exhaustive", "orthogonal", "random", "refined"]
    model: Literal["paper", "exact"]
    csi: Literal["estimated", "perfect", "known"]
    estimator: Literal["latest", "predictive"]
    objective: Literal["sum", "proportional-fair", "alpha-fair", "max-min"]
    alpha: float
    neighbour_db: float
    streams: int


class Method(Knowledge, total=False):
    protocol: Literal["paper", "priced", "tracking"]
    beams: Literal["optimised", "mr", "rzf", "mmse"]
    rho: float
    max_iterations: int
    restarts: int
    exchange_every: int
    bundle: int
    replan_every: int


class _Axes(TypedDict, total=False):
    layout: str
    conjugate: bool
    subcarrier: int | Literal["all"]
    realisation: int
    batch: int
    user_antenna: int | Literal["all"]
    total_subcarriers: int
    no_path: float


class Arranging(_Axes, total=False):
    """How one slot's array is read."""

    users: Iterable[int] | int | str


class Stepping(Method, _Axes, total=False):
    weight_bits: int
    backhaul_delay: Duration


class Files(TypedDict, total=False):
    out: Path
    report: Path


class Scheduling(Method, Files, total=False):
    pass


class Scoring(Knowledge, Files, total=False):
    draws: int
    compare: bool


class Solving(Scheduling, total=False):
    draws: int
    compare: bool
    weight_bits: int
    deadline: Duration
    backhaul_delay: Duration
    keep_beams: bool
    export: Path | Sequence[Path]
    estimates: bool
    pcap: Path


class Running(Solving, total=False):
    fronthaul: bool
    realtime: bool
    unscored: bool
    timeout: Duration
    trace: bool | Path


class Sweeping(Method, total=False):
    drops: int
    draws: int
    backhaul_delay: Duration
    stage1_only: bool
    shard: str

"""The calls that take a drop and a method."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, overload

from hcran import _convert, _core
from hcran._drop import Drop, Scenario
from hcran._errors import warn
from hcran._result import Estimates, Result

if TYPE_CHECKING:
    from numpy.typing import ArrayLike
    from typing_extensions import Unpack

    from hcran._options import Method, Path, Running, Scheduling, Scoring, Solving

    _Source = Drop | Scenario | Path | None
    _Stack = list[Drop] | tuple[Drop, ...]

_PAPERS = Scenario()
_OF_ANY = ("out", "report")
_OF_BEAMS = (*_OF_ANY, "export", "pcap")


@overload
def solve(drop: _Source = None, **options: Unpack[Solving]) -> Result: ...
@overload
def solve(drop: _Stack, **options: Unpack[Solving]) -> list[Result]: ...
def solve(drop: _Source | _Stack = None, **options: Unpack[Solving]) -> Result | list[Result]:
    """Schedules the pilots and designs the beams, in this process and without the GIL.

    Args:
        drop: a Drop, a Scenario or a file of either; the paper's scenario by default. A drop's slots are shared among
            all cores, and so is a list of drops, which gives a list of results.
        best: the refined scheduler, the exact model and the priced protocol; by default it is the paper's method.
        scheduler, model, protocol, csi, objective, alpha, beams, clusters, cluster_db: the method's parts.
        estimator, bundle: whether channels are predicted, and how many subcarriers share their weights.
        neighbour_db: keeps only the links that arrive this far above the noise, as a city needs.
        rho, max_iterations, restarts, exchange_every: when it stops, how often it starts, and how often tracking sends.
        seed: of all that is random. By default a Drop's own, and else 0.
        draws: channel draws for the sampled SE, 1,000 by default. They take most of the time, and 0 skips them.
        compare: also run MR, RZF and MMSE on the same channels, and keep the best as the result's `baseline`.
        weight_bits: quantises the RRHs' weights as O-RAN does.
        deadline, backhaul_delay: in s, or as a text such as "5ms".
        keep_beams: whether every slot's weights are kept for `w`; by default, if they are at most 1e8 numbers.
        out, report, export, estimates, pcap: files to write, as `Result.save` does.
        threads, progress: all cores by default; a call of over 1 s shows a line unless this is False or a function.

    Scenario keys such as `noise_dbm` are keywords too. Bad input raises ValueError.
    """
    return _each(_core.solve, drop, options, _OF_BEAMS)


@overload
def run(drop: _Source = None, **options: Unpack[Running]) -> Result: ...
@overload
def run(drop: _Stack, **options: Unpack[Running]) -> list[Result]: ...
def run(drop: _Source | _Stack = None, **options: Unpack[Running]) -> Result | list[Result]:
    """The numbers of `solve`, from a gRPC process for each node. `messages` is the ledger of what they sent.

    Args:
        fronthaul: emulates the RRHs as one more process.
        realtime: in tracking, lets the slots follow the clock.
        unscored: in tracking, leaves the beams with the nodes; the result then has no rates and no beams.
        timeout: how long to wait for a node that makes no progress; 10 s by default.
        trace: True keeps every message in the result's `log`; a file's name also writes them.

    The other keywords are those of `solve`. A node that fails raises NodeError. No process outlives the call.
    """
    from hcran.__main__ import launcher

    keywords: dict[str, Any] = dict(options)
    has_file = _convert.is_path(keywords.get("trace"))

    def start(sources: list[_core._Source], keywords: dict[str, Any]) -> list[_core.Outcome]:
        return _core.run(sources, {**keywords, "trace": True} if has_file else keywords, launcher())

    return _each(start, drop, keywords, (*_OF_BEAMS, "trace") if has_file else _OF_BEAMS)


@overload
def schedule(drop: _Source = None, **options: Unpack[Scheduling]) -> Result: ...
@overload
def schedule(drop: _Stack, **options: Unpack[Scheduling]) -> list[Result]: ...
def schedule(drop: _Source | _Stack = None, **options: Unpack[Scheduling]) -> Result | list[Result]:
    """Stage I alone: a result with `pilot`, `pilots` and `sum_mse`. It takes the method's keywords of `solve`."""
    return _each(_core.schedule, drop, options, _OF_ANY)


def estimate(drop: _Source = None, **options: Unpack[Method]) -> Estimates:
    """Schedules the pilots and sends them, and returns what the sites then know.

    With the same keywords, `solve` starts from these estimates, and `evaluate` scores your weights on them.
    """
    return Estimates(**_core.estimate(source_of(drop), dict(options)))


def evaluate(
    drop: _Source,
    weights: ArrayLike | Result | Path,
    *,
    user_of_stream: Iterable[int] | None = None,
    **options: Unpack[Scoring],
) -> Result:
    """Scores your own weights by the three rates, as they are. `violations` lists the limits that they break.

    Args:
        weights: in √W and shaped as a result's `w`; or a Result, or "FILE[:VAR]".
        user_of_stream: the user of each column, unless they are laid out as a result's.

    Give it the seed and the keywords of the call that made them: it takes only the weights from a Result.
    """
    pilots = weights.pilot.tolist() if isinstance(weights, Result) else None
    if isinstance(weights, Result) and user_of_stream is None:
        user_of_stream = weights.user_of_stream
    owners = None if user_of_stream is None else _convert.numbers("user_of_stream", list(user_of_stream))
    if owners is not None and (
        owners.ndim != 1 or owners.dtype.kind not in "iuf" or (owners != abs(owners) // 1).any()
    ):
        raise ValueError("`user_of_stream`: expected a list of users' indices from 0")
    users = None if owners is None else [int(user) for user in owners]
    given = weights.w if isinstance(weights, Result) else weights
    beams = _convert.path("weights", given) if _convert.is_path(given) else _convert.complex_array("weights", given)
    result = _each(
        lambda sources, keywords: _core.evaluate(sources[0], beams, pilots, users, keywords),
        drop,
        options,
        _OF_ANY,
        False,
    )
    assert isinstance(result, Result)
    return result


def source_of(drop: object) -> _core._Source:
    if isinstance(drop, Drop | Scenario):
        return drop._inner
    if drop is None:
        return _PAPERS._inner
    if _convert.is_path(drop):
        return _convert.path("drop", drop)
    raise ValueError(
        f"`drop`: found {type(drop).__name__}, expected a Drop, a Scenario or a file; arrays go to `Drop.from_channels`"
    )


def _each(
    work: Callable[[list[_core._Source], dict[str, Any]], list[_core.Outcome]],
    drop: object,
    options: Mapping[str, Any],
    kinds: tuple[str, ...],
    takes_stack: bool = True,
) -> Result | list[Result]:
    """Gives `work` the drop or drops and the keywords, and writes the files of those `kinds` that are asked for."""
    stack = drop if takes_stack and isinstance(drop, list | tuple) else None
    sources, keywords = [source_of(one) for one in ([drop] if stack is None else stack)], dict(options)
    estimates = "export" in kinds and bool(keywords.pop("estimates", False))
    files = [(kind, name) for kind in kinds if kind in keywords for name in _names(kind, keywords.pop(kind))]
    if files or estimates:
        _check_files(files, estimates, sources, stack is not None)
        # The work begins by checking these against their limits.
        wanted = {kind for kind, _ in files} & {"export", "pcap"} | ({"estimates"} if estimates else set())
        keywords.update(dict.fromkeys(wanted, True))
    outcomes = work(sources, keywords)
    results = [Result(outcome) for outcome in outcomes]
    for kind, name in files:
        try:
            outcomes[0].write(kind, name, estimates)
        except (OSError, ValueError) as error:
            # The work is not lost with the file.
            error.result = results[0]  # type: ignore[union-attr]
            raise
    for place, outcome in enumerate(outcomes):
        if outcome.warnings:
            warn(text if stack is None else f"drop {place}: {text}" for text in outcome.warnings)
    return results[0] if stack is None else results


def _names(kind: str, value: object) -> list[str]:
    several: Iterable[object] = value if isinstance(value, list | tuple) else [value]
    return [_convert.path(kind, name) for name in several if name is not None]


def _check_files(files: list[tuple[str, str]], estimates: bool, sources: list[_core._Source], is_stack: bool) -> None:
    """Refuses, before any work, what could not be written or would replace something."""
    exports = [name for kind, name in files if kind == "export"]
    endings = (".npz", ".mat") if estimates else (".npz", ".mat", ".csv")
    if (estimates and not exports) or not all(name.lower().endswith(endings) for name in exports):
        raise ValueError(f"`export`: found {exports}, expected {' or '.join(endings)}{' for `estimates`' * estimates}")
    taken = {os.path.realpath(source) for source in sources if isinstance(source, str)}
    for kind, name in files:
        if is_stack:
            raise ValueError(
                f"`{kind}` is one file, and a list of drops has several results; use `Result.save` on each"
            )
        if os.path.realpath(name) in taken:
            raise ValueError(f"`{kind}`: this call also reads {name!r}, or writes it twice; choose another name")
        taken.add(os.path.realpath(name))

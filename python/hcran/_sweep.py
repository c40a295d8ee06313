"""Monte Carlo studies."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

from hcran import _convert, _core
from hcran._errors import warn
from hcran._solve import source_of

if TYPE_CHECKING:
    from numpy.typing import NDArray
    from typing_extensions import Unpack

    from hcran._options import Path, Sweeping
    from hcran._solve import _Source

_TEXTS = {"scheme", "baseline", "metric", "error", "trace", "user_se"}
_MOST_SHOWN = 12


class Table(dict[str, "NDArray[Any]"]):
    """An array for each column, by its name. `pandas.DataFrame(table)` takes it as it is."""

    def __repr__(self) -> str:
        rows = len(next(iter(self.values()), ()))
        columns = [
            [name, *(f"{cell:.4g}" if isinstance(cell, float) else f"{cell!s:.24}" for cell in cells[:_MOST_SHOWN])]
            for name, cells in self.items()
        ]
        columns = [[cell.rjust(max(map(len, column))) for cell in column] for column in columns[:8]]
        return "\n".join([*map("  ".join, zip(*columns, strict=True)), f"[{rows} rows × {len(self)} columns]"])


class Sweep(Table):
    """The table of `summary.csv`: per point, scheme and metric, the `mean` and its `standard_error` over the `drops`.

    Attributes:
        per_drop: the table of `drops.csv`, with a row per point, drop and scheme and a column per metric.
        differences: that of `differences.csv`: one scheme less another, drop by drop, with 95% confidence intervals.
    """

    per_drop: Table
    differences: Table


def sweep(
    scenario: _Source = None,
    *,
    vary: Mapping[str, Iterable[float] | str] | None = None,
    scheme: Iterable[str] | str = (),
    plot: Iterable[str] | str = (),
    out: Path | None = None,
    **options: Unpack[Sweeping],
) -> Sweep:
    """Runs each scheme on the same drops at every point of a grid, on all cores.

    >>> pandas.DataFrame(hcran.sweep(vary={"users": range(5, 21, 5)}, scheme=["paper", "best"], drops=200))

    Args:
        scenario: a Scenario, a study file, or a Drop whose fading is drawn anew; the paper's scenario by default.
        vary: scenario keys, or "backhaul_delay_ms", with their values.
        scheme: such as "paper", "best+mmse" or "best+restarts=8"; by default the method of the other keywords.
        drops, draws: 100 drops per point, and no draws for the sampled SE, by default.
        out: a folder that keeps the tables and the plots, and from which a stopped sweep resumes.
        plot, shard: the plots to draw there; "I/N" runs one part, whose tables are empty until `hcran merge`.

    The other keywords are those of the method in `solve`, and the scenario's keys.
    """
    import tempfile

    keywords: dict[str, Any] = dict(options)
    if "schemes" in keywords and not scheme:
        scheme = keywords.pop("schemes")
    if not isinstance(vary, Mapping | None):
        raise ValueError(f"`vary`: found {type(vary).__name__}, expected a dict such as {{'users': [5, 10]}}")
    grid = [(str(key), _convert.listed(values)) for key, values in (vary or {}).items()]
    schemes, plots = ([word for word in _convert.listed(words or ()).split(",") if word] for words in (scheme, plot))
    for keyword in ("plot" if plots else None, "shard" if keywords.get("shard") else None):
        if keyword and out is None:
            raise ValueError(f"`{keyword}` needs `out`, the folder that keeps its files")
    with tempfile.TemporaryDirectory(prefix="hcran-sweep-", ignore_cleanup_errors=True) as spare:
        folder = spare if out is None else _convert.path("out", out)
        is_complete, warnings = _core.sweep(source_of(scenario), folder, grid, schemes, plots, keywords)
        summary, per_drop, differences = (
            _read(os.path.join(folder, f"{name}.csv")) if is_complete else Table()
            for name in ("summary", "drops", "differences")
        )
    warn(warnings)
    table = Sweep(summary)
    table.per_drop, table.differences = per_drop, differences
    return table


def _read(path: str) -> Table:
    import csv

    # A row has every user's SE in one cell, which may be longer than the module allows.
    csv.field_size_limit(max(csv.field_size_limit(), 1 << 24))
    with open(path, newline="", encoding="utf-8") as file:
        header, *rows = csv.reader(file)
    return Table({name: _column(name, [row[place] for row in rows]) for place, name in enumerate(header)})


def _column(name: str, cells: list[str]) -> NDArray[Any]:
    import numpy as np

    if name in _TEXTS:
        return np.array(cells, dtype=object)
    if name != "mean" and cells and all(cell.isdigit() for cell in cells):
        return np.array([int(cell) for cell in cells], dtype=np.uint64 if name == "seed" else np.int64)
    return np.array([float(cell or "nan") for cell in cells])

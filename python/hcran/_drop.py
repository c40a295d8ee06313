"""Scenarios and drops."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from hcran import _convert, _core
from hcran._errors import warn
from hcran._options import ScenarioKeys

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import ArrayLike, NDArray
    from typing_extensions import Unpack

    from hcran._options import Changes, Clustering, Path, Reading

    _Sites = ArrayLike | Path | Mapping[str, ArrayLike] | list[Path] | list[Mapping[str, ArrayLike]] | None

# The annotations are texts, or references that hold them.
_WHOLE_KEYS = {key for key, kind in ScenarioKeys.__annotations__.items() if "int" in str(kind)}


class Scenario:
    """The parameters of a random network. The defaults are the paper's, and each key is an attribute.

    >>> hcran.Scenario(users=20, cells=3).draw(seed=7)
    """

    __slots__ = ("_inner",)

    def __init__(self, **keys: Unpack[ScenarioKeys]) -> None:
        self._inner = _core.Scenario(None, dict(keys))

    @classmethod
    def load(cls, path: Path, **keys: Unpack[ScenarioKeys]) -> Scenario:
        """The scenario of a TOML file, with `keys` changed."""
        scenario = cls.__new__(cls)
        scenario._inner = _core.Scenario(_convert.path("path", path), dict(keys))
        return scenario

    def draw(self, seed: int = 0, **options: Unpack[Clustering]) -> Drop:
        """One network with its channels and pilot noise, as `hcran drop --seed SEED` makes it."""
        return Drop._of(_core.Drop(self._inner, {"seed": seed, **options}))

    def replace(self, **keys: Unpack[ScenarioKeys]) -> Scenario:
        """A copy with `keys` changed."""
        return _scenario({**self.to_dict(), **keys})

    def to_dict(self) -> dict[str, float]:
        """Every key with its value."""
        return {key: int(value) if key in _WHOLE_KEYS else value for key, value in self._inner.entries().items()}

    def __getattr__(self, key: str) -> float:
        if key not in ScenarioKeys.__annotations__:
            raise AttributeError(f"a scenario has no key {key!r}")
        return self.to_dict()[key]

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *ScenarioKeys.__annotations__]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Scenario) and self.to_dict() == other.to_dict()

    def __hash__(self) -> int:
        return hash(tuple(self.to_dict().items()))

    def __repr__(self) -> str:
        usual = Scenario().to_dict()
        return (
            f"Scenario({', '.join(f'{key}={value}' for key, value in self.to_dict().items() if value != usual[key])})"
        )

    def __reduce__(self) -> tuple[object, ...]:
        return _scenario, (self.to_dict(),)


def _scenario(keys: Mapping[str, Any]) -> Scenario:
    return Scenario(**keys)


class Drop:
    """One network: its sites, users, gains, channels and pilot noise. It never changes.

    The RRHs come first among the sites. A matrix of channels or weights has a row per antenna, site after site. A
    channel has a column per antenna of each user, and weights have one per stream.

    Attributes:
        gain_db: `[site, user]`, the large-scale power gain per antenna; -inf is no path.
        serving: `[site, user]`, whether the site serves the user.
        is_mbs, pool, max_power_w: per site. `pool` is an RRH's BBU pool, and 0 for an MBS.
        site_of_row: the site of each row of `channel`.
        weight: per user, in the objective.
        user_antennas: per user, how many it has.
        noise_w: the noise power.
        slots, subcarriers: each pair of the two has its own channels and beams.
        seed: of all that is random in a call on it, unless the call is given another.
        notes: what the import understood.
    """

    gain_db: NDArray[np.float64]
    serving: NDArray[np.bool_]
    is_mbs: NDArray[np.bool_]
    pool: NDArray[np.int64]
    max_power_w: NDArray[np.float64]
    site_of_row: NDArray[np.int64]
    weight: NDArray[np.float64]
    user_antennas: NDArray[np.int64]
    noise_w: float
    slots: int
    subcarriers: int
    seed: int
    notes: tuple[str, ...]
    _inner: _core.Drop
    _fields: dict[str, Any] | None

    def __init__(self) -> None:
        raise TypeError("use Drop.from_channels, Drop.from_gains, Drop.from_covariances, Drop.load or Scenario.draw")

    @classmethod
    def _of(cls, core: _core.Drop, notes: tuple[str, ...] = ()) -> Drop:
        drop = cls.__new__(cls)
        drop.__dict__.update(_inner=core, _fields=None, notes=notes)
        return drop

    @classmethod
    def from_channels(
        cls,
        rrh: _Sites = None,
        mbs: _Sites = None,
        *,
        covariance: ArrayLike | None = None,
        delays: ArrayLike | None = None,
        **options: Unpack[Reading],
    ) -> Drop:
        """A drop from your own channels, as `hcran import` reads them.

        Args:
            rrh, mbs: amplitudes with their path loss in them, as anything that `numpy.asarray` takes. Each may also be
                "FILE[:VAR]", a mapping that stands for a file's variables, or a list of those. A name such as
                "ue*.npy" stacks the files that have a number for each `*`.
            users, sites: those to take, by their numbers; sites also by patterns on their labels, such as "WAP*".
            layout: "sionna", "deepmimo", "quadriga", "cell-free", or axis names such as "site,antenna,user".
            conjugate: with named axes, True if y = Hx and False if y = hᴴw.
            subcarrier, realisation: an index, 0 by default; or "all", for a stack that `solve` takes in one call.
            user_antenna: an index, or "all", if the users have several.
            covariance: "estimate", from the slices that are not taken; a variable's name; or with one array of
                channels, E{HHᴴ} as `[site, user, antenna, antenna]`.
            delays: with one array of paths, their delays in s.

        What looks misread raises ValueError or gives an HcranWarning, and `notes` says what was understood.
        """
        keywords: dict[str, Any] = dict(options)
        beside = {"delays": delays, "covariance": None if isinstance(covariance, str) else covariance}
        beside = {name: array for name, array in beside.items() if array is not None}
        keywords["covariance"] = "covariance" if "covariance" in beside else covariance
        return cls._import(rrh, mbs, beside, keywords)

    @classmethod
    def from_gains(cls, rrh: _Sites = None, mbs: _Sites = None, **options: Unpack[Reading]) -> Drop:
        """A drop from large-scale power gains as `[site, user]`. Its fading is drawn from `seed`.

        Negative numbers are dB, and tiny ones linear; anything else needs `unit`. NaN and -inf are no path.
        A DataFrame is read with its labels, as its CSV would be.
        With `layout="radio-map"` the gains are `[site, y, x]`, and `users` users are drawn on the covered cells.
        `rrh_antennas` and `mbs_antennas` give the sites' sizes.
        """
        return cls._import(rrh, mbs, {}, dict(options), is_real=True)

    @classmethod
    def from_covariances(cls, rrh: _Sites = None, mbs: _Sites = None, **options: Unpack[Reading]) -> Drop:
        """A drop from R = E{hhᴴ} with y = hᴴw, as `[site, user, antenna, antenna]`. Its fading is drawn from `seed`.

        The trace of R is N times the link's power gain. `layout` may give another order, with "antenna" twice.
        """
        layout = str(options.get("layout") or "site,user,antenna,antenna")
        if layout.count("antenna") != 2:
            raise ValueError(f"`layout`: found {layout!r}, expected axis names with `antenna` twice")
        return cls._import(rrh, mbs, {}, {"conjugate": False, **options, "layout": layout})

    @classmethod
    def _import(
        cls, rrh: _Sites, mbs: _Sites, beside: Mapping[str, object], keywords: dict[str, Any], is_real: bool = False
    ) -> Drop:
        names: dict[str, list[str]] = {"rrh": [], "mbs": []}
        held, tables = [], []
        for keyword, given in ("rrh", rrh), ("mbs", mbs):
            for name, source in _sources(keyword, given):
                if _convert.is_path(source):
                    name = _convert.path(name, source)
                elif (table := _convert.labelled_table(source)) is not None:
                    tables.append((name, table))
                else:
                    held.append((name, _convert.variables(name, source)))
                names[keyword].append(name)
        for name, variables in held:
            are_complex = [is_complex for _, _, is_complex, _ in variables]
            if is_real and are_complex == [True]:
                raise ValueError(
                    f"`{name}`: found complex numbers, expected power gains; channels go to `from_channels`"
                )
            is_told = is_real or any(keywords.get(key) is not None for key in ("layout", "conjugate", "unit"))
            if not is_told and are_complex == [False]:
                raise ValueError(f"`{name}`: found real numbers and no `layout`; power gains go to `from_gains`")
        if isinstance(keywords.get("layout"), list | tuple):
            keywords["layout"] = _convert.listed(keywords["layout"])
        if isinstance(keywords.get("users"), int):
            # It is the scenario key then, which only a radio map takes.
            keywords["user_count"] = keywords.pop("users")
        for keyword, array in beside.items():
            if len(held) != 1 or len(names["rrh"] + names["mbs"]) != 1:
                raise ValueError(f"`{keyword}` goes with one array; with more, give each as dict(array=H, {keyword}=…)")
            held[0][1].append(_convert.variable(keyword, keyword, array))
        for keyword in {"users", "sites", "frequencies"} & {
            key for key, value in keywords.items() if value is not None
        }:
            keywords[keyword] = _convert.listed(keywords[keyword])
        core, notes, warnings = _core.import_drop(names["rrh"], names["mbs"], held, tables, keywords)
        warn(warnings)
        return cls._of(core, tuple(notes))

    @classmethod
    def load(cls, path: Path, **options: Unpack[Changes]) -> Drop:
        """The drop of a `.json` or `.npz` file."""
        return cls._of(_core.Drop(_convert.path("path", path), dict(options)))

    def save(self, path: Path) -> None:
        """Writes it as `.json`, or as `.npz` with every slot's channels. The file holds no seed."""
        self._inner.save(_convert.path("path", path))

    def replace(
        self,
        *,
        weight: ArrayLike | None = None,
        serving: ArrayLike | None = None,
        pilot: ArrayLike | None = None,
        pool: ArrayLike | None = None,
        **options: Unpack[Changes],
    ) -> Drop:
        """A copy with the same channels, and these changed.

        Args:
            weight: per user, in the objective.
            serving: `[site, user]`, true where the site serves the user.
            pilot: per user, a fixed pilot from 0, or -1 for none. Its further antennas send those that follow.
            pool: per site, an RRH's BBU pool from 0. A user keeps the RRHs in the pool of its strongest.
        """
        core = _core.Drop(self._inner, dict(options))
        if weight is None and serving is None and pilot is None and pool is None:
            return self._of(core)
        sites, users = self.gain_db.shape
        weights = None if weight is None else _shaped("weight", weight, (users,), "biuf").astype(float).tolist()
        pilots = None if pilot is None else _shaped("pilot", pilot, (users,), "iu").astype("int64").tolist()
        pools = None if pool is None else _shaped("pool", pool, (sites,), "iu").astype("int64").tolist()
        links = None if serving is None else _shaped("serving", serving, (sites, users), "biuf")
        if links is not None and not ((links == 0) | (links == 1)).all():
            raise ValueError("`serving`: found other numbers than 0 and 1, expected true or false")
        clusters = None if links is None else [user.nonzero()[0].tolist() for user in links.T]
        return self._of(core.with_users(weights, clusters, pilots, pools))

    @property
    def channel(self) -> NDArray[np.complex128]:
        """h as `[site antenna, user]`, or `[slot, subcarrier, site antenna, user]`. User m receives h[:, m]ᴴw."""
        return self._inner.channel()

    @property
    def covariance(self) -> list[NDArray[np.complex128] | None]:
        """Per site, R = E{hhᴴ} as `[user, antenna, antenna]`, or None if its fading is uncorrelated."""
        return self._inner.covariance()

    if not TYPE_CHECKING:

        def __getattr__(self, name):
            if name.startswith("_") or name not in Drop.__annotations__:
                raise AttributeError(f"a drop has no attribute {name!r}")
            if self._fields is None:
                self.__dict__["_fields"] = self._inner.fields()
                for value in self._fields.values():
                    if hasattr(value, "flags"):
                        value.flags.writeable = False
            return self._fields[name]

        def __setattr__(self, name, value):
            raise AttributeError("a drop never changes; `replace` makes another")

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *Drop.__annotations__]

    def __repr__(self) -> str:
        (sites, users), mbss = self.gain_db.shape, int(self.is_mbs.sum())
        extent = f", {self.slots} slots × {self.subcarriers} subcarriers" if self.slots * self.subcarriers > 1 else ""
        return f"<Drop: {users} users, {sites - mbss} RRH, {mbss} MBS{extent}>"

    def __reduce__(self) -> tuple[object, ...]:
        header, given, scenario = self._inner.state()
        return _restore, (header, given, scenario and scenario.entries(), self.notes)


def _restore(header: Any, given: Any, keys: dict[str, Any] | None, notes: tuple[str, ...]) -> Drop:
    return Drop._of(_core.Drop.restore(header, given, None if keys is None else _core.Scenario(None, keys)), notes)


def _sources(keyword: str, given: object) -> list[tuple[str, object]]:
    """A list is one array if it can be, as for NumPy. Files, mappings and arrays of several sizes are a source each."""
    if given is None:
        return []
    if isinstance(given, list) and given:
        shapes = {getattr(item, "shape", None) for item in given}
        if len(shapes) > 1 or any(_convert.is_path(item) or isinstance(item, Mapping) for item in given):
            return [(f"{keyword}[{place}]", item) for place, item in enumerate(given)]
    return [(keyword, given)]


def _shaped(keyword: str, value: object, shape: tuple[int, ...], kinds: str) -> NDArray[Any]:
    array = _convert.numbers(keyword, value)
    if array.shape != shape or array.dtype.kind not in kinds:
        expected = "whole numbers" if kinds == "iu" else "real numbers"
        raise ValueError(
            f"`{keyword}`: found {array.dtype} of shape {array.shape}, expected {expected} of shape {shape}"
        )
    return array

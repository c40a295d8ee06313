"""The method inside the caller's own loop."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from hcran import _convert, _core
from hcran._drop import Drop, Scenario, _shaped, _sources
from hcran._options import Arranging
from hcran._solve import source_of

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import ArrayLike, NDArray
    from typing_extensions import Unpack

    from hcran._options import Path, Stepping


class Engine:
    """Turns what is heard into weights, slot after slot. On a drop's own channels these are the weights of `solve`.

    >>> engine = hcran.Engine(drop, best=True, protocol="tracking", sound_every=10, csi_delay=2)
    >>> for h in drop.channel:
    ...     w = engine.step(channel=h)

    It takes the network of `drop`, and the keywords of `solve` that choose the method. The drop's channels are not
    used, but for the gains of a first plan. `layout` and the import's keywords that go with it hold for every step.

    Attributes:
        shape: `(subcarriers, site antennas, user antennas)`, of one slot's channels.
        user_of_stream: the user of each column of the weights.
        slot: that of the next step, from 0.
        ending: why the last step's design ended, as in a result.
    """

    def __init__(self, drop: Drop | Scenario | Path | None = None, **options: Unpack[Stepping]) -> None:
        keywords: dict[str, Any] = dict(options)
        self._arranging = {key: keywords.pop(key) for key in Arranging.__annotations__ if key in keywords}
        # For a scenario, that is the number of users.
        if isinstance(self._arranging.get("users"), int):
            keywords["users"] = self._arranging.pop("users")
        self._inner = _core.Engine(source_of(drop), keywords)
        self._is_matrix = False
        self.shape: tuple[int, int, int] = self._inner.shape
        self.user_of_stream: list[int] = self._inner.user_of_stream
        self.slot: int = 0
        self.ending: str | None = None

    @property
    def pre_log(self) -> float:
        """The share of the symbols that its pilots left for data in the last step."""
        return self._inner.pre_log

    @property
    def serving(self) -> list[list[int]]:
        """Each user's sites in the last step. They change under `replan_every`, where a user of weight 0 has none."""
        return [self._inner.serving(user) for user in range(self.user_of_stream[-1] + 1)]

    def step(
        self,
        channel: ArrayLike | None = None,
        *,
        estimate: ArrayLike | None = None,
        error_variance: ArrayLike | None = None,
        weight: ArrayLike | None = None,
        **options: Unpack[Arranging],
    ) -> NDArray[np.complex128]:
        """The next slot's weights in √W, as `[subcarrier, site antenna, stream]`. They are 0 until something is known.

        Args:
            channel: the slot's true h, shaped as one slot of `drop.channel`. The engine sends pilots through it when
                that is due, and uses them `csi_delay` slots later.
            estimate, error_variance: or your own ĥ, which is used at once, and its error's power gain per antenna as
                one number, `[site, user]` or `[site, user antenna]`. With neither form, nothing new is heard.
            weight: per user, in the objective; it holds until it is given again.
            layout: reads the array as `Drop.from_channels` does, with `conjugate`, `user_antenna` and so on. A list
                holds the RRHs' array and the MBSs'.

        After h as `[site antenna, user]`, the weights have that shape too.
        Bad input raises ValueError and changes nothing.
        """
        if channel is not None and estimate is not None:
            raise ValueError("`channel` and `estimate`: found both, expected one of the two")
        if (estimate is None) != (error_variance is None):
            raise ValueError("`estimate` and `error_variance` go together; exact knowledge has `error_variance=0`")
        name, given = ("channel", channel) if estimate is None else ("estimate", estimate)
        h = None if given is None else self._arranged(name, given, {**self._arranging, **options})
        errors = weights = None
        users = self.user_of_stream[-1] + 1
        if isinstance(error_variance, float) or (type(error_variance) is int and error_variance == 0):
            errors = [float(error_variance)]
        elif error_variance is not None:
            array = _convert.numbers("error_variance", error_variance)
            columns = self.shape[2] if array.shape[-1:] == self.shape[2:] else users
            shape = (self._inner.sites, columns) if array.ndim else ()
            errors = _shaped("error_variance", array, shape, "iuf").astype(float).ravel().tolist()
        if weight is not None:
            weights = _shaped("weight", weight, (users,), "biuf").astype(float).tolist()
        w, self.ending = self._inner.step(h, errors, weights)
        self.slot += 1
        self._is_matrix = self._is_matrix if h is None else h.ndim == 2
        return w[0] if self._is_matrix else w

    def _arranged(self, name: str, given: object, options: dict[str, Any]) -> NDArray[np.complex128]:
        options = {key: value for key, value in options.items() if value is not None}
        if unknown := options.keys() - Arranging.__annotations__.keys():
            raise ValueError(f"`{min(unknown)}` is no keyword of a step; give it to `Engine`")
        if options:
            for key in {"layout", "users"} & options.keys():
                options[key] = _convert.listed(options[key])
            variables = [_convert.variable(place, "", array) for place, array in _sources(name, given)]
            return self._inner.arranged(name, [(array, is_complex) for _, array, is_complex, _ in variables], options)
        h = _convert.complex_array(name, given)
        if self.shape not in (h.shape, (1, *h.shape)):
            expected = f"[subcarrier, site antenna, user] as {self.shape}, or a `layout`"
            raise ValueError(f"`{name}`: found shape {h.shape}, expected {expected}")
        return h

    def __repr__(self) -> str:
        return f"<Engine: {self.user_of_stream[-1] + 1} users, {self.shape[1]} site antennas, at slot {self.slot}>"

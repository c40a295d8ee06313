"""Users with several antennas."""

import pickle

import hcran
import numpy as np
import pytest

NOISE_W = 1e-13
KNOWN = {"best": True, "csi": "known"}


@pytest.fixture
def sionna():
    """[user, user antenna, site, antenna, slot, subcarrier]"""
    return 1e-6 * np.random.default_rng(0).normal(size=(3, 3, 2, 4, 4, 2, 2)) @ [1, 1j]


@pytest.fixture
def drop(sionna):
    every = {"realisation": "all", "subcarrier": "all", "user_antenna": "all", "clusters": "all"}
    return hcran.Drop.from_channels(sionna, layout="sionna", coherence=200, **every)


def rates(sionna, w, user_of_stream):
    """Per user, with a linear MMSE receiver."""
    arrivals = np.einsum("mantf,tfns->mtfas", sionna.reshape(3, 3, 8, 4, 2), w)
    total = arrivals @ arrivals.conj().mT + NOISE_W * np.eye(3)
    errors = 1 - (arrivals.conj() * np.linalg.solve(total, arrivals)).sum(-2).real
    return [-np.log2(errors[m][..., user_of_stream == m]).sum(-1).mean() for m in range(3)]


@pytest.mark.parametrize("streams", [1, 2, 3])
def test_the_weights_give_the_stated_se_on_the_original_array(drop, sionna, streams):
    result = hcran.solve(drop, streams=streams, **KNOWN)
    assert result.w.shape == (4, 2, 8, 3 * streams) and drop.channel.shape == (4, 2, 8, 9)
    assert drop.user_antennas.tolist() == [3, 3, 3] and drop.gain_db.shape == (2, 3)
    assert rates(sionna, result.w, result.user_of_stream) == pytest.approx(result.se_realised)
    assert (result.streams <= streams).all() and np.array_equal(pickle.loads(pickle.dumps(result)).w, result.w)
    assert hcran.evaluate(drop, result.w, **KNOWN).se_realised == pytest.approx(result.se_realised)


def test_own_streams_are_scored_in_any_order(drop, sionna):
    w, users = 0.1 * np.random.default_rng(1).normal(size=(4, 2, 8, 4)), np.array([2, 0, 2, 2])
    scored = hcran.evaluate(drop, w, user_of_stream=users, **KNOWN)
    assert scored.se_realised == pytest.approx(rates(sionna, w, users)) and scored.streams.tolist() == [1, 0, 3]
    with pytest.raises(ValueError, match="user 2 too often"):
        hcran.evaluate(drop, w, user_of_stream=[2, 2, 2, 2])


def test_the_engine_takes_every_antenna_and_a_weight_per_user(drop, sionna):
    method = {"best": True, "protocol": "tracking", "streams": 2}
    engine = hcran.Engine(drop, layout="sionna", user_antenna="all", **method)
    stepped = [engine.step(channel=sionna[..., [slot], :]) for slot in range(4)]
    assert np.array_equal(stepped, hcran.solve(drop, **method).w) and engine.user_of_stream == [0, 0, 1, 1, 2, 2]
    w = engine.step(estimate=sionna[..., [0], :], error_variance=np.zeros((2, 3)), weight=[1, 0, 1])
    assert not w[..., 2:4].any() and w[..., 0].any()
    assert hcran.estimate(drop, best=True).h_hat.shape == drop.channel.shape

"""The engine, stepped by hand."""

import subprocess
import sys

import hcran
import numpy as np
import pytest

TRACKING = {"best": True, "protocol": "tracking"}


@pytest.fixture
def sionna():
    """[user, user antenna, site, antenna, slot, subcarrier]"""
    return 1e-5 * np.random.default_rng(0).normal(size=(3, 1, 2, 4, 6, 4, 2)) @ [1, 1j]


@pytest.fixture
def drop(sionna):
    return hcran.Drop.from_channels(sionna, layout="sionna", realisation="all", subcarrier="all", clusters="all")


@pytest.mark.parametrize("method", [{}, {"best": True, "bundle": 2}, {**TRACKING, "sound_every": 2, "csi_delay": 1}])
def test_stepping_equals_solve_in_either_layout(drop, sionna, method):
    expected = hcran.solve(drop, draws=0, **method).w
    ours, theirs = hcran.Engine(drop, **method), hcran.Engine(drop, layout="sionna", **method)
    assert np.array_equal([ours.step(channel=h) for h in drop.channel], expected) and expected[-1].any()
    assert np.array_equal([theirs.step(channel=sionna[..., [slot], :]) for slot in range(6)], expected)
    assert (ours.slot, ours.shape) == (6, (4, 8, 3))


def test_a_single_design_is_one_slot():
    drop = hcran.Scenario().draw(seed=3)
    engine = hcran.Engine(drop, best=True)
    assert np.array_equal(engine.step(channel=drop.channel), hcran.solve(drop, best=True, draws=0).w)
    assert engine.ending == "converged"


def test_rrhs_and_an_mbs_come_as_a_list(project):
    arrays = [np.load(project / f"examples/munich/{name}.npz")["h"] for name in ("radio_heads", "macro")]
    drop = hcran.Drop.from_channels(*arrays, layout="sionna", subcarrier=2, clusters="all", noise_dbm=-95)
    w = hcran.Engine(drop).step(channel=arrays, layout="sionna", subcarrier=2)
    assert np.array_equal(w[0], hcran.solve(drop, draws=0).w)


def test_own_estimates_and_weights_steer_it(drop):
    engine, h = hcran.Engine(drop, best=True), drop.channel[0]
    exact = engine.step(estimate=h, error_variance=0)
    assert np.allclose(exact, hcran.solve(drop, best=True, csi="known", draws=0).w[0], atol=1e-6)
    assert not np.allclose(engine.step(estimate=h, error_variance=np.full((2, 3), 1e-10)), exact, atol=1e-3)
    power = (abs(engine.step(weight=[1, 1e-6, 1e-6])) ** 2).sum((0, 1))
    assert power[0] > 100 * power[1:].sum()


def test_bad_input_names_its_cause_and_changes_nothing(drop, sionna):
    engine, untouched, h = hcran.Engine(drop, **TRACKING), hcran.Engine(drop, **TRACKING), drop.channel[0]
    for keywords, cause in [
        ({"channel": h.transpose(0, 2, 1)}, "`channel`: found shape"),
        ({"channel": h * np.nan}, r"`channel`\[0, 0, 0\]"),
        ({"channel": h, "weight": [1, np.nan, 1]}, "weight"),
        ({"channel": h, "weight": [1, 1]}, "`weight`"),
        ({"channel": h, "estimate": h, "error_variance": 0}, "one of the two"),
        ({"estimate": h}, "go together"),
        ({"estimate": h, "error_variance": -1}, "`error_variance`"),
        ({"estimate": h, "error_variance": np.zeros((3, 2))}, "`error_variance`"),
        ({"channel": sionna, "layout": "sionna"}, "which of 6"),
        ({"channel": sionna[..., :1, :].swapaxes(2, 3), "layout": "sionna"}, "sites of"),
        ({"channel": sionna[..., :1, :2], "layout": "sionna"}, "subcarrier axis"),
        ({"channel": h, "best": True}, "`best`"),
    ]:
        with pytest.raises(ValueError, match=cause):
            engine.step(**keywords)
    assert np.array_equal(engine.step(channel=h), untouched.step(channel=h))


def test_the_example_wins_by_predicting(project):
    printed = subprocess.check_output([sys.executable, project / "examples/python/loop.py"], text=True)
    latest, predictive = (float(line.split()[1]) for line in printed.splitlines())
    assert predictive > 1.2 * latest > 0

"""Drives, and plans that follow them."""

import pickle
import warnings

import hcran
import numpy as np
import pytest

METHOD = {"best": True, "protocol": "tracking", "draws": 0}


def drive(seed, slots):
    """Eight users cross a grid of 16 RRHs, as [slot, site, antenna, user]."""
    rng = np.random.default_rng(seed)
    sites = 100.0 * np.indices((4, 4)).reshape(2, -1).T + 50
    start, end = rng.uniform(0, 400, (2, 8, 2))
    places = start + np.linspace(0, 1, slots)[:, None, None] * (end - start)
    distances = np.linalg.norm(places[:, None] - sites[:, None], axis=-1).clip(10)
    fading = rng.normal(size=(slots, 16, 4, 8, 2)) @ [1, 1j] / 2**0.5
    return fading * (10**-1.71 * distances**-3.7)[:, :, None] ** 0.5


def imported(h):
    return hcran.Drop.from_channels(h, layout="realisation,site,antenna,user", conjugate=False, realisation="all")


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("clusters", ["given", "strongest"])
def test_a_drive_keeps_97_percent_of_its_stretches_imported_alone(clusters):
    h = drive(0, 600)
    alone = [hcran.solve(imported(part), clusters=clusters, **METHOD).sum_se_realised for part in np.split(h, 6)]
    assert hcran.solve(imported(h), clusters=clusters, replan_every=20, **METHOD).sum_se_realised > 0.97 * np.mean(
        alone
    )


def test_the_import_warns_of_a_drive_and_not_of_fading():
    h = drive(1, 60)
    for series, is_drive in [(h, True), (h[np.random.default_rng(0).permutation(60)], False)]:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            imported(series)
        assert any("replan_every" in str(warning.message) for warning in caught) == is_drive


def test_the_engine_a_pickle_and_run_have_the_weights_of_solve():
    drop, method = (
        hcran.Scenario(moving=1, speed_kmh=1800, slots=40).draw(),
        {"protocol": "tracking", "replan_every": 8},
    )
    result, engine = hcran.solve(drop, **method), hcran.Engine(drop, **method)
    assert result.handovers > 0 and np.array_equal([engine.step(channel=h) for h in drop.channel], result.w)
    assert engine.serving == [user["serving"] for user in result.users]
    assert np.array_equal(pickle.loads(pickle.dumps(result)).w, result.w)
    assert np.array_equal(hcran.run(drop, **method).w, result.w)
    assert hcran.run(drop, unscored=True, **method).handovers == result.handovers

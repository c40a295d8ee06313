"""Arrays in and out."""

import copy
import pickle

import hcran
import numpy as np
import pytest

NAMED = dict(layout="site,antenna,user", conjugate=False)
H = (1e-5 * np.random.default_rng(0).normal(size=(3, 2, 5, 2)) @ [1, 1j]).astype(np.complex64)


class Tensor:
    def __array__(self, dtype=None, copy=None):
        return H


def unaligned(h):
    return np.frombuffer(b"\0" + h.astype(complex).tobytes(), complex, offset=1).reshape(h.shape)


@pytest.mark.parametrize(
    "given",
    [
        *(H, H.astype(np.clongdouble), H.astype(">c16"), H.astype(object), unaligned(H), np.ma.array(H)),
        *(np.asfortranarray(H), H[::-1].copy()[::-1], H.tolist(), list(H), Tensor(), (H.real, H.imag)),
        {"H_re": H.real, "H_im": H.imag, "note": "text", "snr": 3},
    ],
    ids=lambda given: type(given).__name__,
)
def test_any_form_of_an_array_is_that_array(given):
    assert np.array_equal(hcran.Drop.from_channels(given, **NAMED).channel, H.reshape(6, 5))


def test_sites_of_several_sizes_are_a_list():
    drop = hcran.Drop.from_channels(rrh=[H[0], H[1, :1]], mbs=H[2], layout="antenna,user", conjugate=True)
    assert drop.site_of_row.tolist() == [0, 0, 1, 2, 2] and drop.is_mbs.tolist() == [False, False, True]
    assert np.array_equal(drop.channel, np.delete(H.reshape(6, 5), 3, axis=0).conj())


def test_a_stack_is_solved_in_one_call_and_its_weights_fit_the_users_own_array():
    stack = 1e-5 * np.random.default_rng(1).normal(size=(40, 5, 3, 2, 2)) @ [1, 1j]
    drop = hcran.Drop.from_channels(stack, layout="realisation,user,site,antenna", conjugate=True, realisation="all")
    result = hcran.solve(drop, best=True)
    power = abs(stack.reshape(40, 1, 5, 6) @ result.w) ** 2
    signal = np.diagonal(power, axis1=2, axis2=3)
    se = (1 - result.pilots / 50) * np.log2(1 + signal / (power.sum(axis=3) - signal + drop.noise_w))
    assert np.allclose(se.sum(axis=(1, 2)), result.slot_se_realised, rtol=1e-9)

    drops = [hcran.Scenario(users=4).draw(seed) for seed in range(5)]
    assert [one.users for one in hcran.solve(drops, best=True)] == [hcran.solve(one, best=True).users for one in drops]
    with pytest.raises(ValueError, match="keep_beams"):
        _ = hcran.solve(drop, keep_beams=False).w


def test_gains_covariances_and_paths():
    gains = np.array([[-80, -95, np.nan], [-99, -85, -90]], dtype=np.float16)
    drop = hcran.Drop.from_gains(gains, mbs=[1e-9, 1e-10, 1e-11], rrh_antennas=2)
    assert drop.gain_db.tolist() == [[-80, -95, -np.inf], [-99, -85, -90], [-90, -100, -110]]
    assert drop.channel.shape == (14, 3)

    drawn = hcran.Scenario(angular_spread_deg=10, rrhs=3).draw()
    rrh, mbs = np.array(drawn.covariance[:3]), np.array(drawn.covariance[3:])
    again = hcran.Drop.from_covariances(rrh, mbs)
    assert np.array_equal(again.covariance[1], rrh[1]) and np.allclose(again.gain_db, drawn.gain_db)
    both = hcran.Drop.from_channels(drawn.channel[:12].reshape(3, 4, 10), covariance=rrh, **NAMED)
    assert np.array_equal(both.covariance[2], rrh[2])

    paths = dict(layout="site,user,path", conjugate=False, frequencies=[-1e6, 1e6], subcarrier=1)
    delays = np.broadcast_to(np.arange(5) * 1e-7, H.shape)
    expected = (H * np.exp(-2j * np.pi * 1e6 * delays)).sum(axis=2)
    assert np.allclose(hcran.Drop.from_channels(H, delays=delays, **paths).channel, expected, rtol=1e-12, atol=0)


def test_a_changed_drop_keeps_its_channels():
    drop = hcran.Scenario(users=3, rrhs=2).draw(1)
    changed = drop.replace(weight=[1, 2, 3], serving=np.eye(3), pilot=[0, 1, 0], seed=5, coherence=100)
    result = hcran.solve(changed, objective="max-min", model="exact")
    assert np.array_equal(changed.channel, drop.channel) and result.pilot.tolist() == [0, 1, 0]
    assert np.allclose(result.se_bound / [1, 2, 3], result.ceiling, rtol=2e-3)
    with pytest.raises(ValueError, match="read-only"):
        drop.weight[0] = 2
    with pytest.raises(AttributeError, match="replace"):
        drop.weight = [1, 1, 1]


@pytest.mark.parametrize("keys", [{}, dict(slots=3, angular_spread_deg=30)])
def test_everything_pickles_and_prints_briefly(keys):
    scenario = hcran.Scenario(users=4, **keys)
    scenario.draw(3).save("drop.npz")
    for drop in scenario.draw(3), hcran.Drop.load("drop.npz"):
        result, sweep = hcran.solve(drop), hcran.sweep(scenario, drops=2)
        things = scenario, drop, result, hcran.estimate(drop), hcran.NodeError("lost", "mbs-0", 2), sweep
        twins = pickle.loads(pickle.dumps(things))
        assert [repr(thing) for thing in things] == [repr(twin) for twin in twins]
        assert all(len(repr(thing)) < 130 for thing in things[:-1])
        assert twins[0] == scenario == eval(f"hcran.{scenario!r}") and twins[4].round == 2
        assert hcran.solve(twins[1]).users == hcran.solve(copy.deepcopy(drop)).users == result.users
        assert twins[2].to_dict() == result.to_dict() and np.array_equal(twins[2].w, result.w)
        assert twins[2]._repr_html_() == result._repr_html_() and "&lt;svg" in result._repr_html_()
        assert list(twins[5].per_drop) == list(sweep.per_drop)


def test_pools_split_the_clusters_and_survive_a_file(tmp_path):
    drop = hcran.Scenario(cover_m=400).draw(1)
    pool = np.where(drop.is_mbs, 0, np.arange(26) % 2)
    drop.replace(pool=pool).save(tmp_path / "pools.npz")
    split = hcran.Drop.load(tmp_path / "pools.npz")
    strongest = np.where(drop.serving, drop.gain_db, -np.inf).argmax(axis=0)
    assert (split.pool == pool).all() and (split.serving == drop.serving & (pool[:, None] == pool[strongest])).all()
    assert hcran.solve(split, neighbour_db=10).w.shape == drop.channel.shape
    with pytest.raises(ValueError, match="pool"):
        drop.replace(pool=-pool)


def test_a_data_frame_is_read_with_its_labels():
    import pandas as pd

    gains = np.linspace(-110.1, -80, 15).reshape(3, 5)
    wide = pd.DataFrame(gains, index=["rrh0", "rrh1", "MBS"], columns=[f"UE{m}" for m in range(5)])
    for frame in wide, wide.T:
        drop = hcran.Drop.from_gains(frame)
        assert (drop.gain_db == gains).all() and drop.is_mbs.tolist() == [False, False, True]
    long = pd.DataFrame([(k, m, gains[k, m]) for m in range(5) for k in range(3)], columns=["ap", "ue", "gain_db"])
    for frame in long, long.pivot(index="ap", columns="ue"), long.pivot(index="ue", columns="ap"), pd.DataFrame(gains):
        assert (hcran.Drop.from_gains(frame).gain_db == gains).all()


def test_what_would_be_misread_is_refused_or_questioned():
    h, named = np.full((3, 4, 5), 1e-9 + 1e-9j), dict(layout=("site", "antenna", "user"), conjugate=False)
    with pytest.warns(hcran.HcranWarning, match="nobody is served"):
        dead = hcran.Drop.from_channels(h * np.arange(1, 61).reshape(h.shape) / 60, **named)
    with pytest.warns(hcran.HcranWarning, match="leave out 5 users"):
        hcran.solve(dead, noise_dbm=-180)
    paths = dict(layout="site,antenna,user,path", conjugate=False, frequencies=[0, 1e6], subcarrier="all")
    for words, call in {
        "from_gains": lambda: hcran.Drop.from_channels(abs(h[0])),
        "file's name": lambda: hcran.Drop.from_channels(dict(H=np.empty((2, 2), object)), **named),
        "indices": lambda: hcran.Drop.from_channels(h, users=3, **named),
        "delays": lambda: hcran.Drop.from_channels(np.stack([h, h], -1), delays=[0, 1e-7], **paths),
        "true or false": lambda: dead.replace(serving=dead.gain_db),
    }.items():
        with pytest.raises(ValueError, match=words):
            call()


def test_the_imports_flags_for_sites_files_maps_and_clusters_are_keywords(project):
    inputs = project / "tests/inputs"
    usual = np.loadtxt(inputs / "G.csv", delimiter=",")
    drop = hcran.Drop.from_gains(inputs / "survey/fingerprints.csv", sites="WAP*", clusters="all", coherence=200)
    assert np.array_equal(drop.gain_db, usual) and drop.serving.all()
    assert (hcran.solve(drop, best=True).pilots, hcran.solve(drop, best=True, csi="known").pilots) == (4, 0)
    options = {"layout": "user,site,antenna", "conjugate": True, "clusters": "all"}
    drop = hcran.Drop.from_channels(inputs / "file-per-user/ue*.npy", sites=[2, 0], **options)
    assert np.allclose(drop.gain_db, usual[[2, 0]])

    gains = np.load(inputs / "radio-map/path_gain.npy")
    drop = hcran.Drop.from_gains(gains, layout="radio-map", users=30, clusters="all")
    assert drop.gain_db.shape == (3, 30) and np.isfinite(drop.gain_db).all()


def test_an_array_that_names_its_axes_is_read_by_them():
    class Named(np.ndarray):
        dims = ("user", "site")

    gains = -80.0 - np.arange(6).reshape(3, 2)
    assert np.array_equal(hcran.Drop.from_gains(gains.view(Named)).gain_db, gains.T)


def test_estimates_of_slots_with_neighbours_and_a_limit_before_the_work(tmp_path):
    known = hcran.estimate(slots=3, neighbour_db=20)
    assert np.array_equal(known.h_hat[0, 0], hcran.estimate(neighbour_db=20).h_hat)
    with pytest.raises(ValueError, match="`export`: the weights are too many") as raised:
        hcran.solve(cells=427, neighbour_db=10, export=tmp_path / "w.npz")
    assert not hasattr(raised.value, "result")

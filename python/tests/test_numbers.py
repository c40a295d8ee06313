"""Python gives the command's numbers, bit for bit."""

import re
from pathlib import Path

import hcran
import numpy as np
import pandas as pd
import pytest
from hcran import _options

METHODS = [
    dict(protocol=protocol, objective=objective, set=dict(slots=5) if protocol == "tracking" else {})
    for protocol in ("paper", "priced", "tracking")
    for objective in ("sum", "proportional-fair", "alpha-fair", "max-min")
    if (protocol, objective) != ("tracking", "max-min")
] + [
    dict(best=True, clusters="strongest", cluster_db=6.5, weight_bits=9, set=dict(cells=2, users=4)),
    dict(best=True, neighbour_db=10, set=dict(cells=3, cells_per_pool=2)),
    dict(beams="mmse", model="exact", scheduler="random", set=dict(angular_spread_deg=10)),
    dict(csi="perfect", restarts=3, rho=0.001, max_iterations=7, draws=0),
]


def numbers(result):
    """All that does not depend on the clock, or on how the input was named."""
    fields = result if isinstance(result, dict) else result.to_dict()
    settings = {key: value for key, value in fields["settings"].items() if key not in ("input", "set", "scenario")}
    return {**fields, "settings": settings, **dict.fromkeys(["seconds", "messages", "attempts", "nodes"])}


@pytest.mark.parametrize("keywords", METHODS, ids=str)
def test_solve_and_run_give_the_commands_result_and_export(command, keywords):
    expected = numbers(command("solve --seed 7 --export w.npz", **keywords))
    drop = hcran.Scenario(**keywords.get("set", {})).draw(seed=7)
    solved, ran = hcran.solve(drop, **{**keywords, "set": None}), hcran.run(seed=7, **keywords)
    assert numbers(solved) == expected == numbers(ran)
    assert ran.messages and not solved.messages
    for name, array in np.load("w.npz").items():
        assert np.array_equal(getattr(solved, name), array) and np.array_equal(getattr(ran, name), array), name


def test_arrays_give_the_drop_that_the_import_makes_of_their_files(command, project):
    files = [project / "examples/munich" / name for name in ("radio_heads.npz", "macro.npz")]
    flags = dict(layout="sionna", subcarrier=2, users="0-7", covariance="estimate", set=dict(pilots=4))
    command(f"import --rrh {files[0]} --mbs {files[1]} --out theirs.json", **flags)
    rrh, mbs = (np.load(file) for file in files)
    for sources in (rrh, mbs), files:
        hcran.Drop.from_channels(*sources, **{**flags, "users": range(8)}).save("ours.json")
        assert Path("ours.json").read_text() == Path("theirs.json").read_text()

    drop = hcran.Drop.from_channels(rrh=rrh, mbs=mbs, **flags)
    changes = dict(best=True, seed=7, set=dict(noise_dbm=-90))
    expected = numbers(command("solve theirs.json", **changes))
    for source in drop, hcran.Drop.load("theirs.json"), "theirs.json":
        assert numbers(hcran.solve(source, **changes)) == expected


def test_what_a_file_leaves_out_is_drawn_from_the_seed_of_the_call(command):
    sites = '[{"kind": "mbs", "antennas": 2, "max_power_dbm": 30, "gain_db": [-100, -105]}]'
    frame = '"coherence": 50, "pilots": 2, "noise_dbm": -100, "pilot_power_dbm": {"rue": 17, "bue": 20}'
    users = '[{"serving": [0]}, {"serving": [0]}]'
    Path("bare.json").write_text(f'{{"format": "hcran-drop/1", {frame}, "sites": {sites}, "users": {users}}}')
    assert numbers(hcran.solve(hcran.Drop.load("bare.json"), seed=3)) == numbers(command("solve bare.json --seed 3"))


def test_schedule_estimate_and_evaluate(command):
    drop = hcran.Scenario(angular_spread_deg=20).draw(4)
    flags = dict(best=True, seed=4, set=dict(angular_spread_deg=20))
    assert numbers(hcran.schedule(drop, best=True)) == numbers(command("schedule", **flags))
    command("solve --export known.npz --estimates", **flags)
    known, theirs = hcran.estimate(drop, best=True), np.load("known.npz")
    assert all(np.array_equal(value, theirs[name]) for name, value in known._asdict().items())

    np.save("w.npy", 2 * theirs["w"])
    with pytest.warns(hcran.HcranWarning, match="power"):
        for weights in 2 * theirs["w"], "w.npy":
            assert numbers(hcran.evaluate(drop, weights, best=True)) == numbers(
                command("evaluate --weights w.npy", **flags)
            )
    with pytest.warns(hcran.HcranWarning, match="other pilots"):
        hcran.evaluate(drop, hcran.solve(drop, best=True))


def test_a_sweep_is_the_commands_tables(command):
    command(
        "sweep --vary users=3,5 --vary noise_dbm=-100:10:-90 --set rrhs=9",
        scheme="paper,best+mmse",
        drops=6,
        out="theirs",
    )
    vary = {"users": np.array([3, 5]), "noise_dbm": "-100:10:-90"}
    ours = hcran.sweep(hcran.Scenario(rrhs=9), vary=vary, scheme=["paper", "best+mmse"], drops=6)
    for table, name in (ours, "summary"), (ours.differences, "differences"), (ours.per_drop, "drops"):
        theirs = pd.read_csv(f"theirs/{name}.csv", float_precision="round_trip").dropna(axis=1, how="all")
        pd.testing.assert_frame_equal(pd.DataFrame(table)[theirs.columns], theirs, check_dtype=False, check_exact=True)
    assert len(repr(ours).splitlines()) < 15


def test_the_files_of_a_call_are_the_commands(command):
    files = dict(report="r.html", export="w.mat", pcap="w.pcap")
    command("solve --clusters strongest --estimates", **{kind: f"their-{name}" for kind, name in files.items()})
    result = hcran.run(clusters="strongest", estimates=True, out="r.json", trace="log.jsonl", fronthaul=True, **files)
    assert all(Path(name).read_bytes() == Path(f"their-{name}").read_bytes() for name in ("w.mat", "w.pcap"))
    assert hcran.Result.load("r.json").to_dict() == result.to_dict()
    assert len(Path("log.jsonl").read_text().splitlines()) == len(result.log) > 0
    assert "<svg" in Path("r.html").read_text()


@pytest.mark.parametrize(
    ("subcommand", "keywords", "others"),
    [
        ("run", _options.Running, set()),
        ("solve", _options.Solving, {"realtime", "unscored", "timeout"}),
        ("schedule", _options.Scheduling, set()),
        ("evaluate", _options.Scoring, {"weights"}),
        ("sweep", _options.Sweeping, {"vary", "scheme", "schemes", "plot", "out"}),
        ("import", _options.Reading, {"rrh", "mbs", "covariance", "out"}),
    ],
)
def test_every_flag_is_a_keyword(command, subcommand, keywords, others):
    flags = {
        flag.replace("-", "_")
        for flag in re.findall(r"^ {2,6}--([\w-]+)", command(f"{subcommand} --help", text=True), re.M)
    }
    assert "seed" in flags
    assert flags - {"json", "log_level", "log_format"} - others <= set(keywords.__annotations__)
    assert set(hcran.Scenario().to_dict()) == set(_options.ScenarioKeys.__annotations__)


def test_a_comparison_has_the_best_baseline_in_solve_run_and_evaluate():
    drop = hcran.Scenario().draw(4)
    best = max(hcran.solve(drop, best=True, beams=beams).sum_se_realised for beams in ("mr", "rzf", "mmse"))
    ours = hcran.solve(drop, best=True, compare=True)
    for result in ours, hcran.run(drop, best=True, compare=True), hcran.evaluate(drop, ours.w, best=True, compare=True):
        assert result.baseline["sum_se_realised"] == pytest.approx(best, rel=1e-12)
    assert hcran.solve(drop).baseline is None and ours.conditions["noise_dbm"] == -100

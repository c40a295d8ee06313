"""Bad input, warnings, failed nodes, Ctrl-C and threads."""

import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import hcran
import numpy as np
import pytest
from hcran import _options

H = 1e-5 * np.random.default_rng(0).normal(size=(3, 2, 5, 2)) @ [1, 1j]
ENDLESS = dict(best=True, protocol="tracking", slots=10_000_000, users=3, draws=0, progress=False)


def from_channels(**keywords):
    return hcran.Drop.from_channels(**{"rrh": H, "layout": "site,antenna,user", "conjugate": False, **keywords})


CALLS = {
    hcran.solve: _options.Solving,
    hcran.run: _options.Running,
    hcran.sweep: _options.Sweeping,
    hcran.Scenario: _options.ScenarioKeys,
    from_channels: _options.Reading,
}


@pytest.mark.parametrize("call", CALLS, ids=lambda call: call.__name__)
def test_a_bad_value_of_any_keyword_raises_value_error_with_its_name(call):
    for keyword in CALLS[call].__annotations__:
        for value in object(), [[1], 2], *[-(10**30)] * (keyword not in ("no_path", "frequencies")):
            with pytest.raises(ValueError, match=keyword):
                call(**{keyword: value})


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: hcran.solve(max_iteration=3), "did you mean `max_iterations`"),
        (lambda: hcran.solve(best=True, model="paper"), "`best` means"),
        (lambda: hcran.solve(alpha=3), "`alpha` makes no sense without `objective`"),
        (lambda: hcran.solve(fronthaul=True), "`fronthaul` makes no sense with `solve`"),
        (lambda: hcran.solve(hcran.Scenario().draw(), users=3), "`users`"),
        (lambda: hcran.solve(H), "`drop`"),
        (lambda: hcran.solve([hcran.Scenario().draw(), hcran.Scenario(coherence=3).draw()]), "drop 1"),
        (lambda: hcran.solve("a.json", out="./a.json"), "`out`"),
        (lambda: hcran.evaluate(None, H), "`weights`"),
        (lambda: hcran.evaluate(None, np.full((110, 10), np.nan)), "`weights`"),
        (lambda: hcran.sweep(vary={"user": [1]}), "`vary`.*`users`"),
        (lambda: from_channels(rrh=[[1, 2], [3]]), "`rrh`"),
        (lambda: from_channels(rrh=np.ma.masked_greater(H.real, 0)), "`rrh`.*masked"),
        (lambda: from_channels(rrh=np.broadcast_to(1j, (10**4,) * 3)), "`rrh`.*entries"),
        (lambda: from_channels(rrh=H[:0]), "rrh.*empty"),
        (lambda: from_channels(rrh=1j), "rrh: shape"),
        (lambda: from_channels(mbs=H * np.nan), "mbs.*NaN"),
        (lambda: from_channels(conjugate=None), "`conjugate`"),
        (lambda: hcran.Drop.from_gains(H[0]), "`rrh`: found complex"),
        (lambda: from_channels().replace(weight=[1]), "`weight`"),
    ],
)
def test_bad_input_names_its_cause_and_no_flag(call, words):
    with pytest.raises(ValueError, match=words) as raised:
        call()
    assert "--" not in str(raised.value) and "‹" not in str(raised.value)


def test_warnings_point_at_the_callers_line():
    with pytest.warns(hcran.HcranWarning) as caught:
        from_channels(rrh=H * 1e5)
        hcran.solve(backhaul_delay=0.005)
    assert ["with noise_dbm=" in str(caught[0].message), "`backhaul_delay`" in str(caught[1].message)] == [True, True]
    assert {warning.filename for warning in caught} == {__file__}


def test_a_file_that_cannot_be_written_does_not_lose_the_result():
    Path("file").touch()
    with pytest.raises(OSError, match="file") as raised:
        hcran.solve(out="file/result.json")
    assert raised.value.result.ending == "converged"


def children():
    """The command line of each process that this one has started."""
    pids = " ".join(path.read_text() for path in Path("/proc/self/task").glob("*/children")).split()
    return {int(pid): Path(f"/proc/{pid}/cmdline").read_text() for pid in pids}


def test_a_node_that_dies_raises_its_own_exception():
    def kill(task, done, most):
        for pid in [pid for pid, line in children().items() if "mbs-node" in line and done > 0]:
            os.kill(pid, signal.SIGKILL)

    before = children()
    with pytest.raises(hcran.NodeError, match="mbs-0") as raised:
        hcran.run(**{**ENDLESS, "progress": kill}, timeout=1)
    assert "mbs-0" in raised.value.node and children() == before


@pytest.mark.parametrize(
    "call",
    [
        lambda progress: hcran.solve(**{**ENDLESS, "progress": progress}),
        lambda progress: hcran.run(**{**ENDLESS, "progress": progress}),
        lambda progress: hcran.solve(slots=10_000_000, progress=progress),
        lambda progress: hcran.solve([hcran.Scenario().draw()] * 4, draws=10_000_000, restarts=300, progress=progress),
        lambda progress: hcran.sweep(drops=10**7, progress=progress),
    ],
)
def test_ctrl_c_ends_an_endless_call_and_its_work(call):
    before = children()
    with pytest.raises(KeyboardInterrupt):
        call(lambda task, done, most: signal.raise_signal(signal.SIGINT))
    assert children() == before and hcran.solve().ending == "converged"


def test_other_threads_run_meanwhile_and_a_long_sweep_shows_its_progress(capsys):
    def interrupt():
        shown = ""
        while " drops after " not in shown:
            time.sleep(0.05)
            shown += capsys.readouterr().err
        os.kill(os.getpid(), signal.SIGINT)

    threading.Thread(target=interrupt, daemon=True).start()
    with pytest.raises(KeyboardInterrupt):
        hcran.sweep(drops=10**7)


def bound(seed):
    return hcran.solve(seed=seed).sum_se_bound


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_threads_and_forked_processes_give_the_same_numbers():
    expected = [bound(seed) for seed in range(6)]
    with ThreadPoolExecutor(3) as threads, multiprocessing.get_context("fork").Pool(2) as processes:
        assert list(threads.map(bound, range(6))) == expected == processes.map_async(bound, range(6)).get(60)


def test_the_installed_command_has_the_exit_statuses_and_keeps_its_slots_on_ctrl_c():
    installed = Path(sys.executable).with_name("hcran")
    assert subprocess.run([installed, "solve", "--set", "user=1"], capture_output=True).returncode == 2
    words = [installed, *"run --protocol tracking --set slots=10000000 --set users=2 --draws 0".split()]
    with subprocess.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        assert "slots" in process.stderr.readline()
        process.send_signal(signal.SIGINT)
        assert "interrupted" in process.communicate(timeout=60)[0] and process.returncode == 0


def test_code_generated_from_the_proto_files_still_imports_beside_the_package():
    Path("hcran/v1").mkdir(parents=True)
    Path("hcran/v1/fronthaul_pb2.py").touch()
    subprocess.run([sys.executable, "-c", "from hcran.v1 import fronthaul_pb2; from hcran import solve"], check=True)

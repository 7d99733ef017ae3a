import csv
import shutil
import signal
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest.mock import patch

import pandas as pd
import pytest

from switchd import compare, generate, optimum, simulate
from switchd.files.config import read_config
from switchd.lab.sweep.cells import cells_of
from switchd.lab.sweep.grid import Grid
from switchd.lab.sweep.journal import Journal
from switchd.lab.sweep.runner import Sweep
from tests.command_line import call_switchd
from tests.servers import Process, accepts_connections
from tests.support import SWITCHD, free_port

GRID = """
schedulers = ["mix-r", "guarded", "rule.py:Lightest"]
workloads = ["bursty"]
traces = [{path = "t.csv", name = "=$mine$", slot = "10ms"}]
loads = [0.8, 2]
seeds = 2
slots = 150
"""


@pytest.fixture
def grid(tmp_path):
    (tmp_path / "rule.py").write_text(
        "class Lightest:\n    def choose(self, b): return b.lightest()"
    )
    rows = "".join(f"{n / 100},{1 + n % 5},{10 + n % 4 * 10}\n" for n in range(100))
    (tmp_path / "t.csv").write_text("time,weight,deadline_ms\n" + rows)
    (tmp_path / "grid.toml").write_text(GRID)
    return tmp_path / "grid.toml"


def sweep(*arguments):
    result = call_switchd("sweep", *arguments)
    assert result.returncode == 0, result.stderr
    return result


def sweep_here(*arguments):
    """In a thread, for a run that is not there to test the worker processes."""
    with patch("switchd.lab.sweep.workers.ProcessPoolExecutor", lambda *_: ThreadPoolExecutor(1)):
        return sweep(*arguments)


def test_a_sweep_gives_a_tidy_table_and_a_plot_and_keeps_what_an_edit_leaves_true(grid):
    assert "=$mine$" in sweep(grid).stdout
    rows = list(csv.DictReader(grid.with_name("grid-results.csv").read_text().splitlines()))
    by_key = {tuple(row.values())[:4]: row for row in rows}
    assert len(by_key) == len(rows) == 3 * 2 * 2 * 2
    trace, row = (
        generate("bursty", load=2, slots=150, seed=1),
        by_key["bursty", "2.0", "1", "mix-r"],
    )
    assert (float(row["gain"]), float(row["optimum"])) == (
        simulate(trace, seed=1).gain,
        optimum(trace),
    )
    assert [
        float(by_key["'=$mine$", load, "0", "mix-r"]["optimum"]) < 300 for load in ("0.8", "2.0")
    ] == [False, True]
    assert grid.with_name("grid-results.png").read_bytes().startswith(b"\x89PNG")
    grid.with_name("rule.py").write_text(
        "class Lightest:\n    def choose(self, b): return b.oldest()"
    )
    assert "16 of 24 runs are done" in sweep_here(grid).stderr


@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_file(grid, tmp_path, cleanup):
    port = free_port()
    dask = [sys.executable, "-m", "dask"]
    quiet = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    scheduler = Process([*dask, "scheduler", "--port", port, *quiet], tmp_path, cwd=tmp_path)
    cleanup.callback(scheduler.kill)
    scheduler.wait_until(lambda: accepts_connections(port))
    for _ in range(2):
        command = [
            *dask,
            "worker",
            f"tcp://127.0.0.1:{port}",
            "--nthreads",
            1,
            "--no-nanny",
            *quiet,
        ]
        cleanup.callback(Process(command, tmp_path, cwd=tmp_path).kill)
    scheduler.wait_until(lambda: scheduler.stderr.count("Register worker") == 2)
    sweep(grid, "-o", tmp_path / "far.csv", "--cluster", f"tcp://127.0.0.1:{port}")
    sweep_here(grid, "-o", tmp_path / "near.csv")
    assert (tmp_path / "far.csv").read_bytes() == (tmp_path / "near.csv").read_bytes()


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_an_interrupted_sweep_resumes_to_the_same_result(grid, tmp_path, cleanup, number):
    # This rule waits for a file at weight 1, which only the trace has, so the sweep cannot end.
    grid.with_name("rule.py").write_text(
        "import os, time\nclass Lightest:\n    def choose(self, b):\n"
        "        while b.earliest().weight == 1 and not "
        f"os.path.exists({str(tmp_path / 'go')!r}):\n"
        "            time.sleep(0.01)\n        return b.lightest()"
    )
    journal = tmp_path / "a.csv.journal"
    running = Process([*SWITCHD, "sweep", grid, "-o", tmp_path / "a.csv"], tmp_path)
    cleanup.callback(running.kill)
    running.wait_until(lambda: journal.exists() and journal.read_text().count("\n") >= 3)
    assert running.stop(number) != 0 and "Traceback" not in running.stderr
    journal.write_text(journal.read_text()[:-5])
    (tmp_path / "go").touch()
    assert "resuming" in sweep_here(grid, "-o", tmp_path / "a.csv").stderr
    sweep_here(grid, "-o", tmp_path / "b.csv", "--jobs", 1)
    assert (tmp_path / "a.csv").read_bytes() == (tmp_path / "b.csv").read_bytes()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("loads = [0", "lods = [0", "did you mean 'loads'"),
        ("slot =", "slto =", "traces[0]: unknown key 'slto'; did you mean 'slot'"),
        ("bursty", "burst", "did you mean 'bursty'"),
        ("guarded", "gaurded", "did you mean 'guarded'"),
        ("slots = 150", "bandwidth = 64000", "'64000' needs a unit"),
        ("slots = 150", "bandwidth = '1Mbit'\nsize = 99", "These can: fifo"),
    ],
)
def test_a_slip_in_the_grid_is_named_before_any_work(grid, old, new, message):
    grid.write_text(GRID.replace(old, new))
    result = call_switchd("sweep", grid)
    assert (result.returncode, message in result.stderr) == (2, True)
    assert not list(grid.parent.glob("grid-results*"))


def test_a_file_that_is_not_the_sweeps_own_is_left_alone(grid):
    assert call_switchd("sweep", grid, "-o", grid.with_name("t.csv")).returncode == 2
    assert grid.with_name("t.csv").read_text().startswith("time,")


def test_a_rerun_replaces_only_what_it_wrote_also_in_an_odd_folder(grid, tmp_path_factory):
    folder = shutil.copytree(grid.parent, tmp_path_factory.mktemp("sweep") / "run (1), a=b")
    sweep_here(folder / "grid.toml")
    (folder / "grid-results.pdf").write_text("a paper")
    assert (
        call_switchd(
            "sweep", folder / "grid.toml", "--plot", folder / "grid-results.pdf"
        ).returncode
        == 2
    )


def test_loads_are_true_on_an_uneven_link(grid):
    grid.with_name("link").write_text("".join(f"{n * n // 2000}\n" for n in range(1, 3000)))
    plan = Grid(schedulers=["fifo"], traces=[{"path": "t.csv", "link": "link"}], loads=[0.1, 0.4])
    loads = [cell.traffic.load for cell in cells_of(plan, grid.parent, print)]
    assert loads == pytest.approx([0.1, 0.4], rel=0.02)


@pytest.mark.parametrize("release", ["0.1.0", "0.3.0"])
def test_a_released_journal_resumes_to_the_same_file(tmp_path, release):
    stored = Path(__file__).with_name("journals") / release
    shutil.copytree(stored, tmp_path, dirs_exist_ok=True)
    assert "2 of 2 runs are done" in sweep(tmp_path / "grid.toml").stderr
    assert (tmp_path / "grid-results.csv").read_text() == (stored / "grid-results.csv").read_text()


@pytest.mark.parametrize(("key", "done"), [("", 1), ("foresight = true", 2)])
def test_a_journal_made_with_foresight_is_resumed_only_with_it(tmp_path, key, done):
    stored = Path(__file__).with_name("journals") / "0.2.0"
    shutil.copytree(stored, tmp_path, dirs_exist_ok=True)
    (grid := tmp_path / "grid.toml").write_text(grid.read_text() + key)
    assert f"{done} of 2 runs are done" in sweep(grid, "--jobs", 1).stderr
    old, new = (pd.read_csv(folder / "grid-results.csv") for folder in (stored, tmp_path))
    assert list((new[old.columns] == old).all(axis=1)) == [True, done == 2]


BYTE_GRID = """
schedulers = ["fifo", "greedy"]
workloads = ["gateway"]
traces = [{path = "t.csv"}]
bandwidths = ["32kbit", "log.csv"]
duration = "30s"
size = 500
loss = "10%"
"""


def test_a_sweep_over_bandwidths_with_results_for_each_flow(grid):
    grid.write_text(BYTE_GRID)
    grid.with_name("log.csv").write_text("time_s,kbps\n0,64\n1,128\n")
    result = sweep(grid, "--per-flow", "--jobs", 1)
    assert "upper bound" in result.stdout and "optimum" not in result.stdout
    rows, flows = (pd.read_csv(grid.with_name(f"grid-results{end}.csv")) for end in ("", "-flows"))
    assert len(rows) == 8 and set(rows.optimum_kind) == {"upper-bound"}
    assert list(rows.load[:4:2]) == [3, 1] and list(rows.bandwidth[:4:2]) == [32e3, 96e3]
    trace = generate("gateway", duration="30s")
    (fifo,) = compare(trace, "fifo", bandwidth="32kbit", loss=0.1)["results"]
    assert (rows.gain[0], rows.lost[0]) == (fifo["gain"], fifo["lost"])
    assert list(flows.delivered[:3]) == pytest.approx(
        [f["delivered"] for f in fifo["flows"].values()]
    )


def test_a_link_that_carries_nothing_in_time_does_not_look_perfect(grid):
    grid.write_text(
        'schedulers = ["fifo"]\ntraces = ["t.csv"]\nbandwidth = "8kbit"\nsize = 500\n'
        'overflow = "drop-tail"'
    )
    result = sweep_here(grid)
    assert result.stdout.count("%") == result.stdout.count(" 0.00%") == 1
    assert result.stdout.endswith(" -\n")
    assert "overflow changes nothing" in result.stderr
    (journal,) = grid.parent.glob("*.journal")
    stored = journal.read_text()
    assert '"share": null' in stored
    journal.write_text(stored.replace('"share": null', '"share": 1.0'))  # As 0.2.0 wrote it.
    sweep_here(grid)
    assert pd.read_csv(journal.with_suffix(""))["share"].isna().all()


def test_an_edit_of_the_link_or_of_a_plug_ins_import_gives_fresh_results(grid):
    grid.write_text(BYTE_GRID.replace("greedy", "rule.py:Lightest"))
    grid.with_name("log.csv").write_text("time_s,kbps\n0,64\n1,128\n")
    grid.with_name("rule.py").write_text("from rule_base import Lightest")
    grid.with_name("rule_base.py").write_text(
        "class Lightest:\n def choose(s, b): return b.oldest()"
    )
    journal = Journal(grid.with_name("journal"))

    def runs_after(name, old, new):
        grid.with_name(name).write_text(grid.with_name(name).read_text().replace(old, new))
        work = Sweep(read_config(grid, Grid), grid.parent, print)
        left = sum(len(names) for _, names in work.missing(journal))
        with ThreadPoolExecutor(1) as worker:
            work.run(journal, worker, 1, lambda done: None)
        return left

    assert [runs_after("grid.toml", "", "") for _ in range(2)] == [8, 0]
    assert runs_after("log.csv", "64\n1,128", "128\n1,64") == 4
    assert runs_after("grid.toml", "500", "400") == 4
    assert runs_after("grid.toml", "10%", "20%") == 8
    assert runs_after("rule_base.py", "oldest", "lightest") == 4


def test_loads_are_shares_of_each_bandwidth(grid):
    plan = Grid(
        schedulers=["fifo"], traces=["t.csv"], bandwidths=["1Mbit", "50kbit"], size=500, loads=[2]
    )
    rates = [8000 * 500 * cell.traffic.load for cell in cells_of(plan, grid.parent, print)]
    assert rates == pytest.approx([2e6, 1e5], rel=0.02)

"""What may be written to a folder, by whom, and what is left alone."""

import errno
import json
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

import dercosim as dc
from dercosim import runner
from dercosim.cli import main
from dercosim.storage import archive
from dercosim.storage.manifest import MANIFEST

from support.scenarios import household

STORED = Path(__file__).parents[1] / "stored"
SCENARIO = """
time = { start = 2022-06-15, step = "6h" }
market.day_ahead = 0.25
prosumers = [{ name = "home", load = 1 }]
"""
SMALL_STUDY = ["study", "coordinators", "--set", "scenarios=['home.toml']", "--set", "kinds=['none']"]
SWEEP = ["sweep", "home.toml", "--vary", "prosumers.home.load=1,2"]
HOLDER = """
import sys
from pathlib import Path
from dercosim.storage.lock import lock_folder
with lock_folder(Path("out")):
    print("held", flush=True)
    sys.stdin.read()
"""


@pytest.fixture(autouse=True)
def working_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("home.toml").write_text(SCENARIO)


def into_out(*arguments):
    return main([*arguments, "--out", "out", "--quiet"])


def contents(folder="out"):
    return {
        file.relative_to(folder).as_posix(): file.read_bytes() for file in Path(folder).rglob("*") if file.is_file()
    }


def forget_manifests():
    """Leave the folder as the first release wrote it."""
    for file in Path("out").rglob(MANIFEST):
        file.unlink()


def test_every_command_is_refused_a_folder_in_use_until_its_holder_dies(capsys):
    with subprocess.Popen([sys.executable, "-c", HOLDER], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        assert holder.stdout.readline().strip() == b"held"
        commands = [[verb, "home.toml"] for verb in ("run", "plan", "compare", "scale")]
        for command in *commands, SWEEP, SMALL_STUDY:
            assert into_out(*command, "--force") == 2
            assert "another dercosim command is writing to out" in capsys.readouterr().err
        assert into_out("run", "home.toml", "--resume") == 2
        assert list(contents()) == [".dercosim.lock"]
        holder.kill()
    assert into_out("run", "home.toml") == 0
    assert not list(Path("out").glob(".*"))


@pytest.mark.parametrize("command", [["run", "home.toml"], SWEEP, SMALL_STUDY], ids=["run", "sweep", "study"])
def test_a_command_holds_its_folder_while_it_simulates(command, monkeypatch):
    rivals = []

    def with_a_rival(*arguments, simulate=runner.simulate):
        with pytest.raises(dc.InputError, match="another dercosim command") as refused:
            dc.plan("home.toml", "out", force=True)
        rivals.append(refused)
        return simulate(*arguments)

    monkeypatch.setattr(runner, "simulate", with_a_rival)
    assert into_out(*command) == 0
    assert rivals


def test_a_file_system_without_locks_can_still_be_written_to(monkeypatch):
    def no_locks(*arguments):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", no_locks)
    assert dc.plan("home.toml", "out").summary["bills"] == pytest.approx(6)


def test_no_folder_is_tested_or_drafted_in_with_tempfile(monkeypatch):
    """On Windows it retries almost for ever in a folder that it may not write to."""
    monkeypatch.delattr(tempfile, "_get_candidate_names")
    assert into_out("plan", "home.toml") == 0
    assert main(["plan", "home.toml", "--out", "home.toml/below"]) == 2


@pytest.mark.parametrize(
    "beside",
    [
        {"summary.json": b'{"format_version": 1, "accuracy": 0.9}'},
        {"summary.json": b"[1, 2"},
        {"checkpoint.npz": b"a model's weights"},
        {"summary.json": (STORED / "result-2/summary.json").read_bytes()},
        {MANIFEST: b'{"dercosim_files": ["scenario.toml"]}'},
    ],
    ids=["another summary", "no JSON", "another checkpoint", "a copied summary", "a copied manifest"],
)
def test_force_spares_a_users_scenario_whatever_lies_beside_it(beside, capsys):
    Path("out").mkdir()
    files = {"scenario.toml": SCENARIO.encode()} | beside
    for name, data in files.items():
        Path("out", name).write_bytes(data)
    assert into_out("run", "out/scenario.toml", "--force") == 2
    assert "scenario.toml" in capsys.readouterr().err.partition("--out")[2]
    assert contents() == files


@pytest.mark.parametrize("has_manifest", [True, False])
def test_a_sweep_does_not_make_the_scenario_beside_it_a_results_own(has_manifest):
    Path("out").mkdir()
    Path("out/scenario.toml").write_text(SCENARIO)
    assert into_out(*SWEEP, "--force") == 0
    if not has_manifest:
        forget_manifests()
    before = contents()
    assert into_out("run", "out/scenario.toml", "--force") == 2
    assert contents() == before


@pytest.mark.parametrize(
    ("command", "name"),
    [(["plan", "home.toml"], "report.html"), (["plan", "home.toml"], "inputs/feeder.json"), (SWEEP, "table.csv")],
)
def test_force_spares_a_users_file_that_has_the_name_of_a_results(command, name):
    Path("out", name).parent.mkdir(parents=True)
    Path("out", name).write_text("mine")
    assert into_out(*command, "--force") == 2
    assert contents() == {name: b"mine"}


@pytest.mark.parametrize("has_manifest", [True, False])
def test_force_leaves_nothing_of_a_sweep_but_what_the_user_put_there(has_manifest):
    assert into_out(*SWEEP) == 0
    first_run = min(Path("out/runs").iterdir())
    (first_run / "notes.txt").write_text("mine")
    dc.plan("home.toml", "out/runs/mine-220615")
    mine = {f"runs/mine-220615/{name}" for name in contents("out/runs/mine-220615")}
    if not has_manifest:
        forget_manifests()
        mine.remove(f"runs/mine-220615/{MANIFEST}")
    assert into_out("plan", "home.toml", "--force") == 0
    dc.plan("home.toml", "fresh")
    assert contents().keys() == contents("fresh").keys() | mine | {f"runs/{first_run.name}/notes.txt"}


def test_a_forced_sweep_with_bad_input_or_from_one_of_its_own_runs_loses_nothing():
    assert into_out(*SWEEP) == 0
    before = contents()
    assert into_out(*SWEEP, "--force", "--set", "market.day_ahead.file=missing.csv") == 2
    assert into_out("compare", str(min(Path("out/runs").iterdir())), "--force") == 2
    assert contents() == before


def test_a_forced_sweep_that_is_broken_off_keeps_no_older_figure_and_resumes(monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    assert into_out(*SWEEP) == 0
    dearer = [*SWEEP, "--set", "market.day_ahead=0.5"]
    with monkeypatch.context() as patch:
        patch.setattr(runner, "simulate", interrupt)
        assert into_out(*dearer, "--force") == 1
    assert list(contents()) == [MANIFEST]
    assert into_out(*dearer, "--resume") == 0
    assert [dc.load(run).summary["bills"] for run in sorted(Path("out/runs").iterdir())] == pytest.approx([12, 24])


@pytest.mark.parametrize("stored", sorted(STORED.iterdir()), ids=lambda folder: folder.name)
def test_force_replaces_a_folder_of_each_stored_format(stored):
    shutil.copytree(stored, "out")
    assert dc.plan("home.toml", "out", force=True).summary["bills"] == pytest.approx(6)
    assert {path.name for path in Path("out").iterdir() if path.is_dir()} <= {"inputs"}


def test_a_result_can_replace_itself_and_keeps_the_inputs_that_it_reads():
    bills = dc.run(household(), "out").summary["bills"]
    for _ in range(2):
        assert dc.run("out", "out", force=True).summary["bills"] == pytest.approx(bills)
    assert dc.run(household(), "out", force=True).summary["bills"] == pytest.approx(bills)


def test_a_manifest_cannot_claim_what_no_result_has():
    dc.plan("home.toml", "out")
    Path("out/notes.txt").write_text("mine")
    listed = json.loads(Path("out", MANIFEST).read_text())["dercosim_files"]
    Path("out", MANIFEST).write_text(json.dumps({"dercosim_files": [*listed, "notes.txt", "../home.toml"]}))
    dc.plan("home.toml", "out", force=True)
    assert Path("out/notes.txt").read_text() == "mine"
    assert Path("home.toml").read_text() == SCENARIO


@pytest.fixture(scope="module")
def unfinished(tmp_path_factory):
    """A run that was broken off after three of its four steps, with a part for each."""
    folder = tmp_path_factory.mktemp("unfinished")

    def take(self, step, states, take=archive.FolderArchive.take):
        take(self, step, states)
        if step == 3:
            raise KeyboardInterrupt

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(archive, "_PATIENCE_S", -1)
        patch.setattr(archive.FolderArchive, "take", take)
        with pytest.raises(KeyboardInterrupt):
            dc.run(household(), folder, settings={"record.checkpoint": "1h"})
    return folder


def cut_short(file):
    file.write_bytes(file.read_bytes()[:200])


@pytest.mark.parametrize(
    ("damage", "name"),
    [
        (Path.unlink, "sites.parquet/0000001.parquet"),
        (Path.unlink, "steps.parquet/0000002.parquet"),
        (Path.unlink, "events.parquet/0000000.parquet"),
        (Path.unlink, "checkpoint.npz"),
        (shutil.rmtree, "market.parquet"),
        (cut_short, "totals.parquet/0000002.parquet"),
    ],
)
def test_resuming_without_all_that_was_written_is_refused_and_changes_nothing(damage, name, unfinished):
    shutil.copytree(unfinished, "out")
    damage(Path("out", name))
    before = contents()
    with pytest.raises(dc.InputError, match=f"{name.partition('/')[0]}.*restore it, or begin again with --force"):
        dc.run("out", "out", resume=True)
    assert contents() == before
    assert len(dc.run("out", "out", force=True).sites) == 4


def test_a_missing_part_is_noticed_without_a_checkpoints_count_of_rows(unfinished):
    shutil.copytree(unfinished, "out")
    assert len(dc.load("out").sites) == 3
    Path("out/sites.parquet/0000001.parquet").unlink()
    with pytest.raises(dc.InputError, match="2 rows where 3 were written"):
        dc.load("out")


def test_a_finished_run_that_lost_a_table_is_not_called_complete():
    dc.run("home.toml", "out")
    Path("out/events.parquet").unlink()
    with pytest.raises(dc.InputError, match=r"events\.parquet is missing"):
        dc.run("home.toml", "out", resume=True)


def test_a_sweep_resumes_by_making_a_damaged_run_again():
    assert into_out(*SWEEP) == 0
    damaged, whole = sorted(Path("out/runs").iterdir())
    before = contents(whole)
    cut_short(damaged / "sites.parquet")
    assert into_out(*SWEEP, "--resume") == 0
    assert dc.load(damaged).sites.bill.sum() == pytest.approx(6)
    assert contents(whole) == before

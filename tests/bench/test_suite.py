"""Stamps follow schedules and not source, and stale figures fail the release check alone."""

import json
import shutil
import subprocess
import sys

import pytest

from benchmarks import points, schedules, stamps, suite, tables
from benchmarks.cases import PRACTICE, REPORTED
from benchmarks.store import Store
from fbserve.policy import tuning
from tests.support import ROOT


def test_no_schedule_has_changed_since_the_quick_gate_last_ran():
    assert schedules.digests() == schedules.kept(), "run scripts/suite --quick, and put its differences in the commit"


def test_a_rename_in_the_policy_changes_no_hash(tmp_path):
    for folder in ("fbserve", "benchmarks", "profiles"):
        shutil.copytree(ROOT / folder, tmp_path / folder, ignore=shutil.ignore_patterns("__pycache__"))
    path = tmp_path / "fbserve/policy/targets.py"
    assert "_ROUNDING" in path.read_text()
    path.write_text(path.read_text().replace("_ROUNDING", "_TOLERANCE"))
    code = "from benchmarks import schedules; from fbserve.policy.targets import _TOLERANCE; "
    code += "print(schedules.digest('chat'))"
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True)
    assert printed.strip() == schedules.digest("chat")


@pytest.mark.parametrize(
    ("constant", "simulation"),
    [("GUARD", "chat in overload"), ("LEAD", "a flood"), ("LOOSE", "far deadlines"), ("LOAD_PRICE", "a hot prefix")],
)
def test_a_changed_schedule_changes_its_hash(monkeypatch, constant, simulation):
    before = schedules.digests()[simulation]
    monkeypatch.setattr(tuning, constant, getattr(tuning, constant) / 2)
    assert schedules.digest(simulation) != before


@pytest.mark.parametrize(
    ("changed", "stale"),
    [("chat", {stamps.SIMULATED, stamps.TIMED}), ("stock in lockstep", set(stamps.Basis)), (None, {stamps.TIMED})],
)
def test_the_rivals_outlast_a_change_of_our_schedules_and_timed_figures_no_release(monkeypatch, changed, stale):
    before, digests = {basis: stamps.stamp(basis) for basis in stamps.Basis}, schedules.digests()
    if changed:
        monkeypatch.setattr(schedules, "digests", lambda: digests | {changed: "another"})
    else:
        monkeypatch.setattr(stamps, "__version__", "99.0")
    assert {basis for basis in stamps.Basis if stamps.stamp.__wrapped__(basis) != before[basis]} == stale


def test_the_pages_give_the_kept_figures():
    store = Store(with_stale=True)
    for path in [ROOT / "README.md", *ROOT.glob("docs/**/*.md")]:
        page = path.read_text()
        assert tables.fill(page, store) == page, "run scripts/suite"
        assert all(table.strip() for _, table in tables.MARKED.findall(page))


def test_the_release_check_names_stale_parts_weakened_rivals_and_pages_that_differ():
    store, parts = Store(), suite.published()
    for cell in (cell for cells in parts.values() for cell in cells):
        store.entries[cell.key]["stamp"] = cell.stamp
    assert suite.release_faults(store) == []
    rival = next(cell for cell in parts["cases"] if cell.basis is stamps.STOCK)
    store.entries[rival.key]["best"]["capacity"] /= 10
    faults = json.dumps(suite.release_faults(store))
    assert f"--tune '{rival.spec.name}'" in faults and "docs/results.md differs" in faults
    store.entries[parts["pools"][0].key]["stamp"] = "older"
    (fault,) = suite.release_faults(store)
    assert fault.endswith("scripts/suite --part pools --traces FOLDER")


def test_practice_has_other_random_points_than_those_reported():
    spec = points.cells(REPORTED)[0].spec
    assert points.build(spec)[0] != points.build(spec._replace(window=PRACTICE))[0]

"""The published figures are those of today's code."""

import shutil

import pytest

from benchmarks import points, settings, stamps, suite, tables, traffic
from benchmarks.cases import PRACTICE, REPORTED
from benchmarks.standings import standings
from benchmarks.store import Store, read_lines
from tests.support import ROOT


@pytest.mark.parametrize("part", suite.published())
def test_no_published_figure_is_older_than_the_code_behind_it(part):
    store = Store()
    stale = [cell.key for cell in suite.published()[part] if not store.is_current(cell)]
    assert not stale, f"run scripts/suite --part {part} --traces FOLDER"


def test_the_pages_give_those_figures_and_no_others():
    store, published = Store(), [cell for cells in suite.published().values() for cell in cells]
    assert sorted(store.entries) == sorted(cell.key for cell in published)
    for path in [ROOT / "README.md", *ROOT.glob("docs/**/*.md")]:
        page = path.read_text()
        assert tables.fill(page, store) == page, "run scripts/suite"
        assert all(table.strip() for _, table in tables.MARKED.findall(page))


def test_the_kept_rivals_do_as_well_as_when_they_were_tuned():
    tuned, found = read_lines(settings.SETTINGS), standings(Store())
    assert len(found) == len(tuned) == len(traffic.specs(REPORTED))
    for each in found:
        fix = f"run scripts/suite --tune '{each.spec.name}'"
        assert each.figures["best"]["capacity"] >= 0.98 * tuned[each.spec.name]["capacity"], fix


@pytest.mark.parametrize(
    ("path", "old", "new", "changes"),
    [
        ("fbserve/policy/targets.py", "# The longest silence", "# The  longest silence", False),
        ("fbserve/policy/targets.py", "The server and the benchmarks share it.", "", False),
        (
            "fbserve/policy/targets.py",
            "return first_token + tpot * index",
            "return (first_token +\n tpot * index)",
            False,
        ),
        ("fbserve/policy/targets.py", "5, 0.25", "5, 0.26", True),
        ("fbserve/bench/traces/trace.py", "_CLIPPED = 0.01", "_CLIPPED = 0.02", True),
        ("profiles/qwen3-14b-h20.yaml", "\nkv_tokens:", "\n# A comment.\nkv_tokens:", False),
        ("profiles/qwen3-14b-h20.yaml", "\nkv_tokens: ", "\nkv_tokens: 1", True),
    ],
)
def test_a_stamp_changes_with_the_code_and_not_with_its_comments(tmp_path, path, old, new, changes):
    for folder in ("fbserve", "profiles"):
        shutil.copytree(ROOT / folder, tmp_path / folder, ignore=shutil.ignore_patterns("__pycache__"))
    before, text = stamps.stamp(stamps.SIMULATED, tmp_path), (tmp_path / path).read_text()
    assert old in text
    (tmp_path / path).write_text(text.replace(old, new))
    assert (stamps.stamp(stamps.SIMULATED, tmp_path) != before) is changes


def test_every_pattern_of_a_stamp_names_some_file():
    assert [pattern for pattern in stamps.EMULATED if not any(ROOT.glob(pattern))] == []


def test_a_kept_random_point_comes_out_the_same_and_practice_has_others():
    store = Store()
    cell = min(
        points.cells(REPORTED), key=lambda cell: store.entries[cell.key]["output"] * store.entries[cell.key]["requests"]
    )
    kept, again = store.entries[cell.key], points.point(None, cell.spec)
    assert again["rate"] == kept["rate"] and again["fbserve"] == pytest.approx(kept["fbserve"], abs=0.02)
    assert points.build(cell.spec._replace(window=PRACTICE))[0].ttft != kept["ttft"]

"""The published records are whole, and the manual shows them."""

import pandas as pd

from bench_ot._bench.families.suite.instances import INSTANCES
from bench_ot._bench.suite import ranking, scores
from bench_ot._bench.suite.schedule import LIMIT, anchors_of
from bench_ot._solvers import registry
from benchmarks.scripts import standings, suite_map, suite_records
from benchmarks.scripts.manual import DOCS


def test_the_page_is_what_the_records_give():
    page = (DOCS / "standings.md").read_text()
    for section, text in standings.sections().items():
        assert f"<!-- {section} -->\n{text}\n<!-- end -->" in page, "run `make standings`"


def test_every_solver_has_records_and_every_instance_an_anchor():
    rows = scores.published()
    solved = rows[ranking.is_solved(rows)]
    # The suite has no free support, which is all that one solver takes.
    assert set(registry.BUILT_IN) - set(rows["solver"]) == {"fixed-point"}
    assert (solved["reached"] <= solved["bound"]).all() and solved["seconds"].max() < 1.1 * LIMIT
    assert scores.CONTRADICTED not in set(rows["status"])
    pairs = set(zip(solved["instance"], solved["solver"], strict=True))
    assert all((x.name, anchors_of(x)[0]) in pairs for x in INSTANCES.values())
    assert set(scores.published("map")["solver"]) <= set(suite_records.contenders(rows))


def cell(**seconds):
    where = {"instance": "map/4-3000-120", "eta": 1e-3, "bound": 1e-6}
    return pd.DataFrame(
        where | {"solver": name, "seconds": abs(x), "status": "converged" if x > 0 else "failed"}
        for name, x in seconds.items()
    )


def test_the_map_names_the_winner_and_its_lead_in_the_right_cell():
    rows = cell(auto=1.0, newton=2.0, lbfgs=3.0, ibp=12.0, pot=-0.1)
    for axes, expected in zip(suite_map.figure(rows).axes, ["auto\n2.0", "lbfg\n4.0"], strict=True):
        [text] = [text for text in axes.texts if text.get_text() != "-"]
        x, y = text.get_position()
        assert text.get_text() == expected and (round(x), round(y)) == (4, 7)


def test_a_loss_is_listed_past_the_factor_and_a_miss_is_one():
    for auto, ratio in [(1.4, None), (1.6, "1.6"), (-0.1, "missed")]:
        found = standings.losses(cell(auto=auto, ibp=1.0))
        assert [row[1::2] for row in found] == [["`ibp`", ratio]] * bool(ratio)

import math

from bench_ot._bench.suite import scores
from benchmarks.scripts import rematch, standings


def test_it_covers_the_published_losses_with_their_winners():
    listed = [row for name in ("suite", "map") for row in standings.losses(scores.published(name))]
    lost = [case for case in rematch.cases() if case.recorded > standings.LOSS]
    assert [[case.name, f"`{case.rivals[0]}`"] for case in lost] == [row[:2] for row in listed]


def test_a_row_names_the_rival_that_is_fastest_now():
    [case] = [case for case in rematch.cases() if case.name.endswith("random-300")]
    seconds = rematch.measured(case, seed=1)
    assert list(seconds) == ["auto", *case.rivals]
    assert all(map(math.isfinite, seconds.values()))
    given = dict(zip(seconds, [0.03, math.inf, 0.02], strict=True))
    assert rematch.row(case, given)[2:] == [f"`{case.rivals[1]}`", "20", "1.5"]

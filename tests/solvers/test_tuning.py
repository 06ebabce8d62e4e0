from dataclasses import dataclass
from pathlib import Path

import pytest

import bench_ot as bo
from bench_ot._solvers import registry
from benchmarks.scripts.manual import figure

DOCS = Path(__file__).parents[2] / "docs"


@dataclass(frozen=True)
class OverRelaxed:
    """Our sinkhorn-relaxed, as an outsider would enter it."""

    kinds = ("transport",)
    omega: float = 1.0

    def start(self, task, rng):
        return registry.resolve(f"sinkhorn-relaxed:omega={self.omega}").start(task, rng)


def test_an_outsider_gets_the_published_table_of_its_twin():
    tuning = bo.tune(OverRelaxed, omega=[1.3, 1.5, 1.7, 1.8, 1.9])
    row = "; ".join(f"{r.omega:g}: {figure(r.passes)}" for r in tuning.table.itertuples())
    assert f"| `sinkhorn-relaxed` | `omega` | 1.7 | {row} |" in (DOCS / "method.md").read_text()
    assert tuning.solver == OverRelaxed(1.7) and tuning.options == {"omega": 1.7}
    assert list(bo.tune("sinkhorn-relaxed").table["passes"]) == list(tuning.table["passes"])


class Damped:
    """Takes a share of Sinkhorn's step."""

    def __init__(self, share=1.0, idle=0, hidden=False):
        self.share, self.idle, self.hidden = share, idle, hidden

    def start(self, task, rng):
        state = task.sweep(task.v0)
        while True:
            if self.hidden:
                task.cost.block(0, 1)
            yield task.iterate(state)
            for _ in range(1 + self.idle):
                following = task.sweep(state.v + self.share * state.step)
            state = following


def test_every_combination_runs_and_a_miss_or_a_failure_never_wins():
    problems = ["squares:size=4", bo.make_problem("gaussians", size=12)]
    tuning = bo.tune(Damped(), problems, share=[1e-5, float("nan"), 1.0], idle=[1, 0])
    assert tuning.options == {"share": 1.0, "idle": 0} and "each got 5" in repr(tuning)
    assert list(tuning.table["solved"]) == ["0/2"] * 4 + ["2/2"] * 2
    assert tuning.table["passes"][:4].min() > 4000


def test_without_passes_it_goes_by_seconds():
    tuning = bo.tune(Damped(hidden=True), "squares:size=4", share=[float("nan"), 1.0])
    assert tuning.options == {"share": 1.0} and list(tuning.table) == ["share", "seconds", "solved"]


def test_the_command(cli, monkeypatch):
    monkeypatch.syspath_prepend(DOCS / "examples")
    code, out, _ = cli(
        "tune", "my_solver:HeavyBall", "momentum=0.01,0.6", "--problems", "shapes:size=8"
    )
    assert code == 0 and out.endswith("best: heavy-ball:momentum=0.6\n")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["ibp"], "name an option"),
        (["pdasgd", "setp=1,2"], "did you mean 'step'"),
        (["pdasgd", "step"], "name=value"),
        (["pdasgd", "step="], "no candidates"),
        (["pdasgd", "step=1,-1"], "positive"),
        (["pdasgd", "--problems", "gaussians"], "no problem that pdasgd accepts"),
    ],
)
def test_a_mistake_is_named(cli, arguments, cause):
    code, _, err = cli("tune", *arguments)
    assert code == 2 and cause in err

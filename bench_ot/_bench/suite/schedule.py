"""Lists which solver runs on which instance of the suite. The runs are then made as a study."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from bench_ot._bench.families.suite import frozen, instances
from bench_ot._bench.families.suite.instances import DOTMARK, TRACKS, Instance
from bench_ot._bench.study import provenance
from bench_ot._bench.study.spec import RunSpec
from bench_ot._engine.target import TARGETS
from bench_ot._solvers import registry
from bench_ot._support import plugins
from bench_ot._support.names import unknown

LIMIT = 2.0  # seconds for each run, on the machine of the published records
ALLOWANCE = 1.5 * LIMIT  # elsewhere, so that a slower machine can do as much
MAX_PASSES = 1e6
# Anchors run beside the user's solvers, to compare this machine with the published one. They are
# our default solver and a basic one that uses other code.
ENTROPIC_ANCHORS, EXACT_ANCHORS = ("auto", "sinkhorn", "ibp"), ("exact", "lp")


def anchors_of(instance: Instance) -> tuple[str, ...]:
    """Costs are reported as multiples of the first anchor's."""
    return ENTROPIC_ANCHORS if instance.eta else EXACT_ANCHORS


def entrant(text: str) -> str:
    """Returns a solver's name in tables. A user's class could claim any, so it keeps its path."""
    solver = registry.resolve(text)
    return registry.label_of(solver) if plugins.listed_name(text, registry.BUILT_IN) else text


def chosen(tracks: Sequence[str], quick: bool) -> list[Instance]:
    for track in tracks:
        if track not in (*TRACKS, DOTMARK):
            raise unknown("track", track, [*TRACKS, DOTMARK])
    found = []
    for track in dict.fromkeys(tracks):
        members = instances.of_track(track)
        found += members[:1] if quick else members
    return found


@dataclass
class SuiteSchedule:
    seed: int = 0
    max_seconds: float = ALLOWANCE
    runs: list[RunSpec] = field(default_factory=list)
    declined: dict[tuple[str, str], str] = field(default_factory=dict)  # by instance and entrant

    def enter(self, instance: Instance, entrants: Iterable[str]) -> None:
        """Adds the runs. It builds the instance, so that missing or changed data are found now."""
        statement = frozen.checked(instance, self.seed)
        problem, fingerprint = statement.problem(instance.eta), statement.fingerprint(instance.eta)
        for name in dict.fromkeys(entrants):
            solver = registry.resolve(name)
            if reason := registry.why_declined(solver, problem):
                self.declined[instance.name, name] = reason
                continue
            run = RunSpec(
                problem=instance.name,
                source={"family": f"suite:instance={instance.name}"},
                size=None,
                eta=instance.eta,
                data_seed=self.seed,
                solver=name,
                seed=0,
                max_passes=MAX_PASSES,
                max_seconds=self.max_seconds,
                max_memory_gb=None,
                threads=1,
                rivals=(),
                code={"solver": provenance.digest_of_solver(solver), "data": fingerprint},
                **{key: getattr(instance.target, key) for key in TARGETS},
            )
            self.runs.append(run)

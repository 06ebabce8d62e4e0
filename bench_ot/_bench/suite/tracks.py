"""Places the solvers that ran here among the published results of each track."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bench_ot._bench.families.suite.instances import DOTMARK, Instance
from bench_ot._bench.report import verdict
from bench_ot._bench.suite import ranking, scores
from bench_ot._bench.suite.schedule import LIMIT, SuiteSchedule, anchors_of
from bench_ot._engine import caveats

UNITS = ("seconds", "passes")


@dataclass(frozen=True)
class Track:
    name: str
    instances: list[str]
    anchor: str  # the first one
    local: pd.DataFrame  # the runs made here, as they were measured
    rows: pd.DataFrame  # the runs that are ranked, with seconds on one scale
    slowdown: float | None  # of this machine against the published one, if its records apply

    def costs(self, unit: str) -> pd.DataFrame:
        """Returns the costs of the solvers that report this unit."""
        has_unit = self.rows["solver"][self.rows[unit].notna()]
        return ranking.costs(self.rows[self.rows["solver"].isin(has_unit)], unit, self.instances)

    def caveats_of(self, solver: str) -> str:
        return caveats.joined(self.rows["caveats"][self.rows["solver"] == solver].dropna())

    def over_anchor(self, solver: str, unit: str) -> float:
        """Returns a solver's cost over the anchor's, on the instances that both solved here."""
        table = ranking.costs(self.local, unit, self.instances).reindex([solver, self.anchor])
        return ranking.geometric_mean(table.iloc[0] / table.iloc[1])


def _slowdown(local: pd.DataFrame, published: pd.DataFrame, members: Sequence[Instance]) -> float:
    names, anchors = [x.name for x in members], list(anchors_of(members[0]))
    here, there = (ranking.costs(x, "seconds", names).reindex(anchors) for x in (local, published))
    return ranking.geometric_mean(pd.Series((here / there).to_numpy().ravel()))


def _among_published(
    local: pd.DataFrame, published: pd.DataFrame, entrants: Sequence[str], slowdown: float
) -> pd.DataFrame:
    """Rescales the entrants' times, applies the published limit, and replaces their old rows."""
    entered = local[local["solver"].isin(entrants)].copy()
    entered[["seconds", "spread"]] /= slowdown
    entered.loc[ranking.is_solved(entered) & (entered["seconds"] > LIMIT), "status"] = "max_seconds"
    return pd.concat([published[~published["solver"].isin(entrants)], entered])


def split(
    rows: pd.DataFrame, chosen: Sequence[Instance], entrants: Sequence[str], seed: int
) -> list[Track]:
    found, all_published = [], scores.published()
    for name in dict.fromkeys(instance.track for instance in chosen):
        members = [instance for instance in chosen if instance.track == name]
        names = [instance.name for instance in members]
        local, published = (table[table["instance"].isin(names)] for table in (rows, all_published))
        ranked_rows, slowdown = local, None
        # Nothing is published on fresh instances, and seconds cannot be scaled without an anchor.
        if not seed and name != DOTMARK and np.isfinite(x := _slowdown(local, published, members)):
            ranked_rows, slowdown = _among_published(local, published, entrants, x), x
        found.append(Track(name, names, anchors_of(members[0])[0], local, ranked_rows, slowdown))
    return found


def _place(standing: pd.DataFrame, solver: str) -> str | None:
    rank = standing["rank"].get(solver, pd.NA)
    return None if rank is pd.NA else f"{rank} of {len(standing)}"


def places(all_tracks: Sequence[Track], entrants: Sequence[str]) -> pd.DataFrame:
    rows = []
    for track in all_tracks:
        standings = {unit: ranking.ranked(track.costs(unit)) for unit in UNITS}
        for solver in entrants:
            took_part = (track.local["status"][track.local["solver"] == solver] != "declined").any()
            solved = f"{standings['seconds']['solved'].get(solver, 0)} of {len(track.instances)}"
            rows.append(
                {"track": track.name, "solver": solver}
                | {"solved": solved if took_part else "declined"}
                | {f"rank in {unit}": _place(standings[unit], solver) for unit in UNITS}
                | {f"{unit} / anchor's": track.over_anchor(solver, unit) for unit in UNITS}
                | {"caveats": track.caveats_of(solver)}
            )
    return pd.DataFrame(rows)


def cautions(all_tracks: Sequence[Track], schedule: SuiteSchedule) -> list[str]:
    notes = []
    if alone := [track.name for track in all_tracks if track.slowdown is None]:
        where = "these fresh instances" if schedule.seed else ", ".join(alone)
        notes.append(f"No published records apply to {where}: ranks are among those run here.")
    slowest = max((track.slowdown or 0.0 for track in all_tracks), default=0.0)
    if slowest * LIMIT > schedule.max_seconds:
        notes.append(
            f"The published runs had the equal of up to {slowest * LIMIT:.2g} s here, and these "
            f"only {schedule.max_seconds:g} s. If one missed its target, raise --max-seconds."
        )
    for track in all_tracks:
        wrong = track.local[track.local["status"] == scores.CONTRADICTED]
        notes += [
            f"{solver}'s certificate on {instance} {scores.CONTRADICTED}, and does not count."
            for solver, instance in wrong[["solver", "instance"]].to_numpy()
        ]
    return notes + verdict.explanations(pd.concat([track.local for track in all_tracks]))

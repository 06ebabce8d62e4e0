"""Where the solvers that ran here stand in each track."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bench_ot._bench.families.suite.instances import DOTMARK, Instance
from bench_ot._bench.report import verdict
from bench_ot._bench.suite import ranking, scores
from bench_ot._bench.suite.plan import LIMIT, Plan, anchors_of
from bench_ot._engine import caveats

UNITS = ("seconds", "passes")


@dataclass(frozen=True)
class Track:
    """`field` has everyone's rows, with seconds that compare."""

    name: str
    instances: list[str]
    leader: str  # the first anchor
    own: pd.DataFrame  # the runs made here, as they were measured
    field: pd.DataFrame
    slowness: float | None  # of this machine beside the published one, if those records count

    def costs(self, unit: str) -> pd.DataFrame:
        """Of those that took part, and count in that unit."""
        has_unit = self.field["solver"][self.field[unit].notna()]
        return ranking.costs(self.field[self.field["solver"].isin(has_unit)], unit, self.instances)

    def caveats_of(self, solver: str) -> str:
        return caveats.joined(self.field["caveats"][self.field["solver"] == solver].dropna())

    def over_leader(self, solver: str, unit: str) -> float:
        """On the instances that both solved here."""
        table = ranking.costs(self.own, unit, self.instances).reindex([solver, self.leader])
        return ranking.geometric_mean(table.iloc[0] / table.iloc[1])


def _slowness(own: pd.DataFrame, published: pd.DataFrame, members: Sequence[Instance]) -> float:
    names, anchors = [x.name for x in members], list(anchors_of(members[0]))
    here, there = (ranking.costs(x, "seconds", names).reindex(anchors) for x in (own, published))
    return ranking.geometric_mean(pd.Series((here / there).to_numpy().ravel()))


def _among_published(
    own: pd.DataFrame, published: pd.DataFrame, entrants: Sequence[str], slowness: float
) -> pd.DataFrame:
    """An entrant takes the place of its own published rows, and gets the same limit as the rest."""
    entered = own[own["solver"].isin(entrants)].copy()
    entered[["seconds", "spread"]] /= slowness
    entered.loc[ranking.is_solved(entered) & (entered["seconds"] > LIMIT), "status"] = "max_seconds"
    return pd.concat([published[~published["solver"].isin(entrants)], entered])


def tracks(
    rows: pd.DataFrame, chosen: Sequence[Instance], entrants: Sequence[str], seed: int
) -> list[Track]:
    found, everyone = [], scores.published()
    for name in dict.fromkeys(instance.track for instance in chosen):
        members = [instance for instance in chosen if instance.track == name]
        names = [instance.name for instance in members]
        own, published = (table[table["instance"].isin(names)] for table in (rows, everyone))
        field, slowness = own, None
        # Nothing is published on fresh instances, and without an anchor no seconds compare.
        if not seed and name != DOTMARK and np.isfinite(x := _slowness(own, published, members)):
            field, slowness = _among_published(own, published, entrants, x), x
        found.append(Track(name, names, anchors_of(members[0])[0], own, field, slowness))
    return found


def _place(standing: pd.DataFrame, solver: str) -> str | None:
    rank = standing["rank"].get(solver, pd.NA)
    return None if rank is pd.NA else f"{rank} of {len(standing)}"


def places(all_tracks: Sequence[Track], entrants: Sequence[str]) -> pd.DataFrame:
    rows = []
    for track in all_tracks:
        standings = {unit: ranking.ranked(track.costs(unit)) for unit in UNITS}
        for solver in entrants:
            took_part = (track.own["status"][track.own["solver"] == solver] != "declined").any()
            solved = f"{standings['seconds']['solved'].get(solver, 0)} of {len(track.instances)}"
            rows.append(
                {"track": track.name, "solver": solver}
                | {"solved": solved if took_part else "declined"}
                | {f"rank in {unit}": _place(standings[unit], solver) for unit in UNITS}
                | {f"{unit} / anchor's": track.over_leader(solver, unit) for unit in UNITS}
                | {"caveats": track.caveats_of(solver)}
            )
    return pd.DataFrame(rows)


def cautions(all_tracks: Sequence[Track], plan: Plan) -> list[str]:
    notes = []
    if alone := [track.name for track in all_tracks if track.slowness is None]:
        where = "these fresh instances" if plan.seed else ", ".join(alone)
        notes.append(f"No published records apply to {where}: ranks are among those run here.")
    slowest = max((track.slowness or 0.0 for track in all_tracks), default=0.0)
    if slowest * LIMIT > plan.max_seconds:
        notes.append(
            f"The published runs had the equal of up to {slowest * LIMIT:.2g} s here, and these "
            f"only {plan.max_seconds:g} s. If one missed its target, raise --max-seconds."
        )
    for track in all_tracks:
        wrong = track.own[track.own["status"] == scores.CONTRADICTED]
        notes += [
            f"{solver}'s certificate on {instance} {scores.CONTRADICTED}, and does not count."
            for solver, instance in wrong[["solver", "instance"]].to_numpy()
        ]
    return notes + verdict.explanations(pd.concat([track.own for track in all_tracks]))

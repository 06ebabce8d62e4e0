"""Upgrades what earlier releases stored. No other module knows the old format versions."""

import base64
import math
from typing import Any

import numpy as np

from bench_ot._geometry.offsets import Offsets
from bench_ot._problems.formulation import Formulation

# Study records of versions 1 and 2.
_RUN_DEFAULTS = {"error": None, "suboptimality": None, "repeats": 1}
_LOST_RUN_MESSAGE = "KilledWorker:"
_OLD_PAPER_MODULE, _PAPER_MODULE = "bench_ot.paper.", "bench_ot._bench.paper."
_SQUARE_IMAGE_FAMILIES = ("shapes", "dotmark")


def _as_square_image(picture: dict[str, Any], n: int) -> dict[str, Any]:
    """Restores the shape of an image of n pixels that was stored as a curve.

    A long curve was shortened by summing neighbours. It can be restored only if no sum spans two
    rows of the image.
    """
    side, (length, *other_axes) = math.isqrt(n), picture["shape"]
    if other_axes or side**2 != n or length % side or n % length:
        return picture
    curve = np.frombuffer(base64.b64decode(picture["base64"]), picture["dtype"])
    pixels = curve.astype("<f8").repeat(n // length) * length / n
    data = base64.b64encode(pixels.astype("<f8").tobytes()).decode()
    return {"shape": [side, side], "dtype": "<f8", "base64": data}


def _complete_run_info(info: dict[str, Any]) -> None:
    for name in "cpu_seconds", "load":
        info.setdefault(name, None)
    for name in "timings", "caveats":
        info.setdefault(name, [])
    for checkpoint in info["trace"]:
        checkpoint.setdefault("suboptimality", None)


def upgrade_record(record: dict[str, Any]) -> None:
    """Changes a study record of version 1 or 2, in place, into one of version 3."""
    if record["format_version"] > 2:
        return
    record["format_version"] = 3
    run = record["run"] = _RUN_DEFAULTS | record["run"]
    problem, result = record["problem"], record["result"]

    # These versions left out the fields that were empty.
    record["environment"].setdefault("libraries", {})
    _complete_run_info(result)

    # Release 0.1.0 had no field for a run whose Dask worker died.
    if result["message"].startswith(_LOST_RUN_MESSAGE):
        record["lost"] = True

    family = run["source"].get("family", "")
    if family.startswith(_OLD_PAPER_MODULE):
        run["source"]["family"] = _PAPER_MODULE + family.removeprefix(_OLD_PAPER_MODULE)

    # Release 0.1.0 stored an image as a curve if its cost was a dense matrix.
    if problem and family.partition(":")[0] in _SQUARE_IMAGE_FAMILIES:
        problem["inputs"] = [_as_square_image(x, problem["n"]) for x in problem["inputs"]]
        if result["barycenter"]:
            result["barycenter"] = _as_square_image(result["barycenter"], problem["n"])


def upgrade_archive(document: dict[str, Any]) -> None:
    """Changes the document of an archive of version 1 to 4, in place, into one of version 5.

    Those versions left out what was empty. Version 2 added "offsets", version 3 "entries" and
    "rows", and version 4 a "support".
    """
    if document["format_version"] > 4:
        return
    for name in "offsets", "rows":
        document.setdefault(name, None)
    for result in document["results"]:
        _complete_run_info(result["facts"])
        result.setdefault("summary", None)
        result.setdefault("is_refined", False)
        if score := result["score"]:
            score.setdefault("entries", [])
            score["outer"] = score.pop("support", None)


def adopt_offsets(document: dict[str, Any], formulation: Formulation) -> None:
    """Shifts an archive's potentials, in place, from its writer's offsets to this release's.

    Potentials are stored for the cost less its offsets, and releases differ in which they remove.
    """
    ours, theirs = formulation.reduced.offsets, document["offsets"]
    if document["cost"] is None or not (ours or theirs):
        return
    none = Offsets(np.zeros((1, formulation.reduced.n)), np.zeros((1, formulation.reduced.k)))
    ours, theirs = ours or none, Offsets(**theirs) if theirs else none
    rows, columns = theirs.rows - ours.rows, theirs.columns - ours.columns
    if reference := document["reference"]:
        reference["lower_bound"] += formulation.offsets_value(Offsets(rows, columns))
    for score in filter(None, (result["score"] for result in document["results"])):
        if score["potentials"] is not None:
            score["potentials"] = score["potentials"] + columns
        for term in score["terms"] or []:
            term["v"] = term["v"] + columns / term["eta"]
            if term["u"] is not None:
                term["u"] = term["u"] + rows / term["eta"]

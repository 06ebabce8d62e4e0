"""The command that writes the distances between many measures."""

from argparse import Namespace

from bench_ot._api.many import within
from bench_ot._batch import journal, spreading
from bench_ot._batch.matrix import Work, gathered
from bench_ot._engine.goal import Goal
from bench_ot._geometry.cost import cost_of
from bench_ot._io import distance_inputs, inputs, readers, writers
from bench_ot._problems.formulation import checked_eta
from bench_ot._problems.penalties import Penalties
from bench_ot.cli import _output, _solving


def _work(options: Namespace) -> Work:
    request = _solving.request_of(options, "transport")
    others = readers.expand(options.others or [], bool(request.mesh))
    writers.check_output(options.out, [*request.paths, *others], [".csv", ".npy"])
    given = distance_inputs.read(request, others)
    ground = request.ground
    keywords = ground.keywords if isinstance(given.cost, str) else {}
    geometry, sides = gathered(given.measures, given.cost, given.others, **keywords)
    eta, unit_cost = options.eta, given.pixel or cost_of(geometry)
    if options.blur is not None:
        eta = inputs.eta_for_blur(unit_cost, options.blur, ground.power)
    elif eta is None:
        eta = inputs.default_eta(cost_of(geometry), is_loose=True)
    goal = Goal.of_residual(not checked_eta(eta), options.tol, options.max_passes, None)
    rho = Penalties.if_given(request.relaxation.rho_on(unit_cost, ground.power), eta)
    return Work.of(geometry, sides, eta, rho, options.divergence, goal)


def distances(options: Namespace) -> int:
    """Write the transport costs between all pairs of your measures. It resumes if it is stopped."""
    with _output.deferred_notes():
        work = _work(options)
    with journal.beside(options.out, work) as kept:
        with within(options.max_seconds):
            tally = spreading.complete(work, options.threads, options.scheduler, True, kept)
        if tally.is_cut_short:
            _output.say(
                "warning", "the time is up, so nothing is written; the same command resumes"
            )
            return _output.NOT_CONVERGED
        writers.write_masses(options.out, tally.matrix)
        kept.path.unlink(missing_ok=True)
    layout, resumed = work.layout, f", {kept.resumed:,} of them resumed" if kept.resumed else ""
    what = "divergences" if layout.is_divergence else "transport costs"
    print(
        f"wrote {options.out}: {layout.height} x {layout.width} {what} at eta "
        f"{work.collection.eta:.6g}, from {layout.total:,} pairs{resumed}"
    )
    if complaint := tally.complaint():
        _output.say("warning", complaint)
    return _output.NOT_CONVERGED if complaint else 0

"""What to tell a user whose run did not converge."""

from typing import Any

from bench_ot._engine.outcome import Outcome
from bench_ot._plans.rerouted import Infeasible
from bench_ot._problems.problem import formulation_of
from bench_ot._solvers import registry


def advice(outcome: Outcome, solver: Any, on_command_line: bool = False) -> str:
    """The text of the warning. `solver` is the one that the user asked for."""

    def named(argument: str) -> str:
        return "--" + argument.replace("_", "-") if on_command_line else argument

    formulation, info = formulation_of(outcome.problem), outcome.info
    residual = outcome.residual if outcome.ready_score else None
    reached = "" if residual is None else f" at residual {residual:.2g}"
    bound = named("tol" if info.target.ranked_on == "residual" else info.target.ranked_on)
    easier = f"loosen {bound}, or raise {named('eta')} from {formulation.eta:.3g} (more blur)"
    if formulation.is_exact:
        easier = f"ask for a {'larger ' * bool(info.target.bounds)}{bound}"
    has_iterate = outcome.measured or outcome.postponed
    sentence = info.message[:1].upper() + info.message[1:]
    cause = f"{sentence}. " if sentence else ""
    remedies = {
        "max_passes": f"{cause}Raise {named('max_passes')}, or {easier}.",
        "max_seconds": f"{cause}Raise {named('max_seconds')}, or {easier}.",
        "stalled": f"{sentence}." if sentence else f"It can get no further in float64: {easier}.",
        "interrupted": "Pass this result as init= to go on."
        if has_iterate
        else "It had not begun.",
        "failed": f"{info.message}.",
        "declined": f"{sentence}. See list_solvers(problem).",
    }
    sentences = [
        f"{info.solver} did not converge to {info.target}: {info.status}{reached}.",
        remedies[info.status],
    ]
    default = formulation.default_solver
    is_default = registry.resolve(default) == solver or info.solver == formulation.exact_solver
    if not is_default and info.status != "interrupted":
        sentences.append(f'The solver "{default}" is usually the fastest and the safest.')
    if info.message.startswith(Infeasible.__name__):
        return f"{info.solver} found no feasible plan: {info.message.partition(': ')[2]}."
    if formulation.geometry.forbids and reached and info.status == "max_seconds":
        sentences.append("The forbidden pairs may leave no feasible plan.")
    return " ".join(sentences)

"""What to tell a user whose run did not converge."""

from typing import Any

from bench_ot._engine.outcome import Outcome
from bench_ot._plans.rerouted import Infeasible
from bench_ot._problems.problem import formulation_of
from bench_ot._solvers import registry


def advice(outcome: Outcome, solver: Any, on_command_line: bool = False) -> str:
    """`solver` is the one that the user asked for."""

    def named(argument: str) -> str:
        return "--" + argument.replace("_", "-") if on_command_line else argument

    formulation, facts = formulation_of(outcome.problem), outcome.facts
    residual = outcome.residual if outcome.ready_score else None
    reached = "" if residual is None else f" at residual {residual:.2g}"
    bound = named("tol" if facts.target.ranked_on == "residual" else facts.target.ranked_on)
    easier = f"loosen {bound}, or raise {named('eta')} from {formulation.eta:.3g} (more blur)"
    if formulation.is_exact:
        easier = f"ask for a {'larger ' * bool(facts.target.bounds)}{bound}"
    has_iterate = outcome.measured or outcome.postponed
    sentence = facts.message[:1].upper() + facts.message[1:]
    cause = f"{sentence}. " if sentence else ""
    remedies = {
        "max_passes": f"{cause}Raise {named('max_passes')}, or {easier}.",
        "max_seconds": f"{cause}Raise {named('max_seconds')}, or {easier}.",
        "stalled": f"{sentence}." if sentence else f"It can get no further in float64: {easier}.",
        "interrupted": "Pass this result as init= to go on."
        if has_iterate
        else "It had not begun.",
        "failed": f"{facts.message}.",
        "declined": f"{sentence}. See list_solvers(problem).",
    }
    sentences = [
        f"{facts.solver} did not converge to {facts.target}: {facts.status}{reached}.",
        remedies[facts.status],
    ]
    default = formulation.default_solver
    is_default = registry.resolve(default) == solver or facts.solver == formulation.exact_solver
    if not is_default and facts.status != "interrupted":
        sentences.append(f'The solver "{default}" is usually the fastest and the safest.')
    if facts.message.startswith(Infeasible.__name__):
        return f"{facts.solver} found no feasible plan: {facts.message.partition(': ')[2]}."
    if formulation.geometry.forbids and reached and facts.status == "max_seconds":
        sentences.append("The forbidden pairs may leave no feasible plan.")
    return " ".join(sentences)

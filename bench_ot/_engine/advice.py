"""What to tell a user whose run did not converge."""

from bench_ot._engine.result import Result


def advice(result: Result, on_command_line: bool = False) -> str:
    def named(argument: str) -> str:
        return "--" + argument.replace("_", "-") if on_command_line else argument

    problem = result.problem
    reached = "" if result.residual is None else f" at residual {result.residual:.2g}"
    easier = f"loosen {named('tol')}, or raise {named('eta')} from {problem.eta:.3g} (more blur)"
    if problem.eta == 0:
        easier = f"ask for a larger {named('gap')}"
    remedies = {
        "max_passes": f"Raise {named('max_passes')}, or {easier}.",
        "max_seconds": f"Raise {named('max_seconds')}, or {easier}.",
        "stalled": f"It can get no further in float64: {easier}.",
        "interrupted": "Pass this result as init= to go on.",
        "failed": f"{result.message}.",
        "declined": f"{result.message[:1].upper()}{result.message[1:]}. See list_solvers(problem).",
    }
    sentences = [
        f"{result.solver} did not converge to {result._facts.target}: {result.status}{reached}.",
        remedies[result.status],
    ]
    if result.solver != "auto" and result.status != "interrupted":
        sentences.append('The solver "auto" is usually the fastest and the safest.')
    if problem.cost._forbids and reached:
        sentences.append("The forbidden pairs may leave no feasible plan.")
    return " ".join(sentences)

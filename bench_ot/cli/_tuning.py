"""The command `tune`."""

from argparse import Namespace

from bench_ot._bench import tuning
from bench_ot._support import plugins


def tune(options: Namespace) -> int:
    """Find a solver's best options, by the protocol that sets our defaults."""
    candidates = {}
    for text in options.candidates:
        name, equals, values = text.partition("=")
        if not equals or name in candidates or name in ("solver", "problems"):
            raise ValueError(f"write each option once, as name=value,value,...: {text!r}")
        candidates[name] = [plugins.parse_value(v.strip()) for v in values.split(",") if v.strip()]
    print(tuning.tune(options.solver, options.problems, **candidates))
    return 0

"""The commit that the gate compares with, and a build of it. As a script, it prints the folder."""

import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[2]
BASELINE = "benchmarks/baseline.txt"


def _git(root: Path, *arguments: str) -> str:
    return subprocess.check_output(["git", *arguments], cwd=root, text=True).strip()


def commit(named: str | None = None, root: Path = ROOT) -> str:
    """By default the last to change the baseline, which still holds after a rebase."""
    if named:
        return _git(root, "rev-parse", "--verify", f"{named}^{{commit}}")
    if _git(root, "rev-parse", "--is-shallow-repository") == "true":
        raise SystemExit("a shallow clone hides the base commit: run `git fetch --unshallow`")
    if found := _git(root, "log", "-1", "--format=%H", "--", BASELINE):
        return found
    raise SystemExit(f"no commit has {BASELINE}: commit it, or name a base")


def built(sha: str) -> Path:
    """The package alone, so that both sides run on the same dependencies."""
    folder = ROOT / "build/base" / sha
    if not folder.exists():
        folder.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
            target, source = Path(scratch, "package"), f"git+{ROOT.as_uri()}@{sha}"
            pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps"]
            subprocess.run([*pip, "--target", target, source], check=True, stdout=sys.stderr)
            target.rename(folder)
    return folder


if __name__ == "__main__":
    print(built(commit(*sys.argv[1:])))

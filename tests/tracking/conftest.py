import subprocess

import pytest


@pytest.fixture
def git(monkeypatch, tmp_path):
    """Runs git in a new repository, which is the current folder, without the user's settings."""
    for name in ("AUTHOR", "COMMITTER"):
        monkeypatch.setenv(f"GIT_{name}_NAME", "test")
        monkeypatch.setenv(f"GIT_{name}_EMAIL", "test@example.org")
    monkeypatch.setenv("HOME", str(tmp_path))
    (tmp_path / "project").mkdir()
    monkeypatch.chdir(tmp_path / "project")

    def run(*arguments):
        return subprocess.check_output(["git", *arguments], text=True).strip()

    run("init", "--quiet", "--initial-branch=main")
    return run


@pytest.fixture
def commit(git, tmp_path):
    def write(name, text):
        (path := tmp_path / "project" / name).parent.mkdir(exist_ok=True)
        path.write_text(text)
        git("add", name)
        git("commit", "--quiet", "--message", name)
        return git("rev-parse", "HEAD")

    return write

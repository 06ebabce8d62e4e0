"""Writes a page into a folder that other commands and the user also write to, and loses nothing.

A page's head holds a manifest: the command that wrote it, and the digest of each of its exports.
A command replaces its previous page and the exports that were not edited. Anything else that is in
the way is moved aside, with a warning.
"""

import contextlib
import hashlib
import html
import itertools
import json
import re
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path

from bench_ot._support.files import atomic, write_text

PAGE = "report.html"
_MANIFEST = re.compile(r'<meta name="bench-ot" content="([^"]*)">')
# A manifest can be edited, so the names in it must not lead out of the folder.
_COMMAND = re.compile(r"[a-z][a-z-]*")
_EXPORT = re.compile(r"(figures/|tables/)?[a-z0-9-]+\.(svg|pdf|csv|tex|md)")


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def manifest(command: str, exports: Mapping[str, bytes]) -> str:
    digests = {name: _digest(content) for name, content in exports.items()}
    return json.dumps({"command": command, "exports": digests})


def _read_manifest(page: Path) -> tuple[str | None, dict[str, str]]:
    """Returns the page's command and its exports' digests, or None if it is not our page."""
    text = page.read_text(encoding="utf-8", errors="replace") if page.is_file() else ""
    with contextlib.suppress(ValueError, LookupError, TypeError, AttributeError, RecursionError):
        fields = json.loads(html.unescape(_MANIFEST.findall(text.partition("</head>")[0])[0]))
        digests = {name: x for name, x in fields["exports"].items() if _EXPORT.fullmatch(name)}
        if _COMMAND.fullmatch(fields["command"]):
            return fields["command"], digests
    return None, {}


def _digests_on_disk(folder: Path, names: Iterable[str]) -> dict[str, str]:
    return {x: _digest((folder / x).read_bytes()) for x in names if (folder / x).is_file()}


def _remove_unedited(folder: Path, digests: Mapping[str, str]) -> None:
    for name, digest in _digests_on_disk(folder, digests).items():
        if digest == digests[name] and not (folder / name).is_symlink():
            (folder / name).unlink()


def _remove_if_empty(*folders: Path) -> None:
    for folder in folders:
        with contextlib.suppress(OSError):
            folder.rmdir()


def _unused_path(folder: Path, stem: str, suffix: str = "") -> Path:
    names = itertools.chain([stem], (f"{stem}-{number}" for number in itertools.count(2)))
    paths = (folder / f"{name}{suffix}" for name in names)
    return next(path for path in paths if not (path.exists() or path.is_symlink()))


def _move(folder: Path, names: Iterable[str], subfolder: str) -> Path:
    """Moves files into a new subfolder, and returns it."""
    kept = _unused_path(folder, subfolder)
    for name in names:
        if (folder / name).is_file():
            (kept / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).rename(kept / name)
    _remove_if_empty(folder / "figures", folder / "tables")
    return kept


def _move_page_aside(page: Path, command: str | None, exports: Iterable[str]) -> None:
    if command is None:
        kept = page.rename(_unused_path(page.parent, "report-kept", ".html"))
        warnings.warn(f"{page} was not written by bench-ot; it is kept as {kept}", stacklevel=2)
        return
    # It takes the place of an older page of the same command that was moved aside.
    older = page.parent / f"{command}-page"
    older_command, older_digests = _read_manifest(older / PAGE)
    if older_command == command and not older.is_symlink():
        _remove_unedited(older, older_digests)
        (older / PAGE).unlink()
        _remove_if_empty(older / "figures", older / "tables", older)
    kept = _move(page.parent, [*exports, PAGE], older.name) / PAGE
    warnings.warn(
        f"{page} was the page of `bench-ot {command}`; it is kept as {kept}", stacklevel=2
    )


def publish(page: Path, command: str, text: str, exports: Mapping[str, bytes]) -> None:
    """Writes a page and its exports. A page not named `PAGE` was named by the user to replace."""
    folder = page.parent
    previous_command, previous = _read_manifest(page) if page.name == PAGE else (command, {})
    if previous_command != command and page.is_file() and page.stat().st_size:
        _move_page_aside(page, previous_command, previous)
        previous = {}
    on_disk = _digests_on_disk(folder, exports)
    foreign = [x for x in on_disk if on_disk[x] not in (previous.get(x), _digest(exports[x]))]
    if foreign:
        kept = _move(folder, foreign, "kept")
        message = f"{len(foreign)} file(s), such as {foreign[0]}, were in an export's way"
        warnings.warn(f"{message}; see {kept}", stacklevel=2)
    for name, content in exports.items():
        with atomic(folder / name) as file:
            file.write(content)
    write_text(page, text)
    _remove_unedited(folder, {name: previous[name] for name in previous.keys() - exports.keys()})

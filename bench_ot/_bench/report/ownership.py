"""Whose page a folder holds, and replacing it without loss.

A page's head names the command that wrote it, and its exports with their digests. A command
replaces its own page. Another command's is first moved, with its exports, into a folder of its own.
"""

import base64
import contextlib
import hashlib
import html
import itertools
import json
import re
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path

from bench_ot._support.files import atomic, write_text

PAGE = "report.html"
_MARK = re.compile(r'<meta name="bench-ot" content="([^"]*)">')
_COMMAND = re.compile(r"[a-z][a-z-]*")
_EXPORT = re.compile(r"(figures/|tables/)?[a-z0-9-]+\.(svg|pdf|csv|tex|md)")
# Release 0.1.0 left no mark, but each of its commands had a title and tables of its own.
_UNMARKED_HEAD = 'initial-scale=1"><title>'
_UNMARKED = {
    "compare": ("Which solver wins<", []),
    "report": ("Study: ", ["runs", "summary", "slopes", "solved", "failures"]),
    "reproduce": ("Reproducing Xie, Luo and Huo", ["claims", "summary", "runs"]),
}


@dataclass(frozen=True)
class Owner:
    command: str
    exports: Mapping[
        str, str
    ]  # digests by path; with an empty one, a file is moved but not removed

    def mark(self) -> str:
        content = html.escape(json.dumps({"command": self.command, "exports": self.exports}))
        return f'<meta name="bench-ot" content="{content}">'


def digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def _unmarked_owner(folder: Path, page: str) -> Owner | None:
    for command, (title, names) in _UNMARKED.items():
        if _UNMARKED_HEAD + title in page[:300]:
            exports = {f"tables/{name}.{kind}": "" for name in names for kind in ("csv", "tex")}
            exports |= {"claims.md": ""} if "claims" in names else {}
            for svg in folder.glob("figures/*.svg") if names else []:
                if svg.is_file() and f',{base64.b64encode(svg.read_bytes()).decode()}"' in page:
                    for own in filter(Path.is_file, (svg, svg.with_suffix(".pdf"))):
                        exports[f"figures/{own.name}"] = digest(own.read_bytes())
            return Owner(command, exports)
    return None


def owner_of(path: Path) -> Owner | None:
    """None if there is no page, or if no command of ours wrote it."""
    if not path.is_file():
        return None
    page = path.read_text(encoding="utf-8", errors="replace")
    if not (mark := _MARK.search(page.partition("</head>")[0])):
        return _unmarked_owner(path.parent, page)
    try:
        said = json.loads(html.unescape(mark[1]))
        exports = {name: own for name, own in said["exports"].items() if _EXPORT.fullmatch(name)}
        return Owner(said["command"], exports) if _COMMAND.fullmatch(said["command"]) else None
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
        return None


def _remove(folder: Path, exports: Mapping[str, str]) -> None:
    """An export that was edited has become the user's own."""
    for name, known in exports.items():
        path = folder / name
        if path.is_file() and not path.is_symlink() and digest(path.read_bytes()) == known:
            path.unlink()


def _prune(folder: Path) -> None:
    for each in (folder / "figures", folder / "tables"):
        with contextlib.suppress(OSError):
            each.rmdir()


def _unused(folder: Path, stem: str, suffix: str = "") -> Path:
    names = (f"{stem}{f'-{n}' * (n > 1)}{suffix}" for n in itertools.count(1))
    return next(p for name in names if not ((p := folder / name).exists() or p.is_symlink()))


def _drop_kept_page(folder: Path, command: str) -> None:
    """One that was moved aside earlier, now that its command has a newer one."""
    kept = folder / f"{command}-page"
    if (owner := owner_of(kept / PAGE)) and owner.command == command and not kept.is_symlink():
        _remove(kept, owner.exports)
        (kept / PAGE).unlink()
        _prune(kept)
        with contextlib.suppress(OSError):
            kept.rmdir()


def _move(folder: Path, names: Iterable[str], kept: Path) -> Path:
    for name in names:
        if (folder / name).is_file():
            (kept / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).rename(kept / name)
    return kept


def _move_aside(path: Path, owner: Owner | None) -> None:
    folder = path.parent
    if owner is None:
        kept = path.rename(_unused(folder, "report-kept", ".html"))
        warnings.warn(f"{path} was not written by bench-ot; it is kept as {kept}", stacklevel=2)
        return
    _drop_kept_page(folder, owner.command)
    kept = _move(folder, [*owner.exports, PAGE], _unused(folder, f"{owner.command}-page"))
    _prune(folder)
    message = f"{path} was the page of `bench-ot {owner.command}`; it is kept as {kept / PAGE}"
    warnings.warn(message, stacklevel=2)


def _save_from_overwriting(folder: Path, new: Mapping[str, bytes], ours: Mapping[str, str]) -> None:
    """The user's own files that have an export's name, and exports that were edited."""
    there = {
        name: digest((folder / name).read_bytes()) for name in new if (folder / name).is_file()
    }
    names = [
        x
        for x, found in there.items()
        if ours.get(x) not in ("", found) and found != digest(new[x])
    ]
    if names:
        kept = _move(folder, names, _unused(folder, "kept"))
        message = f"{len(names)} file(s), such as {names[0]}, were in an export's way; see {kept}"
        warnings.warn(message, stacklevel=2)


def publish(path: Path, command: str, page: str, exports: Mapping[str, bytes]) -> None:
    """Writes a page that carries its `Owner.mark`, and its exports beside it.

    A file of another name than `PAGE` was named by the user, and is simply replaced.
    """
    before = owner_of(path) if path.name == PAGE else None
    is_own = before is not None and before.command == command
    if path.name == PAGE and path.is_file() and path.stat().st_size and not is_own:
        _move_aside(path, before)
    _save_from_overwriting(path.parent, exports, before.exports if before and is_own else {})
    for name, content in exports.items():
        with atomic(path.parent / name) as file:
            file.write(content)
    write_text(path, page)
    if before and is_own:
        _remove(path.parent, {name: x for name, x in before.exports.items() if name not in exports})

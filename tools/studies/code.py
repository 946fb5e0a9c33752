"""Digests of the files that a study runs."""

import hashlib
import os
import re
import sys
import sysconfig
from functools import cache
from pathlib import Path

import nfrx.blocks

_IMPORTS = re.compile(r"^\s*(?:from|import)\s.*", re.MULTILINE)


@cache
def own_code() -> str:
    folders = [*nfrx.__path__, *nfrx.blocks.__path__, os.path.dirname(__file__)]
    return _joint_digest({path for folder in folders for path in Path(folder).rglob("*.py")})


def users_code(homes: set[str]) -> str:
    """Of every imported module that is no library, or that is in one of these packages.

    A function may import a module only once it runs, so those that an import line names count too.
    """
    files = [
        Path(own)
        for name in list(sys.modules)
        if (name.partition(".")[0] in homes or not is_library(name)) and (own := _file_of(name))
    ]
    for file in files:
        lines = _IMPORTS.findall(file.read_text(errors="replace")) if file.suffix == ".py" else []
        for word in {*re.findall(r"\w+", " ".join(lines))} - {"nfrx"}:
            near = file.with_name(f"{word}.py"), *file.with_name(word).rglob("*.py")
            files += [path for path in near if path.is_file() and path not in files]
    return _joint_digest({*files})


def is_library(module: str) -> bool:
    """Whether it is nfrx's, Python's, or installed. A script and a notebook are the user's."""
    home = module.partition(".")[0]
    if home == "nfrx" or home in sys.stdlib_module_names:
        return True
    parents = Path(_file_of(module) or "").parents
    is_installed = any(folder.name.endswith("-packages") for folder in parents)
    return is_installed or Path(sysconfig.get_path("stdlib")) in parents


def file_digest(path: Path) -> str:
    stat = path.stat()
    return _digest(path.resolve(), stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns)


@cache
def _digest(path: Path, *stamp: int) -> str:
    """The stamp is here so that a file is read again once it has changed."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _joint_digest(files: set[Path]) -> str:
    return hashlib.sha256("".join(sorted({*map(file_digest, files)})).encode()).hexdigest()


def _file_of(module: str) -> str | None:
    file = getattr(sys.modules.get(module), "__dict__", {}).get("__file__")
    return file if isinstance(file, str) and os.path.isfile(file) else None

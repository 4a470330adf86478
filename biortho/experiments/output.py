"""A study's output folder. Earlier results stay whole until all the new ones are on disk.

Each start of a study gets a numbered folder under `biortho-checkpoints`, which holds its settings, the
trainer's checkpoints and the drafts of its results. Publishing renames the drafts and removes those folders.
A study locks the output folder while it runs, so any other folder there belongs to one that has ended.
"""

import contextlib
import dataclasses
import json
import math
import os
import sys
import weakref
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from biortho.errors import InputError
from biortho.files import write_atomically

RESULTS = "results.json"
REPORT = "report.html"
MODEL_SUFFIX = ".safetensors"
CHECKPOINTS = "biortho-checkpoints"
_SETTINGS = "settings.json"
_DRAFT = ".draft"

# These change how a study runs or where it is, not its results, so a resumed study may differ in them.
_FREE_SETTINGS = {
    "out",
    "file",
    "resume",
    "overwrite",
    "quiet",
    "scheduler",
    "workers",
    "max_memory",
    "checkpoint_seconds",
}


class AlreadyFinished(Exception):
    """`--resume` found the results of this very study."""


class OutputFolder:
    """The folder `path`, for a study with these `settings`.

    `defaults` stand in for the settings that an earlier release did not have, and so did not store.
    """

    def __init__(
        self, path: Path, settings: Mapping[str, Any], defaults: Mapping[str, Any] | None = None
    ) -> None:
        self.path = path
        self.settings, self._defaults = to_plain(settings), to_plain(defaults or {})
        self._unlock: Callable[[], object] = lambda: None
        self.checkpoints = path / CHECKPOINTS
        self._created: list[Path] = []
        self._drafts: dict[str, Path] = {}

    def open(self, *, resume: bool, overwrite: bool) -> Path:
        """Check that the study may write here, and return the folder for its checkpoints."""
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"--out {self.path} is a file, not a folder.")
        try:
            self._created = [p for p in (self.path, *self.path.parents) if not p.exists()]
            self.path.mkdir(parents=True, exist_ok=True)
            self._lock()
            return self._choose_attempt(resume, overwrite)
        except OSError as error:
            self.abandon()
            raise InputError(f"cannot write to --out {self.path}: {error.strerror}.") from None

    def close(self) -> None:
        """Let other studies into the folder."""
        self._unlock()

    def _lock(self) -> None:
        """The system lifts this lock when the process ends, however it ends."""
        if sys.platform == "win32":
            return
        import fcntl

        descriptor = os.open(self.path, os.O_RDONLY)
        self._unlock = weakref.finalize(self, os.close, descriptor)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(
                f"another study is running in {self.path}. Wait for it to end, or use another --out."
            ) from None
        except OSError:
            pass  # Some network file systems have no locks.

    def _choose_attempt(self, resume: bool, overwrite: bool) -> Path:
        attempts = self._attempts()
        if resume and attempts:
            self._check_same_settings(attempts[-1] / _SETTINGS)
            self.checkpoints = attempts[-1]
            return self.checkpoints
        if resume and (self.path / RESULTS).exists():
            self._check_same_settings(self.path / RESULTS)
            raise AlreadyFinished(f"nothing to resume: {self.path} holds this study's finished results.")
        if not overwrite:
            self._check_unused(attempts)
        self.checkpoints = self.path / CHECKPOINTS / str(int(attempts[-1].name) + 1 if attempts else 1)
        self._created[:0] = [p for p in (self.checkpoints, self.checkpoints.parent) if not p.exists()]
        self.checkpoints.mkdir(parents=True, exist_ok=True)
        write_atomically(self.checkpoints / _SETTINGS, _encode({"settings": self.settings}))
        return self.checkpoints

    def stored_settings(self) -> dict[str, Any]:
        """Those of the study that `--resume` would find here."""
        files = [*(attempt / _SETTINGS for attempt in self._attempts()[-1:]), self.path / RESULTS]
        stored = _read(files[0]).get("settings")
        return stored if isinstance(stored, dict) else {}

    def draft(self, name: str) -> Path:
        """Where to write the file that `publish` will move into the folder as `name`."""
        return self._drafts.setdefault(name, self.checkpoints / f"{name}{_DRAFT}")

    def publish(self, results: Mapping[str, Any], page: str) -> list[str]:
        """Put the drafted models, the report and the results in place, and return the files' names."""
        write_atomically(self.draft(REPORT), page.encode())
        names = [*self._drafts, RESULTS]
        write_atomically(self.draft(RESULTS), _encode({**results, "files": names}))
        superseded = self._listed_models() - set(names)
        for name in names:
            self._drafts[name].replace(self.path / name)
        for name in superseded:
            (self.path / name).unlink(missing_ok=True)
        for attempt in self._attempts():
            _remove_attempt(attempt)
        _remove_if_empty(self.path / CHECKPOINTS)
        return names

    def abandon(self) -> None:
        """Undo `open`, unless there is a checkpoint to resume from."""
        if self.checkpoints in self._created and not any(self.checkpoints.rglob(f"*{MODEL_SUFFIX}")):
            _remove_attempt(self.checkpoints)
        for folder in self._created:
            _remove_if_empty(folder)

    def _attempts(self) -> list[Path]:
        folders = (file.parent for file in self.path.glob(f"{CHECKPOINTS}/*/{_SETTINGS}"))
        return sorted((folder for folder in folders if folder.name.isdecimal()), key=lambda f: int(f.name))

    def _check_unused(self, attempts: list[Path]) -> None:
        if attempts:
            raise InputError(
                f"{self.path} holds the checkpoints of an unfinished study. "
                "Use --resume to continue it, --overwrite to start again, or another --out."
            )
        patterns = (RESULTS, REPORT, f"*{MODEL_SUFFIX}")
        found = [file for pattern in patterns for file in self.path.glob(pattern)]
        if found:
            raise InputError(
                f"{self.path} already holds results ({found[0].name}). "
                "Use --overwrite to replace them, or another --out."
            )

    def _check_same_settings(self, file: Path) -> None:
        stored = _read(file).get("settings")
        if not isinstance(stored, dict):
            raise InputError(
                f"cannot resume: {file} is damaged or not biortho's. Use --overwrite to start again."
            )
        # Earlier releases knew FILE alone, and a folder only by its date.
        unused = "file_fingerprint" if "sources_fingerprint" in stored else "sources_fingerprint"
        free, stored = _FREE_SETTINGS | {unused}, self._defaults | stored
        names = [
            name for name, value in self.settings.items() if name not in free and stored.get(name) != value
        ]
        if names:
            names = ["command"] if "command" in names else names
            changes = "; ".join(
                _describe_change(name, stored.get(name), self.settings[name]) for name in names
            )
            raise InputError(
                f"cannot resume the study in {self.path} with other settings: {changes}. "
                "Restore them, or use --overwrite to start again."
            )

    def _listed_models(self) -> set[str]:
        """The models in this folder that the earlier results name as their own."""
        listed = _read(self.path / RESULTS).get("files")
        present = (file.name for file in self.path.glob(f"*{MODEL_SUFFIX}"))
        return {name for name in present if isinstance(listed, list) and name in listed}


def to_plain(value: Any) -> Any:
    """The value as strict JSON types. NaN and infinity, which JSON lacks, become None."""
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return {field.name: to_plain(getattr(value, field.name)) for field in dataclasses.fields(value)}
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): to_plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [to_plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, int | str) else str(value)


def _encode(content: Mapping[str, Any]) -> bytes:
    return (json.dumps(to_plain(content), indent=1, allow_nan=False) + "\n").encode()


def _read(file: Path) -> dict[str, Any]:
    try:
        content = json.loads(file.read_bytes())
    except (OSError, ValueError):
        return {}
    return content if isinstance(content, dict) else {}


def _describe_change(name: str, before: Any, now: Any) -> str:
    if name.endswith("_fingerprint"):
        return "the data file's content has changed"
    label = "the command" if name == "command" else f"--{name.replace('_', '-')}"
    before, now = ("not set" if value is None else value for value in (before, now))
    return f"{label} was {before} and is now {now}"


def _remove_attempt(folder: Path) -> None:
    # The settings go last: while they are there, a later run knows the folder as ours and clears it.
    for pattern in (f"*{MODEL_SUFFIX}", f"*{_DRAFT}", ".*.partial", _SETTINGS):
        for file in folder.glob(pattern):
            file.unlink(missing_ok=True)
    _remove_if_empty(folder)


def _remove_if_empty(folder: Path) -> None:
    with contextlib.suppress(OSError):
        folder.rmdir()

"""What a command holds while its study runs: how to train, where to speak and where results go."""

import platform
import time
from collections.abc import Mapping
from importlib.metadata import version
from typing import Any

from rich.console import Console

import biortho
from biortho.experiments.output import MODEL_SUFFIX, OutputFolder
from biortho.experiments.processes import is_first_process, process_count
from biortho.experiments.report import Report
from biortho.experiments.text import printable
from biortho.training import Execution

_LIBRARIES = ("torch", "geoopt", "numpy", "scipy", "numba")
_MOST_NAMES = 8


class Study:
    """Every rank of a torchrun job calls the same methods; only rank 0 prints and writes."""

    def __init__(self, folder: OutputFolder, execution: Execution, *, quiet: bool) -> None:
        self.execution = execution
        self._folder = folder
        self._quiet = quiet
        self._started = time.perf_counter()
        self._console = Console(markup=False, highlight=False, emoji=False)
        if not self._console.is_terminal:
            self._console.width = 200  # A log file has no edge to fold tables at.

    def say(self, text: str) -> None:
        """Print a line about the study's progress, unless `--quiet`."""
        if is_first_process() and not self._quiet:
            self._console.print(printable(text), soft_wrap=True)

    def save_model(self, name: str, model: Any) -> None:
        """Write a model, which `finish` puts in the output folder as `name.safetensors`."""
        if is_first_process():
            biortho.save(model, self._folder.draft(name.removesuffix(MODEL_SUFFIX) + MODEL_SUFFIX))

    def finish(self, results: Mapping[str, Any], report: Report) -> None:
        """Print the report's tables, and publish the models, report.html and results.json."""
        if not is_first_process():
            return
        settings = {**results.get("settings", {}), **self._folder.settings}
        versions = _versions()
        record = {
            "versions": versions,
            "processes": process_count(),
            "seconds": time.perf_counter() - self._started,
            **results,
            "settings": settings,
        }
        report.heading("Settings and versions")
        given = {name: value for name, value in self._folder.settings.items() if value is not None}
        for entries in (given, versions):
            report.text(", ".join(f"{name} = {value}" for name, value in entries.items()))
        try:
            names = self._folder.publish(record, report.html())
        finally:
            report.show(self._console)  # A full disk should not cost the figures too.
        if len(names) > _MOST_NAMES:
            names = [f"{len(names) - 2} models", *names[-2:]]
        self.say(f"Wrote {', '.join(names)} to {self._folder.path}")


def _versions() -> dict[str, str]:
    libraries = {name: version(name) for name in _LIBRARIES}
    return {"biortho": biortho.__version__, "python": platform.python_version(), **libraries}

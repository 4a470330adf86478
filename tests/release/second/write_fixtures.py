"""Writes `fixtures` with release 2eef1e9. They are a record of it: never write them with later code.

git worktree add ../release 2eef1e9
PYTHONPATH=../release:tests/release python -P -m second.write_fixtures
"""

import os

os.environ["OMP_NUM_THREADS"] = "1"

import contextlib
import inspect
import pkgutil
import shutil
import subprocess
import tempfile
from importlib import import_module
from pathlib import Path
from unittest import mock

import numpy as np
import pandas
import write_fixtures as first
from biortho.reduction.learned.search import Search
from scipy.integrate import solve_ivp

import biortho
from biortho.cli.main import main
from biortho.training import Execution

from . import programs
from .programs import DT, FIXTURES

QUIET = Execution(progress=False, workers=1)
TIMES = DT * np.arange(40)
# The manual names this module, which has no `__all__`.
DOCUMENTED = {"biortho.manifolds.pymanopt": ["Biorthogonal"]}


def oscillation(start, frequency=1.0, force=0.0, cubic=1.0):
    """A damped Duffing oscillator, with a third state that depends on the other two."""

    def rhs(t, x):
        return [x[1], force * np.sin(0.7 * t) - frequency * x[0] - 0.3 * x[1] - cubic * x[0] ** 3]

    a, b = solve_ivp(rhs, TIMES[[0, -1]], start, t_eval=TIMES, rtol=1e-10, atol=1e-12).y
    return {"a": a, "b": b, "c": a**2 if cubic else a + b}


def write_data():
    pandas.DataFrame({"time": TIMES, **oscillation([0.8, 0], cubic=0)}).to_csv("decay.csv", index=False)
    runs = [
        {"run": k, "time": TIMES, **oscillation([0.6, 0], q, 0.2), "force": 0.2 * np.sin(0.7 * TIMES), "k": q}
        for k, q in enumerate([0.8, 1.0, 1.2, 1.4])
    ]
    pandas.concat(map(pandas.DataFrame, runs)).to_csv("driven.csv", index=False, float_format="%.6g")
    phases = TIMES[:, None, None] + np.arange(6).reshape(2, 3)
    phases[:, 0, 1] = np.nan
    np.savez("fields.npz", t=TIMES, u=np.sin(phases), v=np.cos(phases) ** 3)


def save_winner(name, runs, dynamics):
    """The ROM of this kind, whichever kind validation prefers."""

    def best(search):
        trials = (trial for trial in search.trials if trial.model.field.name.startswith(name))
        return min(trials, key=lambda trial: trial.score)

    with mock.patch.object(Search, "best", best):
        rom = biortho.reduce(runs, 2, dt=DT, dynamics=dynamics, execution=QUIET).rom
    biortho.save(rom, f"{name}.safetensors")


def write_roms():
    runs = [np.column_stack(list(oscillation([a, b]).values())) for a, b in [(0.9, 0), (0, 0.8), (-0.6, 0.2)]]
    save_winner("linear", biortho.read_snapshots("decay.csv"), "polynomial")
    save_winner("polynomial", runs, "polynomial")
    save_winner("network", runs, "network")
    with tempfile.TemporaryDirectory() as folder:
        flags = ["--inputs", "force", "--parameters", "k", "--dynamics", "polynomial", "--out", folder]
        assert main(["reduce", "driven.csv", "--latent", "2", "--quiet", *flags]) == 0
        shutil.copy(f"{folder}/rom.safetensors", "driven.safetensors")
    biortho.save(programs.load("driven").model, "projection.safetensors")
    expected = {"projection": programs.projection_outputs(programs.load("projection"))}
    for name in programs.ROMS:
        rom = programs.load(name)
        expected |= {name: programs.rom_outputs(rom), f"{name}/equations": rom.equations(digits=3)}
    return expected


def write_layout_and_sensors():
    fields = biortho.read_snapshots("fields.npz", variable="u,v")
    model = biortho.fit(fields, 2, widths=[4, 3], steps=20, members=1, execution=QUIET).model
    biortho.save(model, "layout.safetensors")
    sensors = biortho.place_sensors(
        programs.load("linear").model, biortho.read_snapshots("decay.csv"), 2, 0.01
    )
    biortho.save(sensors, "sensors.safetensors")
    pandas.read_csv("decay.csv")[["time", *sensors.labels[::-1]]][:5].to_csv("readings.csv", index=False)
    return {
        "layout": programs.projection_outputs(model),
        "layout/text": programs.layout_text(model.layout),
        "sensors": programs.sensor_outputs(sensors),
    }


def write_checkpoints():
    expected = {}
    for name in programs.TRAININGS:
        with first.interrupted(after=2):
            programs.run_training(name, FIXTURES / "unfinished" / name)
        run = programs.run_training(name, FIXTURES / "finished" / name)
        expected[f"{name}/losses"] = run.history.losses
        expected[f"{name}/outputs"] = programs.projection_outputs(run.model)
    biortho.save(programs.refinement_start(), "refinement-start.safetensors")
    with first.interrupted(after=2):
        programs.run_refinement(FIXTURES / "unfinished" / "refinement")
    expected["refinement"] = programs.run_refinement(None).history
    with mock.patch.object(Search, "refit", side_effect=KeyboardInterrupt):
        assert main(programs.REDUCE) == 130
    return expected


def command_outputs():
    expected = {}
    with tempfile.TemporaryDirectory() as folder:
        for name in programs.COMMANDS:
            expected[f"{name}/header"], expected[name] = programs.run_command(name, Path(folder))
    return expected


def write_names():
    """Each module that exports names, and indented below it those names and their members."""
    lines, listed = [], set()
    for path in ["biortho", *(module.name for module in pkgutil.walk_packages(biortho.__path__, "biortho."))]:
        if path.startswith("biortho.kernels") or path.endswith("__main__"):
            continue
        module = import_module(path)
        names = DOCUMENTED.get(path) or getattr(module, "__all__", [])
        lines += [path] * bool(names)
        for name in sorted(names):
            thing = getattr(module, name)
            lines.append(f"  {name}{first.call_form(thing)}")
            if inspect.isclass(thing) and thing not in listed:
                listed.add(thing)
                for part in first.members(thing):
                    lines.append(f"  {name}.{part}{first.call_form(getattr(thing, part, None))}")
    Path("names.txt").write_text("\n".join(lines) + "\n")


if __name__ == "__main__":
    commit = subprocess.check_output(["git", "-C", biortho.__path__[0], "rev-parse", "HEAD"], text=True)
    if not commit.startswith("2eef1e9"):
        raise SystemExit(__doc__)
    shutil.rmtree(FIXTURES, ignore_errors=True)
    FIXTURES.mkdir()
    with contextlib.chdir(FIXTURES), mock.patch.object(first, "FIXTURES", FIXTURES):
        write_names()
        first.write_commands()
        write_data()
        results = write_roms() | write_layout_and_sensors() | write_checkpoints() | command_outputs()
        np.savez_compressed("expected.npz", **results)

"""Writes `fixtures` with release 0.1.0. They are a record of that release: never write them with later code.

git worktree add ../release 56fd2c8 && PYTHONPATH=../release python tests/release/write_fixtures.py
"""

import os

os.environ["OMP_NUM_THREADS"] = "1"

import argparse
import ast
import contextlib
import dataclasses
import hashlib
import inspect
import io
import itertools
import json
import pkgutil
import shutil
import subprocess
import tempfile
from importlib import import_module
from pathlib import Path
from unittest import mock

import numpy as np
import programs
import torch
from programs import FIXTURES

import biortho
from biortho.experiments import cli
from biortho.models import (
    LinearProjection,
    ProjAE,
    ReconstructionLoss,
    Samples,
    StandAE,
    initialize_from_data,
)
from biortho.training import Execution, Recipe, checkpoints, train

COMPILED = ("biortho.compiling", "biortho.kernels", "biortho.optim.compiled", "biortho.rom.latent_kernels")
WIDTHS = [8, 4, 3, 2]


def write_inputs():
    generator = np.random.default_rng(0)
    z, q = generator.uniform(-1, 1, (2, 48, 2))
    features = np.column_stack([z, z**2, z.prod(1), np.sin(3 * z)])
    x = 0.3 * features @ generator.standard_normal((7, 8)) + 0.01 * generator.standard_normal((48, 8))
    np.savez(FIXTURES / "inputs.npz", x=x, v=0.3 * generator.standard_normal((48, 8)), z=z, q=q)


def models():
    double = {"seed": 1, "dtype": torch.float64}
    options = {
        "alpha": {"alpha": 0.3},
        "equilibrium": {"equilibrium": [0.5, -0.5, 0.25, 0, 0, 0, 0, -0.25]},
        "constraint": {"constraint": np.ones((1, 8))},
        "parameters": {"parameter_size": 2},
        "rows": {"rows": [0, 2, 3, 5, 6, 7]},
    }
    options["options"] = {name: value for option in options.values() for name, value in option.items()}
    for method in ("retraction", "overparam"):
        yield f"linear-{method}", LinearProjection(8, 2, method, **double)
        for name, option in options.items():
            yield f"{method}-{name}", ProjAE(WIDTHS, method, **option, **double)
    for name in ("float32", "float64"):
        common = {"seed": 2, "dtype": getattr(torch, name)}
        yield f"standae-{name}", StandAE(WIDTHS, **common)
        for method in ("retraction", "overparam"):
            yield f"{method}-{name}", ProjAE(WIDTHS, method, **common)
    yield "three-states", ProjAE([3, 3, 2], **double)


def write_models():
    """No weight keeps its initial value, so a reader that dropped one would be found out."""
    (FIXTURES / "models").mkdir()
    x, found = programs.inputs()["x"], dict(models())
    torch.manual_seed(0)
    with torch.no_grad():
        for model in found.values():
            for tensor in (model.center, model.scale, *model.parameters()):
                tensor += 0.05 * torch.randn_like(tensor)
            for layer in model.modules():
                if getattr(layer, "method", None) == "retraction" and hasattr(layer, "reproject"):
                    layer.reproject()
    start = initialize_from_data(ProjAE(WIDTHS, seed=0, dtype=torch.float64), x)
    settings = {"recipe": Recipe(steps=100), "execution": Execution(backend="torch")}
    found["trained"] = train(start, ReconstructionLoss(), Samples(x), Samples(x), **settings).model
    for name, model in found.items():
        biortho.save(model, FIXTURES / "models" / f"{name}.safetensors")
    return {f"models/{name}": programs.outputs(model) for name, model in found.items()}


@contextlib.contextmanager
def interrupted(after):
    """Ctrl-C comes right after so many checkpoints."""
    save, count = checkpoints.Checkpoint.save, itertools.count(1)

    def save_then_stop(self, state):
        save(self, state)
        if next(count) == after:
            raise KeyboardInterrupt

    with mock.patch.object(checkpoints.Checkpoint, "save", save_then_stop):
        with contextlib.suppress(KeyboardInterrupt):
            yield
        assert next(count) == after + 1


@contextlib.contextmanager
def hashed_arrays(expected, name):
    """Keep the arrays that name the checkpoints. Computed ones round differently on other processors."""
    sha256, found = hashlib.sha256, []

    class Recording:
        def __init__(self, data):
            self._digest = sha256(data)
            self.hexdigest = self._digest.hexdigest

        def update(self, data):
            if isinstance(data, memoryview):
                found.append(np.frombuffer(data, np.float64).copy())
            self._digest.update(data)

    with mock.patch.object(checkpoints, "hashlib", mock.Mock(sha256=Recording)):
        yield
    expected[f"{name}/hashed"] = np.concatenate(found)
    expected[f"{name}/hashed-sizes"] = np.array([len(array) for array in found])


def write_checkpoints():
    expected = {}
    for name in programs.TRAININGS:
        with interrupted(after=2):
            programs.run_training(name, FIXTURES / "unfinished" / name)
        run = programs.run_training(name, FIXTURES / "finished" / name)
        assert run.failure is None
        expected |= {f"{name}/outputs": programs.outputs(run.model), f"{name}/losses": run.history.losses}
    for name in programs.PATHS:
        with interrupted(after=2):
            programs.run_path(name, FIXTURES / "unfinished" / name)
        with hashed_arrays(expected, name):
            result = programs.run_path(name, FIXTURES / "finished" / name)
        assert result.path.failure is None
        assert len(result.path.counts) > 2
        expected |= {f"{name}/outputs": programs.outputs(result.model), f"{name}/rows": result.rows}
        expected[f"{name}/norms"] = result.path.psi_norms
    return expected


def write_fit_folder():
    """The first member has finished, and the second is under way."""
    expected, home = {}, FIXTURES / "fit"
    home.mkdir()
    np.save(home / "snapshots.npy", programs.inputs()["x"].numpy())
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        shutil.copy(home / "snapshots.npy", scratch)
        with hashed_arrays(expected, "fit"):
            assert programs.run_fit() == 0
        runs = json.loads(Path("folder/results.json").read_text())["runs"]
        expected["fit/losses"] = [run["history"]["losses"] for run in runs]
        expected["fit/outputs"] = programs.outputs(biortho.load("folder/model.safetensors"))
    with contextlib.chdir(home), interrupted(after=70):
        programs.run_fit()
    return expected


def defined_names(module):
    for node in ast.parse(inspect.getsource(module)).body:
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            yield node.name
        elif isinstance(node, ast.Assign | ast.AnnAssign):
            targets = node.targets if isinstance(node, ast.Assign) else [node.target]
            yield from (n.id for target in targets for n in ast.walk(target) if isinstance(n, ast.Name))
    yield from getattr(module, "__all__", ())


def is_ours(thing):
    return getattr(thing, "__module__", "").startswith("biortho")


def call_form(thing):
    """The signature without annotations, and with ... for each default."""
    if not ((inspect.isroutine(thing) or inspect.isclass(thing)) and is_ours(thing)):
        return ""
    try:
        parameters = inspect.signature(thing).parameters.values()
    except ValueError:
        return ""
    bare = [
        p.replace(annotation=p.empty, default=p.empty if p.default is p.empty else ...) for p in parameters
    ]
    return str(inspect.Signature(bare)).replace("=Ellipsis", "=...")


def members(cls):
    names = {name for base in cls.__mro__ if is_ours(base) for name in vars(base)}
    names |= {field.name for field in dataclasses.fields(cls)} if dataclasses.is_dataclass(cls) else set()
    return sorted(name for name in names if name[0] != "_" or name == "__call__")


def write_names():
    """Each module, and indented below it its names. A class's members are listed where it is defined."""
    lines = []
    for path in ["biortho", *(module.name for module in pkgutil.walk_packages(biortho.__path__, "biortho."))]:
        if path.startswith(COMPILED) or path.endswith("__main__"):
            continue
        module = import_module(path)
        lines.append(path)
        for name in sorted(name for name in set(defined_names(module)) if name[0] != "_"):
            thing = getattr(module, name)
            lines.append(f"  {name}{call_form(thing)}")
            if inspect.isclass(thing) and thing.__module__ == path:
                lines += [
                    f"  {name}.{part}{call_form(getattr(thing, part, None))}" for part in members(thing)
                ]
    (FIXTURES / "names.txt").write_text("\n".join(lines) + "\n")


def parses(parser, arguments):
    with contextlib.redirect_stderr(io.StringIO()), contextlib.suppress(SystemExit):
        return bool(parser.parse_args(arguments))
    return False


def write_commands():
    """For each command its shortest call, then that call with each flag and each kind of value it took."""
    parser, lines = cli._parser(cli._command_modules()), []
    for command, options in parser._subparsers._group_actions[0].choices.items():
        actions = [action for action in options._actions if not isinstance(action, argparse._HelpAction)]
        shortest = [command]
        for action in actions:
            if action.required and action.nargs not in ("?", "*"):
                shortest += [*action.option_strings[:1], next(iter(action.choices or "2"))]
        calls = [shortest]
        for action in actions:
            values = action.choices or (["0", "3", "0.5", "4,3", "none"] if action.type else ["3"])
            values = [[str(value)] for value in (["3"] if action.type is Path else values)]
            if action.nargs in ("+", "*"):
                values.append([*values[0], *values[-1]])
            for flag in [[flag] for flag in action.option_strings] or [[]]:
                calls += [[*shortest, *flag, *value] for value in ([[]] if action.nargs == 0 else values)]
        lines += [" ".join(call) for call in calls if parses(parser, call)]
        assert all(flag in " ".join(lines).split() for action in actions for flag in action.option_strings)
    (FIXTURES / "commands.txt").write_text("\n".join(lines) + "\n")


if __name__ == "__main__":
    commit = subprocess.check_output(["git", "-C", biortho.__path__[0], "rev-parse", "HEAD"], text=True)
    if not commit.startswith("56fd2c8"):
        raise SystemExit(__doc__)
    shutil.rmtree(FIXTURES, ignore_errors=True)
    FIXTURES.mkdir()
    write_names()
    write_commands()
    write_inputs()
    results = write_models() | write_checkpoints() | write_fit_folder()
    np.savez_compressed(FIXTURES / "expected.npz", arithmetic=programs.arithmetic(), **results)

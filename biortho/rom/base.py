"""The reduced-order model: a projection and its latent dynamics."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from biortho.data.clock import Clock
from biortho.data.timing import contradicts
from biortho.dynamics.integrate import Signal, Trajectories, as_batch, as_real
from biortho.errors import InputError
from biortho.rom import analysis
from biortho.rom.arguments import (
    as_records,
    as_rows,
    asks_gradient,
    by_name,
    indexed_step,
    like,
    states_by_name,
    tensors,
    vectors,
)
from biortho.rom.calibration import ErrorModel, error_model, region_of
from biortho.rom.dynamics import Dynamics, present
from biortho.rom.forecast import Course, Forecast, check_cost, check_steps, run_forecast
from biortho.rom.history import History, completed
from biortho.rom.region import Region
from biortho.rom.stepping import Inputs, attempts, latent_paths, substeps_for
from biortho.rom.timed import inputs_from, record_and_inputs

_FEW_SUBSTEPS = 1000  # `step` takes this many in one compiled call.
_NONE = np.zeros(0)


class Maps(Protocol):
    """An encoder, a decoder and their tangent maps, with the weights fixed."""

    def encode(self, x: Tensor, /) -> Tensor: ...
    def decode(self, z: Tensor, /) -> Tensor: ...
    def encode_tangent(self, x: Tensor, v: Tensor, /) -> tuple[Tensor, Tensor]: ...
    def decode_tangent(self, z: Tensor, w: Tensor, /) -> tuple[Tensor, Tensor]: ...


class Reducer(Protocol):
    """What a ROM needs of a model. It also uses `widths`, `parameter_size` and `layout`, if there are any."""

    @property
    def dtype(self) -> torch.dtype: ...
    def maps(self, q: Tensor | None = None, /) -> Maps: ...


@dataclass(eq=False, repr=False)
class ROM:
    """A projection and its latent dynamics. Every ROM is one, and `biortho.reduce` returns one.

    Methods take arrays or tensors of shape (..., size), in the data's units. They give a tensor if the state
    or code is one, and otherwise an array. pandas and xarray objects and dicts are matched by name. Results
    are differentiable by any argument that requires a gradient. Without one, the dynamics runs compiled.

    Attributes:
        model: the projection.
        dynamics: that of its codes.
        q: the parameters to use where a call gives none.
        dt: the time between two samples of the training data, if it is known.
        held: whether sampled inputs keep their value until the next sample. Otherwise lines join them.
        region: where the training data were. A forecast that leaves it warns.
        drive_names: the names of the inputs and then of the parameters, if they had any.
        clock: the unit, origin and calendar of its times.
        errors: its errors on validation data, which `biortho.track` takes for noise.
        history: how its state is made of past samples, if it was trained on a few signals.
        system: the full equations, if it has them.

    Example:
        >>> rom = biortho.reduce(runs, latent=4, dt=0.1, u=inputs).rom
        >>> states = rom.forecast(runs[0][0], dt=0.1, steps=100, u=lambda t: [math.sin(t)]).x
        >>> z = rom.step(rom.encode(runs[0][0]), 0.1, u=[0.5])
    """

    model: Any
    dynamics: Dynamics
    _: KW_ONLY
    q: Any = None
    dt: float | None = None
    held: bool = False
    region: Region | None = None
    drive_names: tuple[str, ...] = ()
    clock: Clock = field(default_factory=Clock)
    errors: ErrorModel | None = None
    history: History | None = None

    def __post_init__(self) -> None:
        self.q = None if self.q is None else as_real(self.q, "q")
        self.system: Any = getattr(self.dynamics, "system", None)
        if self.history and (self.history.size, self.history.inputs) != (self.state_size, self.input_size):
            raise InputError("its history does not fit its projection and its inputs")

    @property
    def state_size(self) -> Any:
        """n, or None for a model that does not tell."""
        return getattr(self.model, "widths", (None,))[0]

    @property
    def latent_size(self) -> Any:
        """r, or None for a model that does not tell."""
        return getattr(self.model, "widths", (None,))[-1]

    @property
    def input_size(self) -> Any:
        """The length of u, or None if only the system's f knows it."""
        return self.dynamics.inputs

    @property
    def parameter_size(self) -> Any:
        """The length of q, or None for a model that does not tell."""
        own = self.dynamics.parameters
        return getattr(self.model, "parameter_size", None) if own is None else own

    @property
    def observes_state(self) -> bool:
        """Whether the outputs y are the states."""
        return self.dynamics.observes_state

    @property
    def max_step(self) -> float:
        """The longest step of the integrator. A longer `dt` is cut into several."""
        return self.dynamics.max_step

    @max_step.setter
    def max_step(self, length: float) -> None:
        self.dynamics.max_step = length

    def encode(self, x: Any, q: Any = None) -> Any:
        """The codes (..., r) of states x (..., n), at parameters q (..., p)."""
        states, parameters = self._states(x, "x"), self._parameters(q, tensors)
        with torch.set_grad_enabled(asks_gradient(states, parameters)):
            return like(x, self._maps(parameters).encode(self._placed(states)))

    def decode(self, z: Any, q: Any = None) -> Any:
        """The states (..., n) of codes z (..., r), at parameters q (..., p)."""
        codes, parameters = tensors(z, self.latent_size, "z"), self._parameters(q, tensors)
        with torch.set_grad_enabled(asks_gradient(codes, parameters)):
            return like(z, self._maps(parameters).decode(self._placed(codes)))

    def output(self, z: Any, u: Any = None, q: Any = None) -> Any:
        """The outputs y (..., outputs) at codes z (..., r). Only some ROMs' outputs need the inputs u."""
        inputs = torch.zeros(0) if u is None else self._inputs(u, tensors)
        batch, rows = as_rows(tensors(z, self.latent_size, "z"), inputs, self._parameters(q, tensors))
        with torch.set_grad_enabled(asks_gradient(*rows)):
            y = self._outputs(*map(self._placed, rows))
        return like(z, y.reshape(*batch, y.shape[-1]))

    def rhs(self, z: Any, u: Any = None, q: Any = None) -> Any:
        """dz/dt (..., r) at codes z (..., r), inputs u (..., m) and parameters q (..., p).

        Raises:
            InputError: if a size is wrong, u or q is missing, or the ROM moves in discrete time.
        """
        if self.dynamics.period is not None:
            raise InputError("This ROM moves in discrete time, so it has no dz/dt. Use `step`.")
        if self.dynamics.compiled and not asks_gradient(z, u, q, self.q):
            batch, rows = self._rows(z, u, q, vectors)
            return like(z, self.dynamics.velocities(*rows).reshape(*batch, rows[0].shape[1]))
        batch, rows = self._rows(z, u, q, tensors)
        # With a tensor, gradients also reach the weights of a model that is still being trained.
        with torch.set_grad_enabled(
            torch.is_grad_enabled() and (isinstance(z, Tensor) or asks_gradient(*rows))
        ):
            velocity = self.dynamics.plain_velocities(*map(self._placed, rows))
        return like(z, velocity.reshape(*batch, rows[0].shape[1]))

    def step(self, z: Any, dt: float | None = None, u: Any = None, q: Any = None) -> Any:
        """The codes (..., r) a time `dt` later, or NaN after a blow-up.

        Args:
            z: codes (..., r).
            dt: by default that of the training data. It is cut into steps no longer than `max_step`.
            u: inputs (..., m) that are held through the step, or a function of the time since its start.
            q: parameters (..., p).

        Raises:
            InputError: if a size is wrong, a value is not finite, or u or q is missing.
        """
        dt, is_function = self._time_step(dt), callable(u)
        if not is_function and not asks_gradient(z, u, q, self.q):
            batch, (codes, inputs, parameters) = self._rows(z, u, q, vectors)
            dynamics = self.fastest(inputs.shape[1]).dynamics
            substeps = substeps_for(dynamics, dt)
            if dynamics.compiled and substeps <= _FEW_SUBSTEPS:
                stages = inputs.repeat(3 * substeps, 0).reshape(len(codes), substeps, 3, inputs.shape[1])
                after = dynamics.paths(codes, dt / substeps, stages, parameters)[:, -1]
                if np.vdot(after, after) < dynamics.limit**2:
                    return like(z, after.reshape(*batch, codes.shape[1]))
        batch, (codes, inputs, parameters) = self._rows(z, u(0.0) if is_function else u, q, tensors)
        signal = u if is_function else inputs[:, None]
        start = self._placed(as_real(codes, "z"))
        sampled = self._signal(signal if inputs.shape[1] else None, dt, 1, len(start), True)
        dynamics = self.fastest(sampled.size).dynamics
        for substeps in attempts(dynamics, dt, 1, None):
            end = latent_paths(dynamics, start, sampled, as_real(parameters, "q"), 1, substeps)[:, -1]
            if not dynamics.retries or not end.isnan().any():
                break
        return like(z, end.reshape(*batch, start.shape[1]))

    def forecast(
        self,
        x0: Any = None,
        dt: float | None = None,
        steps: int = 1,
        u: Signal = None,
        *,
        q: Any = None,
        z0: Any = None,
        held: bool | None = None,
        bound: float | None = None,
        substeps: int | None = None,
        decode: bool = True,
    ) -> Forecast:
        """Encode the starts, integrate the latent dynamics, and decode.

        Args:
            x0: starts (K, n), or one start (n,).
            dt: the time between the samples returned. By default that of the training data.
            steps: the samples after the start.
            u: a function of t that returns (m,) or (K, m), which is read at the integrator's own times;
                samples (steps + 1, m) or (K, steps + 1, m); or a constant (m,) or (K, 1, m). If u and
                x0 are pandas or xarray objects with times, the samples are picked by time and run.
            q: parameters (p,) or (K, p).
            z0: codes (K, r) or (r,) to start from, in place of x0.
            held: whether samples of u keep their value until the next. By default the ROM's own `held`.
            bound: a trajectory has blown up once an entry of its state exceeds this. By default a million
                times the largest entry of the start, of u, or 1.
            substeps: steps of the integrator within each `dt`. By default the fewest within `max_step`.
            decode: if false, `x` and `y` are those of the starts alone, and no state is held against `bound`.
                The codes `z` can then be decoded a few at a time.

        Returns:
            K trajectories at steps + 1 times, as tensors in the model's dtype. A blow-up is marked.

        Warns:
            ExtrapolationWarning: if a trajectory leaves the region of the training data.

        Raises:
            InputError: if an argument has a wrong shape or is not finite, if `f` or `g` fails on a batch, or
                if the forecast would not fit in memory or take more than 10⁹ steps.
        """
        if (x0 is None) == (z0 is None):
            raise InputError("A forecast starts from states x0 or from codes z0: give one of the two.")
        if bound is not None and not bound > 0:
            raise InputError(f"bound must be positive, got {bound}.")
        given = tensors(z0, self.latent_size, "z0") if x0 is None else self._states(x0, "x0")
        start, dt = self._placed(as_batch(given, "z0" if x0 is None else "x0")), self._time_step(dt)
        check_cost(self, len(start), dt, steps, substeps, decode)
        layout, names = getattr(self.model, "layout", None), self.drive_names[: self.input_size]
        u = inputs_from(x0, u, layout, names, steps, dt, self.clock)
        inputs = self._signal(u, dt, steps, len(start), self.held if held is None else held)
        course = Course(inputs, self._parameter_rows(q, len(start)), steps, substeps, bound, decode)
        return run_forecast(self.fastest(inputs.size), self.region, start, x0 is None, course)

    def forecast_after(self, past: Any, steps: int, u: Any = None, *, q: Any = None) -> Forecast:
        """Continue a record, at the time step of the training data.

        Args:
            past: the measured outputs (N, p), or (K, N, p) for K records. One signal may be (N,). The last
                `history.length` samples make the start. A ROM without a history takes whole states.
            steps: the samples to add.
            u: the inputs (N + steps, m) or (K, N + steps, m), from the first past sample on. One signal
                may be (N + steps,). Later samples are ignored. If both have times, these decide.
            q: parameters (p,) or (K, p).

        Returns:
            As `forecast`. Its `y` (K, steps + 1, p) begins at the last past sample, where t is 0.

        Warns:
            UserWarning: if the past is shorter than the history, so that its oldest samples are estimated.

        Raises:
            InputError: if the past or u is too short, has a wrong shape, or is not finite.

        Example:
            >>> rom = biortho.reduce(y, latent=2, dt=0.01, u=u).rom
            >>> later = rom.forecast_after(new_y[:50], 1000, u=new_u[:1050]).y[0, 1:]
        """
        check_steps(steps)
        history = self.history or History(1, self.state_size, layout=getattr(self.model, "layout", None))
        if self.dt is not None:
            names = self.drive_names[: self.input_size]
            past, u = record_and_inputs(past, u, history, names, steps, self.dt, self.clock)
        y = as_records(states_by_name(past, history.layout), history.outputs, "past")
        known, before, after = y.shape[1], None, None
        if u is None:
            self._inputs(None, tensors)  # This refuses, if the ROM needs inputs.
        else:
            inputs = as_records(by_name(u, self.drive_names[: self.input_size], "u"), self.input_size, "u")
            if inputs.shape[1] < known + steps or len(inputs) not in (1, len(y)):
                raise InputError(
                    f"u must cover the {known} past samples and the {steps} steps of each record, "
                    f"but it has shape {tuple(np.shape(u))}."
                )
            before = inputs[:, :known][:, -history.length :].expand(len(y), -1, -1)
            after = inputs[:, known - 1 : known + steps]
        given = replace(history, length=max(1, min(known, history.length)))
        start = as_real(given.states(y[:, -history.length :], before)[:, 0], "The end of the past")
        if known < history.length:
            start = completed(self, start, self._parameter_rows(q, len(start)))
        return self.forecast(start, None, steps, after, q=q)

    def ivp_function(
        self, u: Callable[[float], Any] | None = None, q: Any = None
    ) -> Callable[[float, np.ndarray], np.ndarray]:
        """The latent dynamics for scipy's `solve_ivp`.

        Args:
            u: a function of t that returns the inputs (m,), if there are any.
            q: parameters (p,).

        Returns:
            `fun(t, z)`, which takes an array (r,), or (r, k) as with `vectorized=True`, and returns float64.

        Raises:
            InputError: if u is not a function, or the ROM moves in discrete time.
        """
        if u is not None and not callable(u):
            raise InputError("u must be a function of t, such as `lambda t: [0.5]`")
        if self.dynamics.period is not None:
            raise InputError("This ROM moves in discrete time, so it has no dz/dt. Use `step`.")
        rom = self.fastest(None if u is None else self._inputs(u(0.0), vectors).shape[-1])
        parameters, size = self._parameters(q, vectors), self.latent_size
        parameters = parameters.reshape(1, parameters.shape[-1])
        velocities = rom.dynamics.frozen_velocities(parameters)
        first = rom._inputs(None if u is None else u(0.0), vectors)

        def fun(t: float, z: np.ndarray) -> np.ndarray:
            inputs = first if u is None else rom._inputs(u(t), vectors).ravel()
            codes = np.asarray(z).T  # With `vectorized=True`, solve_ivp passes states as columns.
            rows = vectors(codes, size, "z").reshape(-1, codes.shape[-1])
            return velocities(rows, inputs[None]).reshape(codes.shape).T

        return fun

    def equilibrium(self, u: Any = None, *, near: Any = None, q: Any = None) -> np.ndarray:
        """A code (r,) at which the ROM rests, stable or not. Newton's method starts from all over the data.

        Args:
            u: constant inputs (m,).
            near: a state (n,), or a code (r,) if r < n. The equilibrium closest to it is returned.
            q: parameters (p,).

        Warns:
            UserWarning: if there are several, and `near` does not choose.
            ExtrapolationWarning: if the data only go around the equilibrium, or u is unlike theirs.

        Raises:
            InputError: if none is found near the training data.
        """
        return analysis.equilibrium(self, u, near, q)

    def linearize(self, z: Any, u: Any = None, q: Any = None) -> Any:
        """The linear system for small changes about a code (r,) and inputs (m,), by automatic derivatives.

        Returns:
            A `scipy.signal.StateSpace` whose state is the change of z. Its inputs, outputs and time have the
            data's units. It is discrete if the ROM is. The outputs are those of `output`.

        Example:
            >>> linear = rom.linearize(rom.equilibrium(u=[0.0]), u=[0.0])
            >>> poles = control.ss(linear.A, linear.B, linear.C, linear.D).poles()
        """
        return analysis.linearization(self, z, u, q)

    def calibrate(
        self,
        trajectories: Trajectories | list[Trajectories],
        validation: Trajectories | list[Trajectories] | None = None,
    ) -> "ROM":
        """Learn from data where the ROM holds and how it errs. `biortho.reduce` has done this for its ROM.

        It sets `errors`, and `region` and `dt` where they are None.

        Args:
            trajectories: runs that cover where the ROM will be used, such as the training data.
            validation: runs on which to measure the errors. By default the same.

        Returns:
            The ROM itself.
        """
        runs, held_out = (
            [item] if isinstance(item, Trajectories) else list(item or ())
            for item in (trajectories, validation)
        )
        if not runs or not all(isinstance(item, Trajectories) for item in runs + held_out):
            raise InputError("calibrate takes `biortho.dynamics.Trajectories`, or lists of them.")
        self.errors = error_model(self, runs, held_out)
        self.region = self.region or region_of(self, runs + held_out)
        self.dt = self.dt or runs[0].dt
        return self

    def fastest(self, inputs: int | None = None) -> "ROM":
        """A ROM with the same projection and dynamics that runs faster with this many inputs, or this one."""
        return self

    def typical(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A code (1, r), inputs (1, m) and parameters (1, p) amid the training data, as far as it knows."""
        m, p = self.input_size or 0, self.parameter_size or 0
        z, drives = np.full(self.latent_size, 0.1), np.zeros(m + p)
        if self.region is not None:
            anchors = self.region.anchors
            z = anchors[np.linalg.norm(anchors - anchors.mean(0), axis=1).argmin()]
            drives = (self.region.low + self.region.high) / 2 if len(self.region.low) == m + p else drives
        return z[None].copy(), drives[None, :m], drives[None, m:]

    def __repr__(self) -> str:
        sizes = f"from {self.state_size} states to {self.latent_size}"
        return f"<{type(self).__name__} {sizes}: {self.dynamics.name}>"

    def _maps(self, q: Tensor) -> Maps:
        if self.q is not None and self.dynamics.parameters == 0:
            q = self.q
        return self.model.maps(present(self._placed(q)))

    def _outputs(self, z: Tensor, u: Tensor, q: Tensor) -> Tensor:
        return self.dynamics.outputs(z, self._maps(q).decode(z), present(u), present(q))

    def _best_states(self, z: Tensor, u: Tensor, q: Tensor) -> Tensor:
        """The states of rows of codes. A window of signals begins with the outputs, which are more exact."""
        x = self._maps(q).decode(z)
        if self.history is None or self.history.readout is None:
            return x
        y = self.dynamics.outputs(z, x, present(u), present(q))
        return torch.cat([y, x[:, y.shape[1] :]], 1)

    def _placed(self, values: Tensor) -> Tensor:
        """In the model's dtype and on its device."""
        return values.to(getattr(self.model, "center", values).device, self.model.dtype)

    def _time_step(self, dt: Any) -> float:
        if dt is None and not (self.dt or self.dynamics.period):
            raise InputError("This ROM does not know the time step of its data, so give dt.")
        if hasattr(dt, "total_seconds") or isinstance(dt, np.timedelta64):
            if not self.clock.unit:
                raise InputError("This ROM's times have no unit, so dt must be a number.")
            return self.clock.duration(float(np.timedelta64(dt) / np.timedelta64(1, "s")), Clock("seconds"))
        try:
            return float(self.dt or self.dynamics.period or 0 if dt is None else dt)
        except (TypeError, ValueError):
            raise InputError(f"dt must be a number, got {dt!r}.") from None

    def _states(self, x: Any, name: str) -> Tensor:
        return tensors(states_by_name(x, getattr(self.model, "layout", None)), self.state_size, name)

    def _rows(self, z: Any, u: Any, q: Any, convert: Callable[..., Any]) -> tuple[tuple[int, ...], list[Any]]:
        return as_rows(
            convert(z, self.latent_size, "z"), self._inputs(u, convert), self._parameters(q, convert)
        )

    def _inputs(self, u: Any, convert: Callable[..., Any]) -> Any:
        size = self.dynamics.inputs
        if u is not None:
            inputs = convert(by_name(u, self.drive_names[:size], "u"), None, "u")
        else:
            inputs = np.zeros(size) if size and self.dynamics.optional_inputs else _NONE
            inputs = inputs if convert is vectors else torch.from_numpy(inputs)
        _check_count(inputs.shape[-1], size, "inputs", "u")
        return inputs

    def _parameters(self, q: Any, convert: Callable[..., Any]) -> Any:
        size = self.parameter_size
        if q is not None and size == 0 and self.q is not None and np.size(q):
            raise InputError(
                "This ROM was built for one q. Build another, or use EncoderROM, which takes any."
            )
        q = self.q if q is None and size != 0 else q
        if q is not None:
            parameters = convert(
                by_name(q, self.drive_names[len(self.drive_names) - (size or 0) :], "q"), None, "q"
            )
        else:
            parameters = _NONE if convert is vectors else torch.from_numpy(_NONE)
        _check_count(parameters.shape[-1], size, "parameters", "q")
        return parameters

    def _parameter_rows(self, q: Any, count: int) -> Tensor:
        parameters = torch.atleast_2d(as_real(self._parameters(q, tensors), "q"))
        if parameters.shape[:-1] not in ((1,), (count,)):
            raise InputError(
                f"q must be one vector, or have one row for each of the {count} starts; "
                f"got shape {tuple(parameters.shape)}."
            )
        return parameters

    def _signal(self, u: Any, dt: float, steps: int, count: int, held: bool) -> Inputs:
        size = self.dynamics.inputs
        names = self.drive_names[:size]
        if u is None:
            return Inputs(dt, self._inputs(None, tensors).expand(1, steps + 1, -1))
        if (spacing := indexed_step(u, self.clock)) and contradicts(dt, spacing):
            raise InputError(f"The times of u are {spacing:g} apart, but dt is {dt:g}.")
        named = (lambda t: by_name(u(t), names, "u(t)")) if callable(u) else by_name(u, names, "u")
        inputs = Inputs.of(named, dt, steps, count, size, held)
        _check_count(inputs.size, size, "inputs", "u")
        return inputs


def _check_count(found: int, size: int | None, noun: str, name: str) -> None:
    if size is not None and found != size:
        raise InputError(f"The ROM takes {size} {noun}, so {name} needs as many; got {found or 'none'}.")

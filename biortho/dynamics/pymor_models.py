"""The matrices and functions of a pyMOR model, as the arguments of `SparseSystem`."""

from typing import Any

import numpy as np
import scipy.sparse

from biortho.errors import InputError


def arguments_of(model: Any, mu: Any) -> dict[str, Any]:
    """Those of an `LTIModel`, or of an `InstationaryModel`, M dx/dt + L(x) = F."""
    from pymor.models.basic import InstationaryModel
    from pymor.models.iosys import LTIModel
    from pymor.vectorarrays.numpy import NumpyVectorSpace

    if not isinstance(model, LTIModel | InstationaryModel):
        raise InputError(f"Expected pyMOR's LTIModel or InstationaryModel, got {type(model).__name__}.")
    if not isinstance(model.solution_space, NumpyVectorSpace):
        raise InputError(f"The model's vectors must be NumPy's, but they are in {model.solution_space}.")
    try:
        mu = model.parameters.parse(mu)
    except (AssertionError, TypeError, ValueError) as error:
        raise InputError(f"mu must give the model's parameters, {model.parameters}: {error}") from error
    if isinstance(model, InstationaryModel):
        return _instationary(model, mu)
    if model.sampling_time:
        raise InputError("The model is in discrete time, but a SparseSystem is in continuous time.")
    if _matrix(model.D, mu).count_nonzero():
        raise InputError("The model has a feedthrough D. Reduce model.with_(D=None), and add D u to y.")
    return {name: _matrix(getattr(model, name), mu) for name in "ABCE"}


def _instationary(model: Any, mu: Any) -> dict[str, Any]:
    for name in ("operator", "mass", "rhs", "output_functional"):
        varying = {"t"} if name == "rhs" else {"t", "input"}
        if found := varying & set(getattr(model, name).parameters):
            raise InputError(
                f"The model's {name} depends on {found.pop()!r}. Only its rhs may vary in time, "
                "through the parameter 'input'."
            )
    if not model.output_functional.linear:
        raise InputError("The model's output is nonlinear. Reduce model.with_(output_functional=None).")
    n, space = model.solution_space.dim, model.solution_space
    source, gains = _forcing(model, mu)
    terms = _terms(model.operator, mu)
    others = [(factor, term) for factor, term in terms if not term.linear]
    matrices = (factor * _matrix(term, mu) for factor, term in terms if term.linear)

    def nonlinear(x: np.ndarray) -> np.ndarray:
        state = space.from_numpy(x)
        return source - sum(factor * term.apply(state, mu=mu).to_numpy().ravel() for factor, term in others)

    return {
        "A": -sum(matrices, scipy.sparse.csr_array((n, n))),
        "B": gains,
        "C": _matrix(model.output_functional, mu) if model.dim_output else None,
        "E": _matrix(model.mass, mu),
        "nonlinear": nonlinear if others or source.any() else None,
    }


def _forcing(model: Any, mu: Any) -> tuple[np.ndarray, np.ndarray | None]:
    """The right-hand side without input, and its derivative (n, m) by the inputs."""

    def at(u: np.ndarray) -> np.ndarray:
        return model.rhs.as_range_array(mu.with_(input=u) if len(u) else mu).to_numpy().ravel()

    source = at(np.zeros(model.dim_input))
    if not model.dim_input:
        return source, None
    gains = np.stack([at(unit) - source for unit in np.eye(model.dim_input)], 1)
    probe = np.linspace(0.3, 0.7, model.dim_input)
    if np.abs(at(probe) - source - gains @ probe).max() > 1e-9 * (np.abs(gains).max() + np.abs(source).max()):
        raise InputError("The model's rhs must be affine in its input.")
    return source, gains


def _terms(operator: Any, mu: Any) -> list[tuple[float, Any]]:
    """The summands of an operator and their factors, so that the linear ones can be told apart."""
    from pymor.operators.constructions import LincombOperator

    if operator.linear or not isinstance(operator, LincombOperator):
        return [(1.0, operator)]
    parts = zip(operator.evaluate_coefficients(mu), operator.operators, strict=True)
    return [(outer * inner, term) for outer, part in parts for inner, term in _terms(part, mu)]


def _matrix(operator: Any, mu: Any) -> scipy.sparse.csr_array:
    from pymor.algorithms.to_matrix import to_matrix

    return scipy.sparse.csr_array(to_matrix(operator.assemble(mu), format="csr", mu=mu))

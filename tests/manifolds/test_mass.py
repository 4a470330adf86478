"""ΨᴴMΦ = I, against the plain manifold and in every form of M."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import torch
from numpy.testing import assert_allclose

from biortho.errors import InputError
from biortho.manifolds import Biorthogonal, NullSpace


def hat_functions(n):
    bands = [np.ones(n - 1), np.full(n, 4.0), np.ones(n - 1)]
    return scipy.sparse.diags_array(bands, offsets=[-1, 0, 1], format="csr") / (6 * n)


DENSE = hat_functions(5).toarray()
FORMS = {
    "array": lambda: DENSE,
    "tensor": lambda: torch.tensor(DENSE),
    "SciPy matrix": lambda: scipy.sparse.lil_matrix(DENSE),
    "torch COO": lambda: torch.tensor(DENSE).to_sparse(),
    "torch CSR": lambda: torch.tensor(DENSE).to_sparse_csr(),
}


@pytest.mark.filterwarnings("ignore:Sparse CSR")
@pytest.mark.parametrize("form", FORMS)
def test_the_projection_is_on_the_null_space_of_the_constraints_jacobian(form):
    manifold = Biorthogonal(mass=FORMS[form]())
    pair, vector = torch.tensor(np.random.default_rng(0).standard_normal((2, 2, 5, 2)))
    phi, psi = point = manifold.projx(pair)
    assert_allclose(psi.numpy().T @ DENSE @ phi.numpy(), np.eye(2), atol=1e-13)
    jacobian = torch.func.jacrev(lambda x: x[1].T @ torch.tensor(DENSE) @ x[0])(point)
    basis = scipy.linalg.null_space(jacobian.reshape(4, -1))
    assert_allclose(
        manifold.proju(point, vector).ravel(), basis @ basis.T @ vector.ravel().numpy(), atol=1e-12
    )


@pytest.mark.parametrize("in_torch", [False, True])
def test_a_sparse_matrix_is_never_made_dense(in_torch):
    # A dense one would take 300 GB.
    mass = hat_functions(200_000)
    given = mass.tocoo()
    if in_torch:
        given = torch.sparse_coo_tensor(np.array(given.coords), given.data, check_invariants=True)
    manifold = Biorthogonal(mass=given)
    point = manifold.random(2, 200_000, 1, generator=torch.Generator().manual_seed(0))
    phi, psi = manifold.retr(point, manifold.proju(point, point.roll(1, -2))).numpy()
    assert_allclose(psi.T @ (mass @ phi), [[1]], atol=1e-5)


def test_a_large_sparse_constraint_projects_both_parts_of_a_complex_vector():
    space = NullSpace(hat_functions(1000)[:400])
    vectors = torch.randn(1000, 2, generator=torch.Generator().manual_seed(0), dtype=torch.complex128)
    assert_allclose(space.project(vectors), space.project(vectors.real) + 1j * space.project(vectors.imag))


@pytest.mark.parametrize(
    ("mass", "message"),
    [
        (np.triu(DENSE), "one triangle"),
        (-DENSE, "must be positive"),
        (DENSE[:4], r"\(n, n\)"),
        (np.ones(4), "has 4 rows"),
        (np.nan * DENSE, "NaN"),
        (DENSE + 0j, "complex dtype"),
    ],
)
def test_a_bad_mass_matrix_is_named(mass, message):
    with pytest.raises(InputError, match=message):
        Biorthogonal(mass=mass).random(2, 5, 2)

import doctest

import pytest
import torch

from biortho import optim
from biortho.manifolds import Biorthogonal
from biortho.rom import cobras

OPTIMIZERS = [getattr(optim, name) for name in optim.__all__ if name.startswith("Riemannian")]


@pytest.mark.parametrize("documented", [*OPTIMIZERS, Biorthogonal, cobras], ids=lambda item: item.__name__)
def test_the_docstrings_example_holds(documented):
    name = documented.__name__
    example = doctest.DocTestParser().get_doctest(
        documented.__doc__, {"torch": torch, name: documented}, name, None, 0
    )
    with torch.random.fork_rng():
        torch.manual_seed(0)
        outcome = doctest.DocTestRunner().run(example)
    assert outcome.attempted and not outcome.failed

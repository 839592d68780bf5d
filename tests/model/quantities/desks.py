"""Three normal desks, of which the smallest has all the inner noise."""

import numpy as np
from validation import books

import nested_dask as nd

NAMES = ["rates", "credit", "equity"]
BOOK = books.NormalBook()
MODEL = nd.CompiledModel(BOOK.model.outer, BOOK.model.inner, outer_dim=3, names=NAMES)
SCALAR = nd.problems.get("gaussian").model
SAMPLERS = {
    "auto": {},
    "independent": {"sampling": "random", "method": "ml2r"},
    "adaptive": {"method": "adaptive"},
    "adaptive sobol": {"method": "adaptive", "sampling": "sobol"},
    "shifted": {"sampling": "random", "importance": True},
}


def run(model, quantity=None, seed=1, **options):
    return nd.estimate(model, quantity, seed=seed, workers=0, progress=False, **options)


def assert_right(result, truth, rmse):
    """Within 3.5 of its own errors, which meet the target."""
    assert result.converged
    assert np.all(result.rmse <= rmse)
    assert np.all(np.abs(result.value - truth) <= 3.5 * result.rmse + 1e-12)


def assert_answers(name, loosening=1.0, **options):
    question = books.question(name)
    result = run(question.problem, rmse=loosening * question.rmse, **options)
    assert_right(result, question.problem.truth, loosening * question.rmse)
    return result

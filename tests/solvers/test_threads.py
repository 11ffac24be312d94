"""BLAS has one thread while an OPF is solved, and gets the others back."""

from unittest.mock import patch

from threadpoolctl import threadpool_info, threadpool_limits

import pp_microgrid_ems as ems
from pp_microgrid_ems.solvers import nonlinear
from tests.sites import village


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_the_limit_holds_only_during_a_solve():
    seen = []
    nlp = nonlinear.Nlp

    def noting(*arguments):
        seen.append(blas_threads())
        return nlp(*arguments)

    with threadpool_limits(2, "blas"), patch.object(nonlinear, "Nlp", noting):
        ems.schedule(*village())
        assert 2 in blas_threads()
    assert seen[0] == {1}

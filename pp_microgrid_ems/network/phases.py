"""Phases and their symmetrical components."""

import numpy as np

PHASES = "abc"
_A = np.exp(2j * np.pi / 3)
# Columns are the zero, positive and negative sequence.
TO_PHASES = np.array([[1, 1, 1], [1, _A.conjugate(), _A], [1, _A, _A.conjugate()]])
TO_SEQUENCES = TO_PHASES.conj() / 3
ROTATION = TO_PHASES[:, 1]

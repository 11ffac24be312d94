"""Phases, conductors and symmetrical components."""

import numpy as np

PHASES = "abc"
_A = np.exp(2j * np.pi / 3)
# Columns are the zero, positive and negative sequence.
TO_PHASES = np.array([[1, 1, 1], [1, _A.conjugate(), _A], [1, _A, _A.conjugate()]])
TO_SEQUENCES = TO_PHASES.conj() / 3
ROTATION = TO_PHASES[:, 1]

# A bus has up to four conductors. Ground comes after them.
CONDUCTORS = "abcn"
NEUTRAL = 3
GROUND = 4


def conductor_numbers(letters: str) -> list[int]:
    """The numbers of conductors written as "a", "b", "c", "n", and "g" for ground."""
    return [f"{CONDUCTORS}g".index(letter) for letter in letters]


def coils(connection: str) -> list[tuple[int, int]]:
    """The two conductors of each coil, in a winding written as "ag bg cg" or "ab"."""
    return [(start, end) for start, end in map(conductor_numbers, connection.split())]

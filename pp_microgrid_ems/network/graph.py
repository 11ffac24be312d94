"""Connected parts of a graph."""

from __future__ import annotations

from collections.abc import Iterable

import networkx as nx
import numpy as np


def components(count: int, pairs: Iterable[Iterable[int]]) -> np.ndarray:
    """A label for each vertex, in the order of each component's lowest vertex."""
    graph = nx.empty_graph(count)
    graph.add_edges_from(pairs)
    labels = np.empty(count, int)
    for label, members in enumerate(nx.connected_components(graph)):
        labels[list(members)] = label
    return labels

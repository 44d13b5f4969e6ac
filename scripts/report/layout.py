"""Places for the buses in a diagram, from the graph alone. A place is a complex number.

Distances on the page follow the number of branches between buses: stress majorisation, started
from multidimensional scaling. A large island keeps only its short distances and those to a few
pivot buses, so the work grows linearly.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.spatial import KDTree

from eciopf.cases.network import Floats, Ints

_ALL_PAIRS_UP_TO = 400
_PIVOTS = 64
_HUB_DEGREE = 50
_BUS_GAP = 0.4
_ISLAND_GAP = 1.5
_ASPECT = 1.6


def bus_places(count: int, start: Ints, end: Ints) -> Any:
    """One place for each of ``count`` buses, joined as given. A branch is about 1 long."""
    apart = start != end
    links = sparse.csr_matrix((np.ones(apart.sum()), (start[apart], end[apart])), (count, count))
    graph = (links + links.T).sign()
    labels = csgraph.connected_components(graph, directed=False)[1]
    islands = np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1])
    islands.sort(key=len, reverse=True)
    places = np.zeros(count, dtype=complex)
    drawings = [_island(graph[rows][:, rows]) if len(rows) > 2 else _row(rows) for rows in islands]
    places[np.concatenate(islands)] = np.concatenate(_packed(drawings))
    return places


def _row(rows: Ints) -> Any:
    return np.arange(len(rows), dtype=complex)


def _island(graph: Any) -> Any:
    count = graph.shape[0]
    small = count <= _ALL_PAIRS_UP_TO
    pivots, hops = _pivots(graph, count if small else _PIVOTS)
    # Twins, such as two leaves of one bus, would never part if they began in one place.
    jitter = np.random.default_rng(0).normal(scale=0.1, size=(count, 2)) @ [1, 1j]
    places = _scaled_start(pivots, hops) + jitter

    # A pivot stands for the buses around it, as far as they are remote from the bus it pulls.
    region = np.bincount(hops.argmin(axis=1), minlength=len(pivots))
    weight = np.clip(hops**2 / 4, 1, region) / np.maximum(hops, 1) ** 2 * (hops > 0)
    bus, other, length = _short_distances(graph)
    near_weight = (0.0 if small else 1.0) / length**2
    total = weight.sum(axis=1) + np.bincount(bus, near_weight, count)
    weight, reach = weight.astype(np.complex64), (weight * hops).astype(np.float32)
    for _ in range(200 if small else 80):
        places = places.astype(np.complex64)
        away = places[:, None] - places[pivots]
        pull = weight @ places[pivots] + (away * (reach / (np.abs(away) + 1e-6))).sum(axis=1)
        away = places[bus] - places[other]
        near = near_weight * (places[other] + length * away / (np.abs(away) + 1e-6))
        pull = pull + np.bincount(bus, near.real, count) + 1j * np.bincount(bus, near.imag, count)
        places = 0.1 * places + 0.9 * pull / total  # a full step can swing for ever
    places = _parted(places)
    places -= places.mean()
    return places * np.exp(-0.5j * np.angle((places**2).sum()))  # the long axis lies flat


def _parted(places: Any) -> Any:
    """Push apart the buses that would hide each other."""
    for passes in range(55):
        points = np.column_stack([places.real, places.imag])
        distances, nearest = KDTree(points).query(points, k=min(6, len(places)))
        # A crowd that cannot have the full gap only churns, so the last passes ask for less.
        gap = _BUS_GAP if passes < 40 else min(_BUS_GAP, 0.7 * np.median(distances[:, 1]))
        away = places[:, None] - places[nearest]
        overlap = np.maximum(gap - np.abs(away), 0)
        if overlap[:, 1].max() < 0.1 * gap:
            break
        places = places + 0.3 * (overlap * away / (np.abs(away) + 1e-9)).sum(axis=1)
    return places


def _pivots(graph: Any, wanted: int) -> tuple[Ints, Floats]:
    """Buses far from each other, and the hops from every bus to each."""
    if wanted == graph.shape[0]:
        return np.arange(wanted), csgraph.dijkstra(graph)
    pivots, hops, nearest = [], [], np.full(graph.shape[0], np.inf)
    for _ in range(wanted):
        pivots.append(int(nearest.argmax()))
        hops.append(csgraph.dijkstra(graph, indices=pivots[-1]))
        nearest = np.minimum(nearest, hops[-1])
    return np.array(pivots), np.column_stack(hops)


def _scaled_start(pivots: Ints, hops: Floats) -> Any:
    squares = hops**2
    centred = squares - squares.mean(axis=0) - squares.mean(axis=1)[:, None] + squares.mean()
    axes = np.linalg.eigh(centred.T @ centred)[1][:, -2:]
    places = centred @ axes @ [1j, 1]
    return places * hops.sum() / np.abs(places[:, None] - places[pivots]).sum()


def _short_distances(graph: Any) -> tuple[Ints, Ints, Floats]:
    """The pairs one and two hops apart. Those by way of a hub would be too many."""
    ordinary = sparse.diags((graph.getnnz(axis=1) <= _HUB_DEGREE).astype(float))
    pairs = (2 * graph + (graph @ ordinary @ graph).sign()).tocoo()
    apart = pairs.row != pairs.col
    return pairs.row[apart], pairs.col[apart], np.where(pairs.data[apart] >= 2, 1.0, 2.0)


def _packed(drawings: list[Any]) -> list[Any]:
    """Side by side, in rows."""
    sizes = [complex(np.ptp(d.real), np.ptp(d.imag)) + _ISLAND_GAP * (1 + 1j) for d in drawings]
    width = 1.2 * (_ASPECT * sum(size.real * size.imag for size in sizes)) ** 0.5
    moved, left, top, bottom = [], 0.0, 0.0, 0.0
    for drawing, size in zip(drawings, sizes, strict=True):
        if left and left + size.real > width:
            left, top = 0.0, bottom
        moved.append(drawing + complex(left - drawing.real.min(), top - drawing.imag.min()))
        left, bottom = left + size.real, max(bottom, top + size.imag)
    return moved

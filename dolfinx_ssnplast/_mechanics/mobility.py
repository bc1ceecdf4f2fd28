"""Whether the supports hold every piece of a body."""

import numpy as np
import scipy.sparse as sp

from .._elements.pieces import Pieces
from .._elements.space import Space
from .._materials.models import Model
from .._runtime.arrays import Indices
from .._runtime.parallel import global_sum


def free_motions(space: Space, model: Model, pieces: Pieces) -> str:
    """Describes the motions without strain that the supports allow, if there are any. Collective.

    Each piece moves rigidly. Pieces that share nodes, but no facet, move alike at those nodes.
    """
    layout, modes = space.layout, space.rigid_modes()
    if model.is_axisymmetric:
        modes = modes[1:2]  # Only the translation along the axis is free of strain.
    if pieces.count == 1:
        gram = modes[:, layout.fixed] @ modes[:, layout.fixed].T
    else:
        piece, unknown = _members(space, pieces)
        columns = len(modes) * piece[:, None] + np.arange(len(modes))
        motions = sp.csr_array(
            (modes.T[unknown].ravel(), columns.ravel(), len(modes) * np.arange(len(piece) + 1)),
            (len(piece), len(modes) * pieces.count),
        )
        hinges = np.flatnonzero(np.diff(unknown) == 0)
        held = motions[~layout.free()[unknown]]
        rows = sp.vstack([held, motions[hinges] - motions[hinges + 1]])
        gram = (rows.T @ rows).toarray()
    spectrum = np.linalg.eigvalsh(global_sum(layout.comm, gram))
    if not (count := int((spectrum <= 1e-14 * spectrum[-1]).sum())):
        return ""
    where = (
        f" The mesh has {pieces.count} parts that share no facets, and one is unsupported or can "
        "turn about the nodes that it shares."
    )
    return (
        f"The body lacks supports: {count} of its rigid-body motions are free and make the system "
        f"singular.{where * (pieces.count > 1)} Add conditions that hold them."
    )


def _members(space: Space, pieces: Pieces) -> tuple[Indices, Indices]:
    """The pairs of a piece and an owned unknown in it, sorted by the unknown."""
    layout, pairs = space.layout, []
    for k in range(pieces.count):
        marks = np.zeros(layout.expanded_size)
        for batch in space.batches:
            marks[batch.dofs[:, :, pieces.of_cell[batch.cells.index] == k]] = 1.0
        if layout.constraints is not None:
            marks = marks @ abs(layout.constraints)
        pairs.append(np.flatnonzero(layout.summed(marks)))
    piece, unknown = np.arange(pieces.count).repeat(list(map(len, pairs))), np.concatenate(pairs)
    order = np.argsort(unknown, kind="stable")
    return piece[order], unknown[order]

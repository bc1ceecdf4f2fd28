"""Laws that hold on every hp mesh: random refinements, degrees and orientations of the cells."""

import itertools

from mpi4py import MPI

import numpy as np
import pytest
from bodies import (
    PAPER,
    adapt_square,
    distorted,
    everywhere,
    facet_tags,
    mapped,
    plane,
    radial_return,
)
from hypothesis import given, settings
from hypothesis import strategies as st

import dolfinx_ssnplast as ssn
from dolfinx_ssnplast._elements.locate import locate
from dolfinx_ssnplast._elements.tables import Points
from dolfinx_ssnplast._hp import modes
from dolfinx_ssnplast._hp.numbering import Numbering
from dolfinx_ssnplast._hp.space import HpSpace
from dolfinx_ssnplast._runtime.arrays import groups

seeds = st.integers(0, 2**32)
dims = pytest.mark.parametrize("dim", [2, 3])
serial = pytest.mark.serial


def scrambled(domain, seed, lowest=1):
    rng, dim = np.random.default_rng(seed), domain.geometry.dim
    hp = ssn.HpMesh(domain, lowest)
    for _ in range(7 - 2 * dim + 1):
        # Deep cells are favoured, so that the balance has work to do.
        weights = 4.0**hp.depths
        hp = hp.refine(rng.choice(len(hp), 2, p=weights / weights.sum()))
    for _ in range(6 - dim - lowest + 1):
        hp = hp.raise_degree(rng.random(len(hp)) < 0.5)
    return hp


def values_on(numbering, u, leaves, X):
    """The values of a function at one reference point of each of some leaves."""
    on_leaves, values = numbering.prolongation @ u, np.empty((len(X), u.shape[1]))
    for degree, at in groups(numbering.degrees[leaves]):
        basis = modes.hierarchical_basis(numbering.forest.cells.basis.cell, degree)
        coefficients = on_leaves[numbering.rows(degree, leaves[at])].T
        values[at] = basis.at(Points(X[at], one_per_cell=True))(coefficients)[:, 0, 0].T
    return values


@serial
@dims
@settings(max_examples=12)
@given(seed=seeds)
def test_functions_are_continuous_across_every_face(dim, seed):
    domain = distorted(mapped(dim, 5 - dim, seed=seed))
    hp, rng = scrambled(domain, seed), np.random.default_rng(seed)
    forest, leaves = hp._forest, np.arange(len(hp))
    numbering = Numbering(forest, forest.degrees)
    u = rng.normal(size=(numbering.owned, 1))
    assert (forest.masters >= 0).any()
    for axis, side in itertools.product(range(dim), (0, 1)):
        X = rng.uniform(0.05, 0.95, (len(hp), dim))
        X[:, axis] = side + (2 * side - 1) * 1e-8  # Just outside the leaf.
        x = forest.cells.positions(Points(X, one_per_cell=True))[:, 0].T
        inside = np.abs(x).max(axis=1) < 1
        _, _, cells, root_X = locate(domain, x[inside])
        _, neighbours, neighbour_X = forest.leaves_at(cells, root_X)
        assert (neighbours != leaves[inside]).all()
        assert np.abs(forest.depth[neighbours] - forest.depth[inside]).max() <= 1
        here = values_on(numbering, u, leaves[inside], X[inside])
        assert np.abs(here - values_on(numbering, u, neighbours, neighbour_X)).max() < 1e-6


@serial
@dims
@settings(max_examples=8)
@given(seed=seeds, lowest=st.integers(1, 3))
def test_polynomials_up_to_the_lowest_degree_are_reproduced(dim, seed, lowest):
    hp = scrambled(distorted(mapped(dim, 2, seed=seed)), seed, lowest)
    rng, forest, numbering = (
        np.random.default_rng(seed),
        hp._forest,
        Numbering(hp._forest, hp._forest.degrees),
    )
    directions = rng.normal(size=(3, dim))

    def polynomial(x):
        return ((1 + np.tensordot(directions, x, 1)) ** lowest).sum(axis=0, keepdims=True)

    space = HpSpace(numbering)
    values = (polynomial(b.cells.positions(b.basis.nodes)) for b in space.batches)
    u = space.interpolated(values, 1).T
    X = rng.random((len(hp), dim))
    expected = polynomial(forest.cells.positions(Points(X, one_per_cell=True)))[0].T
    assert np.allclose(values_on(numbering, u, np.arange(len(hp)), X), expected, atol=1e-10)


@dims
@settings(max_examples=4)
@given(seed=seeds)
def test_plastic_patch_test(dim, seed):
    domain, rng = distorted(mapped(dim, 2, seed=seed)), np.random.default_rng(seed)
    G, points = rng.normal(size=(dim, dim)) / 100, rng.uniform(-1, 1, (30, dim))
    model = "plane_strain" if dim == 2 else "3d"
    stress, _ = radial_return(G, model)
    # One side is held, and the others carry the traction of the uniform stress.
    sides = list(itertools.product(range(dim), (-1, 1)))
    tags = facet_tags(domain, {k: plane(*side) for k, side in enumerate(sides)})
    tractions = {k: tuple(sign * stress[:dim, axis]) for k, (axis, sign) in enumerate(sides) if k}
    (level,) = ssn.adapt(
        scrambled(domain, seed),
        PAPER,
        model=model,
        facet_tags=tags,
        displacements={0: lambda x: G @ x[:dim]},
        tractions=tractions,
        verbose=False,
    )
    assert np.allclose(level.displacement(points), points @ G.T, rtol=0, atol=1e-10)
    assert np.allclose(level.stress(points), stress, rtol=0, atol=1e-7)
    assert level.estimate < 1e-7


@dims
@settings(max_examples=2)
@given(seed=seeds)
def test_energy_and_estimate_do_not_depend_on_ranks_or_orientation(dim, seed):
    def first_level(comm, turn):
        def start(domain):
            hp = ssn.HpMesh(domain, 1)
            hp = hp.refine(np.sin(seed % 97 + 9 * hp.midpoints @ [1, 2, 3][:dim]) > 0.5)
            return hp.raise_degree(np.sin(seed % 89 + 20 * hp.midpoints @ [3, 1, 2][:dim]) > 0)

        domain = distorted(mapped(dim, 6 - dim, seed=turn, comm=comm))
        return next(adapt_square(dim, domain=domain, start=start, stress=1.5))

    one, other = first_level(MPI.COMM_SELF, None), first_level(MPI.COMM_WORLD, seed)
    assert one.dofs == other.dofs
    assert one.energy == pytest.approx(other.energy, rel=1e-11)
    assert one.estimate == pytest.approx(other.estimate, rel=1e-7)


def test_small_cells_keep_their_shape_at_the_greatest_depth():
    domain = distorted(mapped(2, 2, lambda x: 0.7 * x + 1000.1, seed=1))
    hp, G = ssn.HpMesh(domain, 2), np.array([[0.01, 0.0], [0.003, 0.0]])
    for _ in range(30):
        hp = hp.refine([hp.depths.argmax()])
    with pytest.raises(ValueError, match="greatest depth, 30"):
        hp.refine([hp.depths.argmax()])
    assert hp.sizes.min() == pytest.approx(0.7 * 2.0**-30, rel=1e-12)
    tags, shift = facet_tags(domain, {1: everywhere}), hp.midpoints[[hp.depths.argmax()]].T
    levels = ssn.adapt(
        hp,
        PAPER,
        model="2d",
        facet_tags=tags,
        displacements={1: lambda x: G @ (x[:2] - shift)},
        verbose=False,
    )
    stress = next(levels).stress(hp.midpoints[hp.depths < 15])
    assert np.allclose(stress, radial_return(G, "2d")[0], atol=1e-5)

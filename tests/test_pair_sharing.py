import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fastpm_ext.gravity.pairs.balance import shared_out, tiles_of
from fastpm_ext.gravity.pairs.cells import CellGrid, Sorted, sort_into_columns
from fastpm_ext.gravity.pairs.sweep import Tiles, weigh_tiles
from fastpm_ext.parallel.crew import gathered
from fastpm_ext.parallel.jit import read_only


@given(st.integers(0, 2**31), st.sampled_from([2, 7, 64]), st.floats(0.2, 1.5))
def test_the_busiest_rank_has_little_more_than_the_mean_or_its_heaviest_tile(seed, ranks, scatter):
    rng = np.random.default_rng(seed)
    homes = np.repeat(np.arange(ranks, dtype=np.int32), 64)
    work = (1000 * rng.lognormal(0, scatter, len(homes)) * rng.uniform(0, 3, ranks)[homes]).astype(np.int64)
    loads = np.bincount(shared_out(work, homes, ranks), work, ranks)
    assert loads.max() <= max(1.15 * loads.mean(), 1.05 * work.max())


def test_even_work_stays_at_home_and_one_domains_work_is_spread():
    homes = np.repeat(np.arange(8, dtype=np.int32), 64)
    for work in (np.zeros(512, int), np.full(512, 5)):
        assert np.array_equal(shared_out(work, homes, 8), homes)
    loads = np.bincount(shared_out(10 * (homes == 3), homes, 8), 10 * (homes == 3))
    assert loads.tolist() == [80] * 8


@pytest.mark.parametrize("columns", [(2, 3), (37, 50), (146, 146)])
def test_a_tiles_home_is_the_rank_whose_domain_holds_its_middle(columns):
    domains = {3 * i + j: (np.array([5 * i, 4 * j, 0]), np.array([5, 4, 9])) for i in range(2) for j in range(3)}
    edges, homes = tiles_of(columns, (10, 12), domains, 6)
    x, y = ((edge[:-1] + edge[1:]) / 2 / count for edge, count in zip(edges, columns, strict=True))
    assert [edge[[0, -1]].tolist() for edge in edges] == [[0, count] for count in columns]
    assert np.array_equal(homes, 3 * (2 * x).astype(int)[:, None] + (3 * y).astype(int))


def work_of_a_clump(particles, crowded):
    """For each of its particles, from a sample of one in five."""
    sample = np.random.default_rng(0).uniform(1.4, 1.6, 3 * particles // 5)
    grid, work = CellGrid((4, 4, 4), (4.0, 4.0, 4.0), crowded), np.zeros((4, 4), np.int64)
    with gathered(1) as crew:
        cells = Sorted.room_for(len(sample) // 3, sample.dtype, grid, np.empty, np.empty, crew)
        sort_into_columns(crew, read_only(sample), sample[:0], grid, cells)
    weigh_tiles(cells, grid, Tiles(np.arange(4), np.arange(4), np.zeros((4, 4), np.int32), 0), 1.0, 5, work)
    assert work.sum() == work[1, 1]
    return work[1, 1] / (particles // 5)


def test_a_clump_weighs_as_its_pairs_until_a_tree_takes_over():
    for crowded in (192, 1500):
        assert work_of_a_clump(1000, crowded) - work_of_a_clump(200, crowded) == pytest.approx((1000 - 200) / 2)
        assert work_of_a_clump(80_000, crowded) < 1.05 * work_of_a_clump(40_000, crowded)
    assert work_of_a_clump(40_000, 1500) > 1.5 * work_of_a_clump(40_000, 192)

import numpy as np
import pytest

from ddmpc import DDMPCError, Ellipsoid


@pytest.mark.parametrize("seed", range(5))
def test_agrees_with_points_drawn_on_its_surface(seed):
    rng = np.random.default_rng(seed)
    root, center = rng.normal(size=(3, 3)) * [[1e-6], [1], [1e6]], rng.normal(size=3)
    ellipsoid = Ellipsoid(center, root @ root.T, 2.0)
    sphere = rng.normal(size=(50_000, 3))
    offsets = 2 * (sphere / np.linalg.norm(sphere, axis=1, keepdims=True)) @ root.T
    assert all(ellipsoid.contains(center + 0.999 * offset) for offset in offsets[:20])
    assert not any(ellipsoid.contains(center + 1.001 * offset) for offset in offsets[:20])
    np.testing.assert_allclose(ellipsoid.bounds()[1] - center, offsets.max(axis=0), rtol=1e-3)
    np.testing.assert_allclose(ellipsoid.bounds()[0] - center, offsets.min(axis=0), rtol=1e-3)
    h = rng.normal(size=3)
    assert ellipsoid.support(h) == pytest.approx(((center + offsets) @ h).max(), rel=1e-3)
    assert ellipsoid.volume == pytest.approx(4 / 3 * np.pi * 8 * abs(np.linalg.det(root)))
    shadow = ellipsoid.project([2, 0])
    assert shadow.support([h[2], h[0]]) == pytest.approx(ellipsoid.support(h * [1, 0, 1]))
    assert ellipsoid.project(h[None]).bounds()[1][0] == pytest.approx(ellipsoid.support(h))


def test_a_flat_ellipsoid_holds_only_its_own_plane():
    segment = Ellipsoid([1, 1, 5], [[1, 1, 0], [1, 1, 0], [0, 0, 0]])
    assert segment.contains([1.9, 1.9, 5]) and segment.volume == 0
    assert not any(map(segment.contains, ([2.1, 2.1, 5], [1, 1.001, 5], [1, 1, 5.001])))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Ellipsoid([0, 0], [[1, 2], [2, 1]]), "positive semidefinite"),
        (lambda: Ellipsoid(np.zeros((3, 2)), 1).contains(np.zeros((2, 3))), "shape"),
        (lambda: Ellipsoid([0, 0], 1).project([2]), "indices below 2"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(DDMPCError, match=message):
        call()

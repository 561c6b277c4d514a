"""Vectors of three and 3×3 matrices as tuples, which compiled code keeps in registers."""

from dercosim.models.numerics.arrays import Floats, compiled

Vector = tuple[float, float, float]
Matrix = tuple[Vector, Vector, Vector]


@compiled
def dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@compiled
def plus(a: Vector, factor: float, b: Vector) -> Vector:
    """a + factor·b"""
    return a[0] + factor * b[0], a[1] + factor * b[1], a[2] + factor * b[2]


@compiled
def negative(a: Vector) -> Vector:
    return -a[0], -a[1], -a[2]


@compiled
def plus_outer(a: Matrix, factor: float, b: Vector) -> Matrix:
    """A + factor·b·bᵀ"""
    return plus(a[0], factor * b[0], b), plus(a[1], factor * b[1], b), plus(a[2], factor * b[2], b)


@compiled
def minus(a: Matrix, b: Matrix) -> Matrix:
    return plus(a[0], -1.0, b[0]), plus(a[1], -1.0, b[1]), plus(a[2], -1.0, b[2])


@compiled
def apply(a: Matrix, b: Vector) -> Vector:
    return dot(a[0], b), dot(a[1], b), dot(a[2], b)


@compiled
def transposed(a: Matrix) -> Matrix:
    return (a[0][0], a[1][0], a[2][0]), (a[0][1], a[1][1], a[2][1]), (a[0][2], a[1][2], a[2][2])


@compiled
def times(a: Matrix, b: Matrix) -> Matrix:
    columns = transposed(b)
    return apply(columns, a[0]), apply(columns, a[1]), apply(columns, a[2])


@compiled
def _cross(a: Vector, b: Vector, factor: float) -> Vector:
    return (
        factor * (a[1] * b[2] - a[2] * b[1]),
        factor * (a[2] * b[0] - a[0] * b[2]),
        factor * (a[0] * b[1] - a[1] * b[0]),
    )


@compiled
def inverse_transposed(a: Matrix) -> Matrix:
    factor = 1 / dot(a[0], _cross(a[1], a[2], 1.0))
    return _cross(a[1], a[2], factor), _cross(a[2], a[0], factor), _cross(a[0], a[1], factor)


@compiled
def load(maps: Floats, j: int) -> tuple[Matrix, Vector]:
    """The j-th affine map in an array of shape (count, 3, 4)."""
    m = maps
    rows = (m[j, 0, 0], m[j, 0, 1], m[j, 0, 2]), (m[j, 1, 0], m[j, 1, 1], m[j, 1, 2])
    return (*rows, (m[j, 2, 0], m[j, 2, 1], m[j, 2, 2])), (m[j, 0, 3], m[j, 1, 3], m[j, 2, 3])


@compiled
def store(maps: Floats, j: int, matrix: Matrix, offset: Vector) -> None:
    for i in range(3):
        maps[j, i, 0], maps[j, i, 1], maps[j, i, 2] = matrix[i]
        maps[j, i, 3] = offset[i]


@compiled
def accumulate(maps: Floats, j: int, matrix: Matrix, offset: Vector) -> None:
    for i in range(3):
        for k in range(3):
            maps[j, i, k] += matrix[i][k]
        maps[j, i, 3] += offset[i]

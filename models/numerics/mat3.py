"""Vectors of three and 3×3 matrices as tuples, which compiled code keeps in registers."""

from dercosim.models.numerics.arrays import Floats, compiled

Vector = tuple[float, float, float]
Matrix = tuple[Vector, Vector, Vector]


@compiled
def dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@compiled
def plus(a: Vector, factor: float, b: Vector) -> Vector:
    """Return a + factor·b."""
    return a[0] + factor * b[0], a[1] + factor * b[1], a[2] + factor * b[2]


@compiled
def negative(a: Vector) -> Vector:
    return -a[0], -a[1], -a[2]


@compiled
def plus_outer(a: Matrix, factor: float, b: Vector) -> Matrix:
    """Return A + factor·b·bᵀ."""
    return plus(a[0], factor * b[0], b), plus(a[1], factor * b[1], b), plus(a[2], factor * b[2], b)


@compiled
def minus(a: Matrix, b: Matrix) -> Matrix:
    """Return A − B."""
    return plus(a[0], -1.0, b[0]), plus(a[1], -1.0, b[1]), plus(a[2], -1.0, b[2])


@compiled
def apply(a: Matrix, b: Vector) -> Vector:
    """Return the product A·b of a matrix and a vector."""
    return dot(a[0], b), dot(a[1], b), dot(a[2], b)


@compiled
def transposed(a: Matrix) -> Matrix:
    return (a[0][0], a[1][0], a[2][0]), (a[0][1], a[1][1], a[2][1]), (a[0][2], a[1][2], a[2][2])


@compiled
def times(a: Matrix, b: Matrix) -> Matrix:
    """Return the product A·B of two matrices."""
    columns = transposed(b)
    return apply(columns, a[0]), apply(columns, a[1]), apply(columns, a[2])


@compiled
def _cross(a: Vector, b: Vector, factor: float) -> Vector:
    """Return the cross product of a and b, times a factor."""
    return (
        factor * (a[1] * b[2] - a[2] * b[1]),
        factor * (a[2] * b[0] - a[0] * b[2]),
        factor * (a[0] * b[1] - a[1] * b[0]),
    )


@compiled
def inverse_transposed(a: Matrix) -> Matrix:
    """Return the transpose of A's inverse, which is its cofactors over its determinant."""
    factor = 1 / dot(a[0], _cross(a[1], a[2], 1.0))
    return _cross(a[1], a[2], factor), _cross(a[2], a[0], factor), _cross(a[0], a[1], factor)


@compiled
def inverse(a: Matrix) -> Matrix:
    return transposed(inverse_transposed(a))


@compiled
def load(maps: Floats, j: int) -> tuple[Matrix, Vector]:
    """Return the matrix and the offset of the j-th affine map in an array of shape (count, 3, 4)."""
    matrix = (
        (maps[j, 0, 0], maps[j, 0, 1], maps[j, 0, 2]),
        (maps[j, 1, 0], maps[j, 1, 1], maps[j, 1, 2]),
        (maps[j, 2, 0], maps[j, 2, 1], maps[j, 2, 2]),
    )
    offset = maps[j, 0, 3], maps[j, 1, 3], maps[j, 2, 3]
    return matrix, offset


@compiled
def store(maps: Floats, j: int, matrix: Matrix, offset: Vector) -> None:
    """Overwrite the j-th affine map in an array of shape (count, 3, 4)."""
    for i in range(3):
        maps[j, i, 0], maps[j, i, 1], maps[j, i, 2] = matrix[i]
        maps[j, i, 3] = offset[i]


@compiled
def accumulate(maps: Floats, j: int, matrix: Matrix, offset: Vector) -> None:
    """Add to the j-th affine map in an array of shape (count, 3, 4)."""
    for i in range(3):
        for k in range(3):
            maps[j, i, k] += matrix[i][k]
        maps[j, i, 3] += offset[i]

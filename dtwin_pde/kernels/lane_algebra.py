"""Dense linear algebra on matrices of `Lanes`: eight particles' matrices at a time."""

from dtwin_pde.kernels.compiling import helper, inlined
from dtwin_pde.kernels.lanes import Lanes, any_lane, larger, negative, spread, sqrt, where


@inlined
def copy(source: Lanes, out: Lanes) -> None:
    for i in range(source.shape[0]):
        for j in range(source.shape[1]):
            out[i, j] = source[i, j]


@inlined
def fill(out: Lanes, value: float) -> None:
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            out[i, j] = spread(value)


@helper
def transpose(source: Lanes, out: Lanes) -> None:
    for i in range(source.shape[0]):
        for j in range(source.shape[1]):
            out[j, i] = source[i, j]


@inlined
def row_dot(a: Lanes, i: int, b: Lanes, j: int, count: int) -> Lanes:
    """Return the sum of a[i, k] b[j, k] over k < count."""
    total = spread(0.0)
    for k in range(count):
        total += a[i, k] * b[j, k]
    return total


@inlined
def multiply_inlined(a: Lanes, b: Lanes, out: Lanes) -> None:
    """out = a b, in tiles of 2 by 4 that stay in registers."""
    rows, inner, columns = a.shape[0], a.shape[1], b.shape[1]
    tiled = columns - columns % 4
    for j in range(0, tiled, 4):
        for top in range(0, rows, 2):
            low = min(top + 1, rows - 1)
            t0 = t1 = t2 = t3 = l0 = l1 = l2 = l3 = spread(0.0)
            for k in range(inner):
                upper, lower = a[top, k], a[low, k]
                b0, b1, b2, b3 = b[k, j], b[k, j + 1], b[k, j + 2], b[k, j + 3]
                t0, t1, t2, t3 = t0 + upper * b0, t1 + upper * b1, t2 + upper * b2, t3 + upper * b3
                l0, l1, l2, l3 = l0 + lower * b0, l1 + lower * b1, l2 + lower * b2, l3 + lower * b3
            out[top, j], out[top, j + 1], out[top, j + 2], out[top, j + 3] = t0, t1, t2, t3
            out[low, j], out[low, j + 1], out[low, j + 2], out[low, j + 3] = l0, l1, l2, l3
    for j in range(tiled, columns):
        for i in range(rows):
            total = spread(0.0)
            for k in range(inner):
                total += a[i, k] * b[k, j]
            out[i, j] = total


@helper
def multiply(a: Lanes, b: Lanes, out: Lanes) -> None:
    multiply_inlined(a, b, out)


@helper
def cholesky(a: Lanes, semidefinite: bool) -> None:
    """Overwrite `a` with its lower Cholesky factor; NaN if it is not positive definite.

    With `semidefinite`, pivots that round-off has pushed to zero or below are lifted.
    """
    for j in range(len(a)):
        pivot = a[j, j] - row_dot(a, j, a, j, j)
        if semidefinite:
            pivot = larger(pivot + 1e-14 * a[j, j], 1e-14 * a[j, j])
        a[j, j] = sqrt(pivot)
        inverse = where(a[j, j] > 0.0, 1.0 / a[j, j], 0.0)
        for i in range(j + 1, len(a)):
            a[i, j] = (a[i, j] - row_dot(a, i, a, j, j)) * inverse
            a[j, i] = spread(0.0)


@helper
def solve_rows(lower: Lanes, rows: Lanes) -> None:
    """Overwrite each row r of `rows` with the solution x of lower · x = r."""
    for j in range(len(lower)):
        inverse = 1.0 / lower[j, j]
        for i in range(len(rows)):
            rows[i, j] = (rows[i, j] - row_dot(rows, i, lower, j, j)) * inverse


@helper
def add_noise(moved: Lanes, noise_root: Lanes, root: Lanes) -> None:
    """Make root root' = moved moved' + noise_root noise_root', by Householder reflections."""
    size = len(root)
    copy(noise_root, root)
    for i in range(size):
        pivot = root[i, i]
        norm = sqrt(pivot * pivot + row_dot(moved, i, moved, i, size))
        head = pivot + norm
        scale = where(norm > 1e-150, 1.0 / (norm * head), 0.0)
        root[i, i] = negative(norm)
        for k in range(i + 1, size, 2):
            # Two rows at a time share the loads of row i; a last odd row is paired with itself.
            other = min(k + 1, size - 1)
            upper, lower = head * root[k, i], head * root[other, i]
            for j in range(size):
                upper += moved[i, j] * moved[k, j]
                lower += moved[i, j] * moved[other, j]
            upper, lower = scale * upper, scale * lower
            root[k, i], root[other, i] = root[k, i] - upper * head, root[other, i] - lower * head
            for j in range(size):
                entry = moved[i, j]
                first, second = moved[k, j] - upper * entry, moved[other, j] - lower * entry
                moved[k, j], moved[other, j] = first, second


@helper
def is_certain(root: Lanes) -> bool:
    """Whether the state is known exactly. Without noise it then stays so."""
    total = spread(0.0)
    for i in range(len(root)):
        total += row_dot(root, i, root, i, len(root))
    return not any_lane(total > 0.0)


@helper
def apply(matrix: Lanes, vector: Lanes, out: Lanes) -> None:
    """out = matrix · vector, for as many entries as the matrix has columns."""
    for i in range(0, len(matrix), 2):
        other = min(i + 1, len(matrix) - 1)
        upper = lower = spread(0.0)
        for j in range(matrix.shape[1]):
            upper += matrix[i, j] * vector[j]
            lower += matrix[other, j] * vector[j]
        out[i], out[other] = upper, lower

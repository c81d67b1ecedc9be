/* The nearest convex quadratic. On matrices this small, a call of LAPACK through NumPy costs more than the work. */

#include "../support/vectors.h"

static void rotate(double *restrict x, double *restrict y, int length, double cosine, double sine) {
    EACH(i, length) {
        double old = x[i];
        x[i] = cosine * old - sine * y[i], y[i] = sine * old + cosine * y[i];
    }
}

/* Jacobi's method: leave the eigenvalues of the symmetric `a` on its diagonal, to within about `tolerance`. */
static void diagonalise(double *a, double *vectors, int n, double tolerance) {
    EACH(j, n) EACH(i, n) vectors[j * n + i] = i == j;
    for (int sweep = 0, done = 0; !done && sweep < 50; sweep++) {
        done = 1;
        EACH(q, n) EACH(p, q) {
            double pp = a[p * n + p], qq = a[q * n + q], pq = a[q * n + p], half = (qq - pp) / 2;
            if (fabs(pq) <= tolerance) continue;
            done = 0;
            double tangent = pq / (half + copysign(sqrt(half * half + pq * pq), half));
            double cosine = 1 / sqrt(1 + tangent * tangent);
            rotate(vectors + p * n, vectors + q * n, n, cosine, tangent * cosine);
            rotate(a + p * n, a + q * n, n, cosine, tangent * cosine);
            a[p * n + p] = pp - tangent * pq, a[q * n + q] = qq + tangent * pq, a[p * n + q] = a[q * n + p] = 0;
            EACH(i, n) a[i * n + p] = a[p * n + i], a[i * n + q] = a[q * n + i];
        }
    }
}

/* Whether all eigenvalues exceed `least`, by an elimination that spoils `a`. */
static int is_convex(double *a, int n, double least) {
    EACH(k, n) {
        double pivot = a[k * n + k] - least;
        if (pivot <= 0) return 0;
        for (int j = k + 1; j < n; j++) {
            double factor = a[k * n + j] / pivot;
            for (int i = j; i < n; i++) a[j * n + i] -= factor * a[k * n + i];
        }
    }
    return 1;
}

/* Raise the eigenvalues of the symmetric `a` to `least`. `work` is twice its size. */
static void make_convex(double *a, int n, double least, double *work) {
    double *values = work, *vectors = work + n * n;
    copy(values, a, n * n);
    if (is_convex(values, n, least)) return;
    copy(values, a, n * n);
    diagonalise(values, vectors, n, least / (4 * n)); /* What this leaves can move an eigenvalue by least / 4. */
    EACH(k, n) {
        const double *vector = vectors + k * n, lift = least - values[k * n + k];
        if (lift > 0) EACH(j, n) EACH(i, n) a[j * n + i] += lift * (vector[j] * vector[i]);
    }
}

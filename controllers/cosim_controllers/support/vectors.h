/* Arithmetic on the CPU's vectors, in the notation that gcc and clang share. Matrices are stored by columns. */

#include <math.h>
#include <stdint.h>
#include <string.h>

#if defined __AVX512F__
#define LANES 8
#elif defined __AVX__
#define LANES 4
#else
#define LANES 2
#endif
const int lanes = LANES; /* Python pads each length marked "padded" to a multiple of this, with zeros. */

typedef double vec __attribute__((vector_size(8 * LANES), aligned(8), may_alias));
typedef uint64_t bits __attribute__((vector_size(8 * LANES)));

#define VEC(address) (*(vec *)(address))
#define INLINE static inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 16")
#define EACH(index, count) for (int index = 0; index < (count); index++)
#define EACH_VEC(index, count) for (int index = 0; index < (count); index += LANES)

INLINE void clear(double *values, size_t count) { memset(values, 0, count * sizeof(double)); }

INLINE void copy(double *to, const double *from, size_t count) { memcpy(to, from, count * sizeof(double)); }

INLINE double total(vec v) {
    UNROLL for (int half = LANES / 2; half; half /= 2) UNROLL EACH(i, half) v[i] += v[i + half];
    return v[0];
}

INLINE vec replace(vec v, bits where, double by) { return (vec)(((bits)v & ~where) | ((bits)((vec){0} + by) & where)); }

/* 1 / (1 + exp(-x)), to rounding. NaN stays NaN. */
INLINE vec sigmoid(vec x) {
    x = replace(x, (bits)(x > 600.0), 600);
    x = replace(x, (bits)(x < -600.0), -600);
    /* exp(-x) = 2^n exp(r). Adding `shift` rounds to a whole number, and leaves n + 1023 in the lowest bits. */
    const double shift = 0x1.8p52 + 1023, ln2_high = 0x1.62e42fee00000p-1, ln2_low = 0x1.a39ef35793c76p-33;
    vec shifted = shift - x * 0x1.71547652b82fep0, n = shifted - shift;
    vec r = -x - n * ln2_high - n * ln2_low, r2 = r * r, power = (vec)((bits)shifted << 52);
    /* Padé: exp(r) = (even + odd) / (even - odd) within 2e-19, and its division is the sigmoid's own. */
    vec even = 665280.0 + r2 * (75600.0 + r2 * (840.0 + r2)), odd = r * (332640.0 + r2 * (10080.0 + r2 * 42.0));
    return (even - odd) / (even - odd + power * (even + odd));
}

/* The part of `add_product` that fits in the registers. `height` and `width` are constants wherever it is inlined. */
INLINE void product_tile(int height, int width, int rows, int inner, const double *a, const double *b, int b_stride,
                         double *c, int c_stride) {
    vec sums[12];
    UNROLL EACH(j, width) UNROLL EACH(i, height) sums[j * height + i] = VEC(c + j * c_stride + i * LANES);
    EACH(k, inner)
        UNROLL EACH(i, height) UNROLL EACH(j, width)
            sums[j * height + i] += VEC(a + k * rows + i * LANES) * b[j * b_stride + k];
    UNROLL EACH(j, width) UNROLL EACH(i, height) VEC(c + j * c_stride + i * LANES) = sums[j * height + i];
}

INLINE void product_strip(int width, int rows, int inner, const double *a, const double *b, int b_stride, double *c,
                          int c_stride) {
    int row = 0;
#define TILES(height) \
    for (; row + (height) * LANES <= rows; row += (height) * LANES) \
        product_tile(height, width, rows, inner, a + row, b, b_stride, c + row, c_stride)
    TILES(12 / width);
    TILES(3);
    TILES(2);
    TILES(1);
}

/* c += a b, where a has `rows` (padded) and `inner` columns. */
static void add_product(int rows, int inner, int columns, const double *a, const double *b, int b_stride, double *c,
                        int c_stride) {
    for (; columns >= 3; columns -= 3, b += 3 * b_stride, c += 3 * c_stride)
        product_strip(3, rows, inner, a, b, b_stride, c, c_stride);
    if (columns == 2) product_strip(2, rows, inner, a, b, b_stride, c, c_stride);
    if (columns == 1) product_strip(1, rows, inner, a, b, b_stride, c, c_stride);
}

INLINE void dots_tile(int height, int width, int length, const double *a, const double *b, double *c, int c_stride) {
    vec sums[12] = {0};
    EACH_VEC(k, length)
        UNROLL EACH(i, height) UNROLL EACH(j, width)
            sums[j * height + i] += VEC(a + i * length + k) * VEC(b + j * length + k);
    UNROLL EACH(j, width) UNROLL EACH(i, height) c[j * c_stride + i] += total(sums[j * height + i]);
}

INLINE void dots_strip(int width, int rows, int length, const double *a, const double *b, double *c, int c_stride) {
    int row = 0;
    for (; row + 4 <= rows; row += 4) dots_tile(4, width, length, a + row * length, b, c + row, c_stride);
    for (; row < rows; row++) dots_tile(1, width, length, a + row * length, b, c + row, c_stride);
}

/* c += a' b, where the columns of a and b have the same `length` (padded). */
static void add_dots(int rows, int columns, int length, const double *a, const double *b, double *c, int c_stride) {
    for (; columns >= 3; columns -= 3, b += 3 * length, c += 3 * c_stride)
        dots_strip(3, rows, length, a, b, c, c_stride);
    for (; columns; columns--, b += length, c += c_stride) dots_strip(1, rows, length, a, b, c, c_stride);
}

static void symmetrise(double *a, int size, int stride) {
    EACH(j, size) EACH(i, j) a[j * stride + i] = a[i * stride + j] = (a[j * stride + i] + a[i * stride + j]) / 2;
}

/* A matrix product for operands that lie in the cache. BLAS would first copy both. */

#include <math.h>
#include <stdint.h>
#include <string.h>

typedef int64_t Int;
typedef double Vector __attribute__((vector_size(32), aligned(8), may_alias));
#define INLINE static inline __attribute__((always_inline))
#define AT(address) (*(Vector *)(address))
#define PADDED(count) (((count) + 3) / 4 * 4)
#define LEAST(a, b) ((a) < (b) ? (a) : (b))

/* Four rows and `width` vectors of the product. Their sums stay in registers. */
INLINE void tile(int width, Int depth, const double *a[4], Int across, const double *b, Int stride,
                 double *c, int add)
{
    Vector sums[4][3] = {0};
    for (Int k = 0; k < depth; k++)
        for (int i = 0; i < 4; i++)
            for (int j = 0; j < width; j++)
                sums[i][j] += a[i][k * across] * AT(b + k * stride + 4 * j);
    for (int i = 0; i < 4; i++)
        for (int j = 0; j < width; j++) {
            double *out = c + i * stride + 4 * j;
            if (add)
                sums[i][j] += AT(out);
            AT(out) = sums[i][j];
        }
}

/* C = A B, or C += A B. A's entry (i, k) is a[i * down + k * across]. The rows of B and C have
   `stride` numbers, and C has padded rows. No padding enters a true entry. */
static void product(Int rows, Int depth, Int stride, const double *a, Int down, Int across,
                    const double *b, double *c, int add)
{
    for (Int j = 0; j < stride;) {
        Int width = stride - j == 16 ? 2 : LEAST((stride - j) / 4, 3);
        for (Int i = 0; i < rows; i += 4) {
            const double *four[4];
            for (int k = 0; k < 4; k++)
                four[k] = a + LEAST(i + k, rows - 1) * down;
            double *out = c + i * stride + j;
            if (width == 3)
                tile(3, depth, four, across, b + j, stride, out, add);
            else if (width == 2)
                tile(2, depth, four, across, b + j, stride, out, add);
            else
                tile(1, depth, four, across, b + j, stride, out, add);
        }
        j += 4 * width;
    }
}

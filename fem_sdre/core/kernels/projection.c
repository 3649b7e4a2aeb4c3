/* W^T A V for a sparse A. A V is made a few rows at a time, and never leaves the cache. */

#define BAND 64

typedef struct {
    const int32_t *starts, *columns;
    const double *values;
} Rows;

INLINE void gather(int width, Rows a, Int row, const double *v, Int stride, double *out, int add)
{
    Vector sums[8] = {0};
    for (Int entry = a.starts[row]; entry < a.starts[row + 1]; entry++)
        for (int j = 0; j < width; j++)
            sums[j] += a.values[entry] * AT(v + a.columns[entry] * stride + 4 * j);
    for (int j = 0; j < width; j++) {
        if (add)
            sums[j] += AT(out + 4 * j);
        AT(out + 4 * j) = sums[j];
    }
}

INLINE void row_times(Rows a, Int row, const double *v, Int stride, double *out, int add)
{
    Int j = 0;
    for (; j + 32 <= stride; j += 32)
        gather(8, a, row, v + j, stride, out + j, add);
    if (stride & 16)
        gather(4, a, row, v + j, stride, out + j, add), j += 16;
    if (stride & 8)
        gather(2, a, row, v + j, stride, out + j, add), j += 8;
    if (stride & 4)
        gather(1, a, row, v + j, stride, out + j, add);
}

/* Adds it to `out`. V has contiguous rows of `stride` numbers: this rank's, and then those for
   the columns of `far`. W has `count` columns, and the entry (r, i) at r * down + i * across. */
void project(Int rows, Int count, Int stride, Int down, Int across, const Rows *near,
             const Rows *far, const double *w, const double *v, double *band, double *out)
{
    for (Int start = 0; start < rows; start += BAND) {
        const Int some = LEAST(BAND, rows - start);
        for (Int r = start; r < start + some; r++) {
            row_times(*near, r, v, stride, band + (r - start) * stride, 0);
            if (far->starts[r] < far->starts[r + 1])
                row_times(*far, r, v + rows * stride, stride, band + (r - start) * stride, 1);
        }
        product(count, some, stride, w + start * down, across, down, band, out, 1);
    }
}

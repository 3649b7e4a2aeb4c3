/* W^T A V for a sparse A. A V is made a few rows at a time, and never leaves the cache. */

#define BAND 64
#define GROUP 16

typedef struct {
    const int32_t *starts, *columns;
    const double *values;
} Rows;

/* Holds some of V's rows, in groups. A group's place is its number modulo `groups`, a power of
   two, and `held` has the number that is at each place. `source` is V, whose columns start
   `apart` numbers from each other. */
typedef struct {
    Int rows, count, apart, groups;
    const double *source;
    Int *held;
} Window;

static void fetch(const Window *window, Int group, double *to, Int stride)
{
    const Int some = LEAST(GROUP, window->rows - group * GROUP);
    for (Int j = 0; j < window->count; j++) {
        const double *from = window->source + j * window->apart + group * GROUP;
        __builtin_prefetch(from + 2 * GROUP), __builtin_prefetch(from + 2 * GROUP + 8);
        for (Int r = 0; r < some; r++)
            to[r * stride + j] = from[r];
    }
}

INLINE const double *row_of(const Window *window, double *v, Int stride, uint32_t row)
{
    if (!window)
        return v + row * stride;
    const Int group = row / GROUP, place = group & (window->groups - 1);
    if (window->held[place] != group)
        fetch(window, window->held[place] = group, v + place * GROUP * stride, stride);
    return v + (place * GROUP + row % GROUP) * stride;
}

INLINE void gather(int width, Rows a, Int row, const Window *window, double *v, Int stride,
                   Int first, double *out, int add)
{
    Vector sums[8] = {0};
    for (Int entry = a.starts[row]; entry < a.starts[row + 1]; entry++) {
        const double *from = row_of(window, v, stride, a.columns[entry]) + first;
        for (int j = 0; j < width; j++)
            sums[j] += a.values[entry] * AT(from + 4 * j);
    }
    for (int j = 0; j < width; j++) {
        if (add)
            sums[j] += AT(out + first + 4 * j);
        AT(out + first + 4 * j) = sums[j];
    }
}

INLINE void row_times(Rows a, Int row, const Window *window, double *v, Int stride, double *out,
                      int add)
{
    Int j = 0;
    for (; j + 32 <= stride; j += 32)
        gather(8, a, row, window, v, stride, j, out, add);
    if (stride & 16)
        gather(4, a, row, window, v, stride, j, out, add), j += 16;
    if (stride & 8)
        gather(2, a, row, window, v, stride, j, out, add), j += 8;
    if (stride & 4)
        gather(1, a, row, window, v, stride, j, out, add);
}

/* Adds it to `out`. `v` has contiguous rows of `stride` numbers: all of this rank's, or those in
   a `window`. `ghosts` has those for the columns of `far`. W has `count` columns, and the entry
   (r, i) at r * down + i * across. */
void project(Int rows, Int count, Int stride, Int down, Int across, const Rows *near,
             const Rows *far, const double *w, const Window *window, double *v, double *ghosts,
             double *band, double *out)
{
    for (Int start = 0; start < rows; start += BAND) {
        const Int some = LEAST(BAND, rows - start);
        for (Int r = start; r < start + some; r++) {
            double *image = band + (r - start) * stride;
            if (window)
                row_times(*near, r, window, v, stride, image, 0);
            else
                row_times(*near, r, 0, v, stride, image, 0);
            if (far->starts[r] < far->starts[r + 1])
                row_times(*far, r, 0, ghosts, stride, image, 1);
        }
        product(count, some, stride, w + start * down, across, down, band, out, 1);
    }
}

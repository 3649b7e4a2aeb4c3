/* The steps of riccati/dense/newton_kleinman.py, on its workspace. */

enum { STATES, INPUTS, HAS_PAIRS, GAIN_SIZE, GAIN_CHANGE, STEP_SIZE, SIZE, HEADER = 8 };
enum { A, Q, X, STEP, V, W, OWN, ROW, PAIR, CERTIFICATE, PARTNERS, LEFT, RIGHT, SQUARES };
enum { BT, GAIN, MOVE };

#define OPEN(work) const Int n = work[STATES], m = work[INPUTS], N = PADDED(n)
#define SQUARE(which) (work + HEADER + (which) * N * N)
#define WIDE(which) (SQUARE(SQUARES) + (which) * PADDED(m) * N)
#define EACH(i, j) for (Int i = 0; i < n; i++) for (Int j = 0; j < n; j++)

static double length(Int rows, Int n, const double *a)
{
    Vector sums = {0};
    double rest = 0;
    for (Int i = 0; i < rows; i++, a += PADDED(n)) {
        Int j = 0;
        for (; j + 4 <= n; j += 4)
            sums += AT(a + j) * AT(a + j);
        for (; j < n; j++)
            rest += a[j] * a[j];
    }
    return sqrt(sums[0] + sums[1] + sums[2] + sums[3] + rest);
}

/* Leaves it in STEP. */
void newton_residual(double *work)
{
    OPEN(work);
    double *half = SQUARE(LEFT), *used = SQUARE(RIGHT), *out = SQUARE(STEP), *q = SQUARE(Q);
    product(m, n, N, WIDE(BT), N, 1, SQUARE(X), WIDE(GAIN), 0);
    product(n, m, N, WIDE(GAIN), 1, N, WIDE(GAIN), used, 0);
    product(n, n, N, SQUARE(X), N, 1, SQUARE(A), half, 0);
    EACH(i, j) out[i * N + j] = half[i * N + j] + half[j * N + i] - used[i * N + j] + q[i * N + j];
}

/* As EigenLyapunov.solve, in STEP. */
static void lyapunov(double *work)
{
    const Int n = work[STATES], N = PADDED(n);
    double *s = SQUARE(RIGHT), *y = SQUARE(STEP), *spare = SQUARE(LEFT), *own = SQUARE(OWN);
    product(n, n, N, SQUARE(V), 1, N, SQUARE(STEP), spare, 0);
    product(n, n, N, spare, N, 1, SQUARE(V), s, 0);
    for (Int k = 0; k < n * N; k++)
        y[k] = own[k] * s[k];
    if (work[HAS_PAIRS]) {
        const double *row = SQUARE(ROW), *pair = SQUARE(PAIR);
        Int partner[n];
        for (Int i = 0; i < n; i++)
            partner[i] = SQUARE(PARTNERS)[i];
        for (Int i = 0; i < n; i++)
            for (Int j = 0; j < n && partner[i] != i; j++) { /* a real mode adds nothing */
                const double *swapped = s + partner[i] * N, cross = row[i * N + j] * swapped[j];
                y[i * N + j] += cross + pair[i * N + j] * swapped[partner[j]];
                y[j * N + i] += cross;
            }
    }
    product(n, n, N, SQUARE(W), 1, N, y, spare, 0);
    product(n, n, N, spare, N, 1, SQUARE(W), y, 0);
}

/* Adds STEP to X, and measures both. */
void newton_update(double *work)
{
    OPEN(work);
    double *x = SQUARE(X), *step = SQUARE(STEP), *sum = SQUARE(LEFT);
    for (Int k = 0; k < n * N; k++)
        sum[k] = x[k] + step[k];
    EACH(i, j) x[i * N + j] = 0.5 * (sum[i * N + j] + sum[j * N + i]);
    product(m, n, N, WIDE(BT), N, 1, x, WIDE(GAIN), 0);
    product(m, n, N, WIDE(BT), N, 1, step, WIDE(MOVE), 0);
    work[GAIN_SIZE] = length(m, n, WIDE(GAIN));
    work[GAIN_CHANGE] = length(m, n, WIDE(MOVE));
    work[STEP_SIZE] = length(n, n, step);
    work[SIZE] = length(n, n, x);
}

void newton_step(double *work)
{
    newton_residual(work);
    lyapunov(work);
    newton_update(work);
}

/* After an update: whether elimination finds P (A - B B^T X) plus its transpose positive. */
int newton_is_certified(double *work)
{
    OPEN(work);
    double *loop = SQUARE(LEFT), *half = SQUARE(RIGHT), *s = loop, *a = SQUARE(A);
    product(n, m, N, WIDE(BT), 1, N, WIDE(GAIN), loop, 0);
    for (Int k = 0; k < n * N; k++)
        loop[k] = a[k] - loop[k];
    product(n, n, N, SQUARE(CERTIFICATE), N, 1, loop, half, 0);
    EACH(i, j) s[i * N + j] = half[i * N + j] + half[j * N + i];
    for (Int k = 0; k < n; k++) {
        const double *row = s + k * N, inverse = 1 / row[k];
        if (!(row[k] > 0 && row[k] < INFINITY))
            return 0;
        for (Int i = k + 1; i < n; i++) {
            const double factor = row[i] * inverse;
            for (Int j = i / 4 * 4; j < N; j += 4)
                AT(s + i * N + j) -= factor * AT(row + j);
        }
    }
    return 1;
}

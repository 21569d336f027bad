/* ---- Linear algebra: ddmpc.controllers.step.primitives, and qp.LeastDistance ---- */

static inline real power_of_two_above(real x)
{
    int exponent = 0;
    if (isfinite(x)) frexp((double)x, &exponent);
    return (real)ldexp(1, smaller_int(exponent, 100));
}

/* Replace right, of n rows, by matrix^-1 right. A positive definite matrix needs no pivots. */
static inline void solve_positive(int n, int columns, double *matrix, double *right)
{
    EACH(pivot, n) {
        const double inverse = 1 / matrix[pivot * n + pivot];
        for (int k = pivot; k < n; k++) matrix[pivot * n + k] *= inverse;
        EACH(k, columns) right[pivot * columns + k] *= inverse;
        EACH(row, n) if (row != pivot) {
            const double factor = matrix[row * n + pivot];
            for (int k = pivot; k < n; k++) matrix[row * n + k] -= factor * matrix[pivot * n + k];
            EACH(k, columns) right[row * columns + k] -= factor * right[pivot * columns + k];
        }
    }
}

static inline void add_scaled(real *restrict to, real factor, const real *restrict from, int count)
{
    EACH(i, count) to[i] += factor * from[i];
}

/* to += rows' diag(weights) rows, for rows of length n */
static inline void add_gram(real *to, int count, int n, const real *rows, const real *weights)
{
    EACH(row, count) if (weights[row] != 0)
        EACH(i, n) add_scaled(to + i * n, weights[row] * rows[row * n + i], rows + row * n, n);
}

static inline void add_table_gram(real *to, const Table *rows, const real *weights)
{
    EACH(row, rows->rows) if (weights[row] != 0) EACH_STRETCH(a, rows, row) EACH(k, a->length) {
        real *line = to + (a->column + k) * rows->columns;
        const real factor = weights[row] * rows->values[a->start + k];
        EACH_STRETCH(b, rows, row)
            add_scaled(line + b->column, factor, rows->values + b->start, b->length);
    }
}

/* Each row of `to` is a vector of this length, times its block of rows. */
static inline void block_products(real *to, int length, const real *vectors, const Table *blocks)
{
    EACH(k, blocks->rows / length) {
        const Table block = {length, blocks->columns, blocks->first + k * length, blocks->stretches,
                             blocks->values};
        times_table(to + k * blocks->columns, &block, vectors + k * length);
    }
}

enum { ROW_IDLE, ROW_HOLDS, ROW_GIVES_WAY }; /* the same numbers as qp.FAILED, SOLVED and RELAXED */

/* Replace the residual by the Newton step on the multipliers of the rows that are not idle. Where
 * those rows depend on each other it is huge, and so ends at the next change of state. */
static inline void newton_step(int M, const double *gram, const int *state, const double *price,
                               double *system, double *residual)
{
    EACH(a, M) if (state[a]) {
        EACH(b, M) system[a * M + b] = gram[a * M + b];
        system[a * M + a] += 1e-13 + (state[a] == ROW_GIVES_WAY) / price[a];
    }
    EACH(a, M) if (state[a]) EACH(b, M) if (state[b] && b != a) {
        const double factor = system[b * M + a] / system[a * M + a];
        for (int k = a; k < M; k++) system[b * M + k] -= factor * system[a * M + k];
        residual[b] -= factor * residual[a];
    }
    EACH(a, M) residual[a] = state[a] ? residual[a] / system[a * M + a] : 0;
}

/* The shortest x, of length n, with M rows * x <= room, by a dual active set on their Gram matrix.
 * The multipliers of conflicting limits cancel to more digits than float32 has, and a program has
 * DAQP in one precision only, so this is not left to it. A hard row has an infinite weight. Returns
 * the highest state of a row, or ROW_IDLE if the hard rows clash. */
static inline int least_distance(int M, int n, const double *rows, const double *gram,
                                 const double *weights, const real *room, real unit_price,
                                 double *spare, int *state, real *x, real *multipliers)
{
    double *const dual = spare, *const step = spare + M, *const price = spare + 2 * M;
    int full_steps = 1, outcome = ROW_IDLE;
    EACH(a, M) state[a] = ROW_IDLE, dual[a] = 0, price[a] = (double)unit_price * weights[a];
    EACH(iteration, 20 * M) {
        double worst = 1e-9, share = 1, missed = 0;
        int changes = -1, highest = ROW_HOLDS;
        EACH(a, M) {
            step[a] = (state[a] == ROW_GIVES_WAY) * (1 - dual[a] / price[a]) - (double)room[a];
            EACH(b, M) if (state[b]) step[a] -= gram[a * M + b] * dual[b];
            if (full_steps && !state[a] && step[a] > worst) worst = step[changes = a];
            if (state[a] == ROW_HOLDS) missed = larger_double(missed, absolute_double(step[a]));
            highest = larger_int(highest, state[a]);
        }
        if (changes < 0 && full_steps > 1) {
            outcome = missed < 1e-3 ? highest : ROW_IDLE;
            break;
        }
        if (changes >= 0) state[changes] = ROW_HOLDS, full_steps = 0;
        newton_step(M, gram, state, price, spare + 3 * M, step);
        changes = -1;
        EACH(a, M) if (step[a] < 0 || (step[a] > 0 && state[a] == ROW_HOLDS)) {
            const double end = step[a] < 0 && state[a] == ROW_HOLDS ? 0 : price[a];
            const double part = (end - dual[a]) / step[a];
            if (part < share) share = part, changes = a;
        }
        EACH(a, M) dual[a] += share * step[a];
        full_steps = changes < 0 ? full_steps + 1 : 0;
        if (changes >= 0) state[changes] += step[changes] > 0 ? 1 : -1;
        EACH(a, M) if (!state[a]) dual[a] = 0;
    }
    EACH(i, n) {
        double sum = 0;
        EACH(a, M) sum -= dual[a] * rows[a * n + i];
        x[i] = outcome ? (real)sum : 0;
    }
    EACH(a, M) multipliers[a] = outcome ? (real)dual[a] : 0;
    return outcome;
}

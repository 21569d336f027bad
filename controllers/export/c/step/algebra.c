/* ---- Vectors and matrices ---- */

static real smaller(real a, real b) { return b < a ? b : a; }
static real larger(real a, real b) { return b > a ? b : a; }
static real clip(real value, real low, real high) { return smaller(larger(value, low), high); }
static long at_most(long value, long limit) { return value < limit ? value : limit; }
static void copy(real *to, const real *from, int count) { EACH(i, count) to[i] = from[i]; }
static void fill(real *to, real value, int count) { EACH(i, count) to[i] = value; }

static int all_finite(const real *values, long count)
{
    if (count > 0 && !values) return 0;
    for (long i = 0; i < count; i++)
        if (!isfinite(values[i])) return 0;
    return 1;
}

static real dot(const real *a, const real *b, int count)
{
    real sum = 0;
    EACH(i, count) sum += a[i] * b[i];
    return sum;
}

static void add_scaled(real *restrict to, real factor, const real *restrict from, int count)
{
    EACH(i, count) to[i] += factor * from[i];
}

/* Visits each stretch s of a matrix, whose entries start at v. */
#define EACH_STRETCH(matrix)                        \
    const Stretch *s = (matrix)->stretches;         \
    const real *v = (matrix)->values;               \
    for (long left = (matrix)->count; left > 0; left--, v += s->length, s++)

/* to += matrix x */
static void add_product(real *to, const Matrix *matrix, const real *x)
{
    EACH_STRETCH(matrix) to[s->row] += dot(v, x + s->column, s->length);
}

/* to = matrix x */
static void multiply(real *to, int rows, const Matrix *matrix, const real *x)
{
    fill(to, 0, rows);
    add_product(to, matrix, x);
}

/* to += matrix' x */
static void add_transposed_product(real *to, const Matrix *matrix, const real *x)
{
    EACH_STRETCH(matrix) if (x[s->row] != 0) add_scaled(to + s->column, x[s->row], v, s->length);
}

/* Write a matrix of N_X columns out in full. */
static void expand(real *to, int rows, const Matrix *matrix)
{
    fill(to, 0, rows * N_X);
    EACH_STRETCH(matrix) copy(to + s->row * N_X + s->column, v, s->length);
}

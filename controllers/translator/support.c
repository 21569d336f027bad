/* ---- What translated functions call. `real` is defined before this. ---- */

#include <math.h>
#include <stdbool.h>
#include <stdint.h>

#define EACH(i, count) for (int i = 0; i < (count); i++)

/* smaller and larger are Python's min and max; minimum and maximum are numpy's, which keep NaN. */
#define FOR_NUMBERS(type, suffix)                                                            \
    static inline type smaller##suffix(type a, type b) { return b < a ? b : a; }             \
    static inline type larger##suffix(type a, type b) { return b > a ? b : a; }              \
    static inline type minimum##suffix(type a, type b) { return b < a || b != b ? b : a; }   \
    static inline type maximum##suffix(type a, type b) { return b > a || b != b ? b : a; }   \
    static inline type absolute##suffix(type a) { return a < 0 ? -a : a; }                   \
    static inline type squared##suffix(type a) { return a * a; }

FOR_NUMBERS(real, )
FOR_NUMBERS(double, _double)
FOR_NUMBERS(int, _int)

static inline double square_root_double(double a) { return sqrt(a); }
static inline double exponential_double(double a) { return exp(a); }

static inline real square_root(real a)
{
    return sizeof a == sizeof(float) ? (real)sqrtf((float)a) : (real)sqrt((double)a);
}

static inline real exponential(real a)
{
    return sizeof a == sizeof(float) ? (real)expf((float)a) : (real)exp((double)a);
}

/* A constant matrix, stored as the stretches of its rows that are not zero. */
typedef struct {
    int32_t start; /* in the values */
    uint16_t column, length;
} Stretch;

typedef struct {
    int rows, columns;
    const int32_t *first; /* the first stretch of each row, and then their count */
    const Stretch *stretches;
    const real *values;
} Table;

#define EACH_STRETCH(s, table, row)                                 \
    for (const Stretch *s = (table)->stretches + (table)->first[row]; \
         s < (table)->stretches + (table)->first[(row) + 1]; s++)

static inline real table_entry(const Table *table, int row, int column)
{
    EACH_STRETCH(s, table, row)
        if (s->column <= column && column < s->column + s->length)
            return table->values[s->start + column - s->column];
    return 0;
}

/* to = table x */
static inline void table_times(real *restrict to, const Table *table, const real *restrict x)
{
    EACH(row, table->rows) {
        real sum = 0;
        EACH_STRETCH(s, table, row) {
            const real *values = table->values + s->start, *part = x + s->column;
            EACH(k, s->length) sum += values[k] * part[k];
        }
        to[row] = sum;
    }
}

/* to = x table */
static inline void times_table(real *restrict to, const Table *table, const real *restrict x)
{
    EACH(column, table->columns) to[column] = 0;
    EACH(row, table->rows) if (x[row] != 0) EACH_STRETCH(s, table, row) {
        const real *values = table->values + s->start;
        real *part = to + s->column;
        EACH(k, s->length) part[k] += x[row] * values[k];
    }
}

/* ---- DAQP: ddmpc.controllers.qp.Workspace ---- */

enum { N_HARD = N_X + N_INPUT_ROWS, N_QP = N_HARD + N_OUTPUT_ROWS };
/* While margins are linearised, their Hessian is summed in the memory of the rows. */
enum { N_ROWS = N_OUTPUT_ROWS && N_QP < 2 * N_X ? N_X : N_QP - N_X };
enum { FACTORED = 2 }; /* DAQP's code for a QP whose Hessian comes as its Cholesky factor */

/* Bounds on the rounding in the first inputs, in the log's standard deviations. They assume the
 * worst at every term, and are about thirty times the true error. */
#define IMPRECISE ((real)0.03) /* from here on, the report says so */
#define UNRESOLVED ((real)0.3) /* and from here on it is no solution */

typedef struct {
    DAQPProblem problem;
    DAQPWorkspace work;
    real factor[N_X * (N_X + 1) / 2], rows[SOME(N_ROWS * N_X)];
    real gradient[N_X], lower[N_QP], upper[N_QP], duals[N_QP], weights[N_QP];
    int sense[N_QP];
    real price;       /* the one in DAQP's weights */
    int pending;      /* what DAQP has yet to take in */
    int stamp, loads; /* that of the matrices, or 0 if DAQP is not to be trusted; and the last one */
    /* Of the current step: */
    long allowed, iterations;
    int passes;
    bool imprecise;
} Workspace;

static inline bool all_finite(const real *values, long count)
{
    if (count > 0 && !values) return false;
    for (long i = 0; i < count; i++)
        if (!isfinite(values[i])) return false;
    return true;
}

/* Row i of a packed upper triangle, to be indexed from column i on. */
static inline real *triangle_row(real *packed, int i) { return packed + i * (2 * N_X - i - 1) / 2; }

static bool qp_expired(const Workspace *qp) { return qp->iterations >= qp->allowed; }

static bool qp_resume(Workspace *qp, int stamp)
{
    if (stamp && stamp == qp->stamp) return true;
    reset_daqp_workspace(&qp->work);
    EACH(k, N_X) qp->work.x[k] = 0;
    qp->problem.sense = qp->sense;
    qp->price = 0;
    return false;
}

/* Take in the rows, and the Hessian that stands in place of its factor. Left to DAQP, the long
 * blocks of a tail would pass for ill conditioning in float32, and be met with thousands of
 * proximal iterations. */
static int qp_load(Workspace *qp)
{
    EACH(i, N_X) {
        real *row = triangle_row(qp->factor, i);
        const real inverse = 1 / square_root(row[i]);
        for (int j = i; j < N_X; j++) row[j] *= inverse;
        for (int j = i + 1; j < N_X; j++)
            add_scaled(triangle_row(qp->factor, j) + j, -row[j], row + j, N_X - j);
    }
    qp->pending = DAQP_UPDATE_Rinv | DAQP_UPDATE_M | DAQP_UPDATE_sense;
    return qp->stamp = qp->loads = qp->loads % (1 << 30) + 1;
}

/* Exceeding a soft row by s costs price * weight * (s + s * s / 2). */
static void set_price(Workspace *qp, real price)
{
    if (price == qp->price) return;
    real *inverses = qp->duals; /* free until the next solve */
    EACH(k, N_QP) {
        qp->weights[k] = k < N_HARD ? price : price * SLACK_WEIGHTS[k - N_HARD];
        inverses[k] = 1 / qp->weights[k];
    }
    daqp_set_soft_weights(&qp->work, NULL, inverses, NULL, qp->weights);
    qp->price = price;
}

/* DAQP forms x as a sum of rows times multipliers, and calls it a solution however much of that
 * cancels. This bounds the rounding in the first inputs. */
static real rounding_of(const Workspace *qp)
{
    real sum = 0, most = 0;
    EACH(k, N_QP) if (qp->duals[k] != 0) sum += absolute(qp->duals[k]) / qp->work.scaling[k];
    EACH(i, DDMPC_INPUTS) most = maximum(most, sum * EPSILON / qp->work.scaling[i]);
    return most;
}

static bool qp_solve(Workspace *qp, const real *gradient, const real *lower, const real *upper,
                     const real *room, real price, real *x, real *multipliers)
{
    const int stamp = qp->stamp;
    qp->stamp = 0; /* until it has succeeded */
    EACH(k, N_X) x[k] = 0, qp->gradient[k] = gradient[k];
    EACH(k, N_HARD) qp->lower[k] = lower[k], qp->upper[k] = upper[k];
    EACH(k, N_OUTPUT_ROWS) multipliers[k] = 0, qp->upper[N_HARD + k] = room[k];
    if (qp_expired(qp) || !all_finite(gradient, N_X)) return false;
    EACH(k, N_QP) if (!(qp->lower[k] <= qp->upper[k])) return false;
    set_price(qp, price);
    const int changes = qp->pending | DAQP_UPDATE_v | DAQP_UPDATE_d;
    if (daqp_update_ldp(changes, &qp->work, &qp->problem) < 0) return false;
    qp->pending = 0;
    qp->problem.sense = qp->work.sense; /* new matrices keep the active set */

    DAQPResult result = {.x = x, .lam = qp->duals};
    const long left = qp->allowed - qp->iterations;
    qp->work.settings->iter_limit = left < QP_ITERATIONS ? (int)left : QP_ITERATIONS;
    daqp_solve(&result, &qp->work);
    qp->passes++;
    qp->iterations += result.iter;
    if (result.exitflag < 1 || !all_finite(x, N_X)) return false;
    const real rounding = rounding_of(qp);
    if (!(rounding <= UNRESOLVED)) return false;
    qp->imprecise = rounding > IMPRECISE;
    EACH(k, N_OUTPUT_ROWS) multipliers[k] = qp->duals[N_HARD + k];
    qp->stamp = stamp;
    return true;
}

/* Hand DAQP the QP that was loaded. Returns whether there was memory. */
static bool qp_set_up(Workspace *qp)
{
    /* DAQP does not check its own allocations, so see first that there is room for its three
     * matrices, its vectors, and the allocator's overhead. */
    const size_t active = N_QP + 2, matrices = active * active / 2 + N_X * (active - N_X / 2);
    const size_t tree = N_BINARY ? (N_BINARY + 2) * (active + 16) + 3 * N_X : 0;
    void *volatile room = malloc((matrices + tree + 20 * active) * sizeof(real) + 1024);
    if (!room) return false;
    free(room);

    EACH(k, N_QP) qp->lower[k] = -INF, qp->upper[k] = INF;
    /* DAQP makes room for n active rows and the soft ones, but rounding can let in more. So all
     * rows pass for soft until it has allocated. */
    for (int k = N_X; k < N_QP; k++) qp->sense[k] = DAQP_SOFT;
    EACH(k, N_BINARY) qp->sense[BINARY_MOVES[k]] = DAQP_BINARY;
    allocate_daqp_settings(&qp->work);
    qp->work.settings->presolve = 0; /* which would allocate at every step */
    if (N_BINARY) qp->work.settings->cycle_tol = 1 << 30; /* its repair is not safe in a tree */
    qp->problem = (DAQPProblem){.n = N_X, .m = N_QP, .ms = N_X, .H = qp->factor, .f = qp->gradient,
                                .A = qp->rows, .bupper = qp->upper, .blower = qp->lower,
                                .sense = qp->sense, .problem_type = FACTORED};
    if (setup_daqp(&qp->problem, &qp->work, NULL) < 0 || !daqp_allocate_soft_weights(&qp->work))
        return false;
    EACH(k, N_INPUT_ROWS) qp->sense[N_X + k] = 0;
    qp->work.settings->primal_tol = PRIMAL_TOLERANCE;
    qp->stamp = 0;
    return true;
}

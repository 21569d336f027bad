/* ---- DAQP: solvers.qp ---- */

/* Row i of a packed upper triangle, to be indexed from column i on. */
static real *triangle_row(real *packed, int i) { return packed + i * (2 * N_X - i - 1) / 2; }

/* The Cholesky factor of the Hessian. Left to DAQP, the long blocks of a tail would pass for ill
 * conditioning in float32, and be met with thousands of proximal iterations. */
static void factorise(real *factor, const Linearisation *linear)
{
    EACH(i, N_X) copy(triangle_row(factor, i) + i, linear->curvature[i] + i, N_X - i);
    EACH_STRETCH(&HESSIAN) add_scaled(triangle_row(factor, s->row) + s->column, 1, v, s->length);
    EACH(i, N_X) {
        real *row = triangle_row(factor, i);
        const real inverse = 1 / MATH(sqrt)(row[i]);
        for (int j = i; j < N_X; j++) row[j] *= inverse;
        for (int j = i + 1; j < N_X; j++)
            add_scaled(triangle_row(factor, j) + j, -row[j], row + j, N_X - j);
    }
}

static void load_matrices(ddmpc *c)
{
    const Linearisation *linear = &c->run.linear;
    real *rows = c->rows + N_RULES * N_X;
    factorise(c->factor, linear);
    expand(c->rows, N_RULES, &RULES);
    expand(rows, N_ROWS, &ROWS);
    EACH(row, N_ROWS) {
        const real *direction = linear->directions[cone_of(row)];
        add_scaled(rows + row * N_X, linear->sensitivity[row], direction, N_X);
    }
    c->qp.pending = DAQP_UPDATE_Rinv | DAQP_UPDATE_M | DAQP_UPDATE_sense;
}

/* Forget the active set and all else that earlier solves left behind. */
static void restart(QP *qp)
{
    reset_daqp_workspace(&qp->work);
    fill(qp->work.x, 0, N_X);
    qp->problem.sense = qp->sense;
    qp->pending = DAQP_UPDATE_sense;
    qp->price = 0;
}

/* Exceeding a soft row by s costs price * weight * (s + s * s / 2). */
static void set_price(QP *qp, real price)
{
    if (price == qp->price) return;
    real *inverses = qp->duals; /* free until the next solve */
    EACH(k, N_QP) {
        qp->weights[k] = k < N_HARD ? price : price * WEIGHTS[k - N_HARD];
        inverses[k] = 1 / qp->weights[k];
    }
    daqp_set_soft_weights(&qp->work, NULL, inverses, NULL, qp->weights);
    qp->price = price;
}

/* DAQP forms x as a sum of rows times multipliers, and calls it a solution however much of that
 * cancels. This bounds the rounding in the first inputs. */
static int is_resolved(const QP *qp)
{
    real sum = 0;
    EACH(k, N_QP) if (qp->duals[k] != 0) sum += MATH(fabs)(qp->duals[k]) / qp->work.scaling[k];
    EACH(i, N_U) if (sum * EPSILON > RESOLUTION * qp->work.scaling[i]) return 0;
    return 1;
}

/* Returns DAQP's exit flag if x is a solution, and otherwise 0. */
static int solve_qp(ddmpc *c, real *x)
{
    QP *qp = &c->qp;
    ddmpc_report *report = &c->run.report;
    const long left = c->settings.iterations - report->iterations;
    if (left < 1 || !all_finite(qp->gradient, N_X)) return 0;
    EACH(k, N_QP) if (!(qp->lower[k] <= qp->upper[k])) return 0;
    const int changes = qp->pending | DAQP_UPDATE_v | DAQP_UPDATE_d;
    if (daqp_update_ldp(changes, &qp->work, &qp->problem) < 0) return 0;
    qp->pending = 0;
    qp->problem.sense = qp->work.sense; /* new matrices keep the active set */

    DAQPResult result = {.x = x, .lam = qp->duals};
    qp->work.settings->iter_limit = (int)at_most(left, QP_ITERATIONS);
    daqp_solve(&result, &qp->work);
    report->passes++;
    report->iterations += result.iter;
    return result.exitflag > 0 && all_finite(x, N_X) && is_resolved(qp) ? result.exitflag : 0;
}

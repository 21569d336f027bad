/* ---- Memory ---- */

/* Hand DAQP the QP. Returns whether there was memory. */
static int set_up(ddmpc *c)
{
    QP *qp = &c->qp;
    /* DAQP does not check its own allocations, so see first that there is room for its three
     * matrices, its vectors, and the allocator's overhead. */
    const size_t active = N_QP + 2, matrices = active * active / 2 + N_X * (active - N_X / 2);
    const size_t tree = N_BINARY ? (N_BINARY + 2) * (active + 16) + 3 * N_X : 0;
    void *volatile room = malloc((matrices + tree + 20 * active) * sizeof(real) + 1024);
    if (!room) return 0;
    free(room);

    fill(qp->lower, -INF, N_QP);
    fill(qp->upper, INF, N_QP);
    /* DAQP makes room for n active rows and the soft ones, but rounding can let in more. So all
     * rows pass for soft until it has allocated. */
    for (int k = N_X; k < N_QP; k++) qp->sense[k] = DAQP_SOFT;
    EACH(k, N_BINARY) qp->sense[BINARY[k]] = DAQP_BINARY;
    allocate_daqp_settings(&qp->work);
    qp->work.settings->presolve = 0; /* which would allocate at every step */
    if (N_BINARY) qp->work.settings->cycle_tol = 1 << 30; /* its repair is not safe in a tree */
    qp->problem = (DAQPProblem){.n = N_X, .m = N_QP, .ms = N_X, .H = c->factor, .f = qp->gradient,
                                .A = c->rows, .bupper = qp->upper, .blower = qp->lower,
                                .sense = qp->sense, .problem_type = FACTORED};
    if (setup_daqp(&qp->problem, &qp->work, NULL) < 0 || !daqp_allocate_soft_weights(&qp->work))
        return 0;
    EACH(k, N_RULES) qp->sense[N_X + k] = 0;
    qp->work.settings->primal_tol = PRIMAL_TOLERANCE;
    return 1;
}

ddmpc *ddmpc_init(void)
{
    ddmpc *c = calloc(1, sizeof *c);
    if (!c) return NULL;
    Settings *settings = &c->settings;
    memcpy(settings->box, BOX, sizeof settings->box);
    memcpy(settings->rates, RATES, sizeof settings->rates);
    copy(settings->shared, SHARED, N_SHARED);
    take_levels(settings, &(Table){{Y_LOW, Y_HIGH}, N_BOUND_ROWS, N_Y}, BOUNDS);
    take_levels(settings, &(Table){{NULL, FACES}, N_FACE_ROWS, DDMPC_POLYTOPE_ROWS}, POLYTOPE);
    ddmpc_set_price(c, FIRST_PRICE, 1);
    ddmpc_set_u_reference(c, U_REFERENCE);
    ddmpc_set_max_iterations(c, DDMPC_MAX_ITERATIONS);
    ddmpc_reset(c, NULL, NULL, 0);

    load_matrices(c);
    if (set_up(c)) return c;
    ddmpc_free(c);
    return NULL;
}

void ddmpc_free(ddmpc *c)
{
    if (!c) return;
    free_daqp_workspace(&c->qp.work);
    free_daqp_ldp(&c->qp.work);
    free(c);
}

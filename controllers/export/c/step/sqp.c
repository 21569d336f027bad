/* ---- The cone program as a short sequence of QPs: solvers.fast ---- */

static real sensitivity(const Point *point, int row)
{
    return LIVE[row] ? GROWTH[row] / (point->margins[row] + TINY) : 0;
}

/* For each cone, the derivative of the weighed margins by half its squared norm. Returns how much
 * that stiffens the Hessian. */
static real find_loads(real *loads, const real *multipliers, const Point *point)
{
    fill(loads, 0, N_CONES);
    EACH(row, N_ROWS) loads[cone_of(row)] += multipliers[row] * sensitivity(point, row);
    return dot(loads, STIFFNESS, N_CONES);
}

static void linearise(Linearisation *linear, const real *multipliers, const Point *point)
{
    real loads[N_CONES], flattening[N_CONES] = {0};
    memset(linear, 0, sizeof *linear);
    linear->stiffening = find_loads(loads, multipliers, point);
    EACH(row, N_ROWS) {
        linear->sensitivity[row] = sensitivity(point, row);
        const real slope = linear->sensitivity[row] / (point->margins[row] + TINY);
        flattening[cone_of(row)] += multipliers[row] * slope * linear->sensitivity[row];
    }
    EACH_STRETCH(&CONES) { /* each row of a cone is one stretch */
        const int cone = s->row / SOME(CONE_SIZE), first = s->column;
        add_scaled(linear->directions[cone] + first, point->cones[s->row], v, s->length);
        if (loads[cone] > 0)
            EACH(k, s->length)
                add_scaled(linear->curvature[first + k] + first, loads[cone] * v[k], v, s->length);
    }
    EACH(cone, N_CONES) {
        const real *direction = linear->directions[cone];
        if (flattening[cone] != 0)
            EACH(k, N_X)
                add_scaled(linear->curvature[k], -flattening[cone] * direction[k], direction, N_X);
    }
}

/* Move what has changed since the linearisation into the QP's gradient and bounds. */
static void pose_pass(ddmpc *c, const Point *point)
{
    const Linearisation *linear = &c->run.linear;
    const real *multipliers = c->run.multipliers;
    real loads[N_CONES], held[N_CONES] = {0}, along = 0, *gradient = c->qp.gradient;
    EACH(k, N_X) gradient[k] = c->instance.values[k] - dot(linear->curvature[k], point->x, N_X);
    find_loads(loads, multipliers, point);
    EACH(k, N_CONE_VALUES) c->scratch[k] = loads[k / SOME(CONE_SIZE)] * point->cones[k];
    add_transposed_product(gradient, &CONES, c->scratch);
    EACH(row, N_ROWS) {
        if (row < N_CONES) along = dot(linear->directions[row], point->x, N_X);
        held[cone_of(row)] += multipliers[row] * linear->sensitivity[row];
        c->qp.upper[N_HARD + row] = c->instance.headroom[row] - rise(&c->instance, point, row) +
                                    linear->sensitivity[row] * along;
    }
    EACH(cone, N_CONES) add_scaled(gradient, -held[cone], linear->directions[cone], N_X);
}

/* Whether the linearisation foresaw every margin along this step. */
static int foreseen(const Linearisation *linear, const Point *from, const Point *to)
{
    real step[N_X], along = 0;
    EACH(k, N_X) step[k] = to->x[k] - from->x[k];
    EACH(row, N_ROWS) {
        if (row < N_CONES) along = dot(linear->directions[row], step, N_X);
        const real expected = from->margins[row] + linear->sensitivity[row] * along;
        const real missed = to->margins[row] - expected;
        if (LIVE[row] && MATH(fabs)(missed) > TOLERANCE * to->margins[row]) return 0;
    }
    return 1;
}

static real objective(const Instance *instance, const Point *point)
{
    real curved[N_X], values[SOME(N_ROWS)], slacks = 0;
    multiply(curved, N_X, &HESSIAN, point->x); /* its upper triangle */
    EACH(k, N_X) curved[k] -= HESSIAN_DIAGONAL[k] * point->x[k] / 2;
    multiply(values, N_ROWS, &ROWS, point->x);
    EACH(row, N_ROWS) {
        const real needed = values[row] + rise(instance, point, row);
        const real s = larger(needed - instance->headroom[row], 0);
        slacks += WEIGHTS[row] * (s + s * s / 2);
    }
    const real cost = dot(point->x, curved, N_X) + dot(point->x, instance->values, N_X);
    return cost + instance->price * slacks;
}

/* Halve the step until the objective no longer grows. If it always does, keep the whole. */
static void search_line(ddmpc *c)
{
    const real ceiling = objective(&c->instance, &c->from);
    EACH(halvings, HALVINGS) {
        const real share = MATH(ldexp)(1, -halvings);
        EACH(k, N_X) c->between.x[k] = c->from.x[k] + share * (c->to.x[k] - c->from.x[k]);
        move(&c->between, &c->from);
        if (objective(&c->instance, &c->between) <= ceiling) {
            c->to = c->between;
            return;
        }
    }
}

/* Find the plan c->to. Returns the last QP's exit flag, or 0 if there is no solution. */
static int iterate(ddmpc *c)
{
    LoopState *run = &c->run;
    if (!c->qp.current) {
        restart(&c->qp);
        load_matrices(c);
    }
    c->qp.current = 0;
    set_price(&c->qp, c->instance.price);
    last_plan(&c->from, &c->instance);
    for (int pass = 0, stale = 0; pass < MAX_PASSES; pass++) {
        if (stale || pass >= QUICK_PASSES) {
            linearise(&run->linear, run->multipliers, &c->from);
            load_matrices(c);
        }
        pose_pass(c, &c->from);
        const int flag = solve_qp(c, c->to.x);
        if (!flag) return 0;
        copy(run->multipliers, c->qp.duals + N_HARD, N_ROWS);
        move(&c->to, &c->from);

        real loads[N_CONES];
        const real now = 1 + find_loads(loads, run->multipliers, &c->to);
        const real then = 1 + run->linear.stiffening;
        stale = now > STALE * then || then > STALE * now;
        if (!stale && foreseen(&run->linear, &c->from, &c->to)) {
            c->qp.current = 1;
            return flag;
        }
        if (pass >= PLAIN_PASSES) search_line(c);
        c->from = c->to;
    }
    return 0;
}

/* A warm start that leads nowhere is retried cold. If that fails too, some limit is so far out of
 * reach that its multipliers drown the cost in rounding. Where Python turns to a conic solver, all
 * prices are cut alike until the QP can be solved. That keeps the order of the priorities. */
static int solve(ddmpc *c)
{
    LoopState *run = &c->run;
    int flag = run->warm ? iterate(c) : 0;
    for (int cuts = 0; !flag && cuts <= MAX_CUTS; cuts++) {
        if (run->report.iterations >= c->settings.iterations) break;
        if (cuts) c->instance.price /= CUT;
        memset(&run->linear, 0, sizeof run->linear);
        fill(run->multipliers, 0, N_ROWS);
        c->qp.current = 0;
        flag = iterate(c);
    }
    run->warm = flag > 0;
    return flag;
}

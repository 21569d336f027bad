/* ---- The nearest point within some limits: qp ---- */

enum { IDLE, HOLDS, GIVES_WAY }; /* the states of a row */

/* The Newton step on the multipliers of the rows that are not idle, by Gauss-Jordan elimination.
 * Where those rows depend on each other it is huge, and so ends at the next change of state. */
static void newton_step(ddmpc *c, int M, const double *gram, const int *state, const double *price,
                        double *residual)
{
    EACH(a, M) if (state[a]) {
        EACH(b, M) c->system[a][b] = gram[a * M + b];
        c->system[a][a] += 1e-13 + (state[a] == GIVES_WAY) / price[a];
        c->system[a][M] = residual[a];
    }
    EACH(a, M) if (state[a]) EACH(b, M) if (state[b] && b != a) {
        const double factor = c->system[b][a] / c->system[a][a];
        for (int k = a; k <= M; k++) c->system[b][k] -= factor * c->system[a][k];
    }
    EACH(a, M) residual[a] = state[a] ? c->system[a][M] / c->system[a][a] : 0;
}

/* The multipliers of the shortest x with M rows * x <= room, by a dual active set on their Gram
 * matrix. Those of conflicting limits cancel to more digits than float32 has, so this is not left
 * to DAQP. Returns the highest state of a row, or IDLE if the rows with no price clash. */
static int solve_dual(ddmpc *c, int M, const double *gram, const real *room, const double *price,
                      double *multipliers)
{
    int state[N_TARGET_ROWS] = {IDLE}, full_steps = 1;
    EACH(iteration, 20 * M) {
        double step[N_TARGET_ROWS], worst = 1e-9, share = 1, missed = 0;
        int changes = -1, highest = IDLE;
        EACH(a, M) {
            step[a] = (state[a] == GIVES_WAY) * (1 - multipliers[a] / price[a]) - (double)room[a];
            EACH(b, M) step[a] -= gram[a * M + b] * multipliers[b];
            if (full_steps && !state[a] && step[a] > worst) worst = step[changes = a];
            if (state[a] == HOLDS) missed = fmax(missed, fabs(step[a]));
            if (state[a] > highest) highest = state[a];
        }
        if (changes < 0 && full_steps > 1) return missed < 1e-3 ? highest : IDLE;
        if (changes >= 0) state[changes] = HOLDS, full_steps = 0;
        newton_step(c, M, gram, state, price, step);
        changes = -1;
        EACH(a, M) if (step[a] < 0 || (step[a] > 0 && state[a] == HOLDS)) {
            const double end = step[a] < 0 && state[a] == HOLDS ? 0 : price[a];
            const double part = (end - multipliers[a]) / step[a];
            if (part < share) share = part, changes = a;
        }
        EACH(a, M) multipliers[a] += share * step[a];
        full_steps = changes < 0 ? full_steps + 1 : 0;
        if (changes >= 0) state[changes] += step[changes] > 0 ? 1 : -1;
        EACH(a, M) if (!state[a]) multipliers[a] = 0;
    }
    return IDLE;
}

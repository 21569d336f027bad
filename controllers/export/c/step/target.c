/* ---- The steady-state target: target.steady_state, design ---- */

/* Find the target, and point the given reference at it. */
static void aim(ddmpc *c)
{
    Instance *instance = &c->instance;
    real *given = instance->given, *target = instance->target;
    real bounds[2][N_U], upper[N_TARGET_ROWS], room = 0;
    copy(given + GIVEN_REFERENCE, instance->reference, N_TIMES * N_Y);
    EACH(i, N_U) {
        given[GIVEN_U_REFERENCE + i] = c->settings.u_reference[i] - INPUT_MEAN[CHOSEN[i]];
        EACH(side, 2)
            bounds[side][i] = c->settings.box[side][N_X - N_U + i] - INPUT_MEAN[CHOSEN[i]];
        upper[i] = bounds[HIGH][i];
        upper[N_U + i] = -bounds[LOW][i];
    }
    copy(given + GIVEN_PRICES, c->settings.prices, HAS_PRICES * N_X);
    EACH(j, N_SHARED) upper[2 * N_U + j] = c->settings.shared[j] - SHARED_ORIGIN[j];
    EACH(j, N_USED)
        upper[N_TARGET_HARD + j] = c->settings.levels[N_ROWS - N_USED + j] - LEVEL_ORIGIN[j];
    multiply(target, N_TARGET + N_TARGET_ROWS + 2 * N_USED, &TARGET_FROM_GIVEN, given);
    EACH(k, N_TARGET_ROWS) {
        upper[k] = MOVABLE[k] ? upper[k] / TARGET_NORMS[k] - target[N_TARGET + k] : INF;
        room = smaller(room, upper[k]);
    }
    if (room < 0) {
        double price[N_TARGET_ROWS], multipliers[N_TARGET_ROWS] = {0};
        real pushes[SOME(N_USED)] = {0};
        const real unit = price_for(-room), *kept = target + N_TARGET + N_TARGET_ROWS;
        EACH(k, N_TARGET_ROWS)
            price[k] = k < N_TARGET_HARD ? INF : unit * TARGET_WEIGHTS[k - N_TARGET_HARD];
        const int state = solve_dual(c, N_TARGET_ROWS, TARGET_GRAM, upper, price, multipliers);
        EACH(i, N_U + N_Y) {
            double change = 0;
            EACH(k, N_TARGET_ROWS)
                change += FROM_MULTIPLIERS[i * N_TARGET_ROWS + k] * multipliers[k];
            if (state) target[i] += (real)change;
            else if (i < N_U) target[i] = clip(target[i], bounds[LOW][i], bounds[HIGH][i]);
        }
        EACH(j, N_USED) {
            const real own = larger(smaller(kept[j], kept[N_USED + j]), 0);
            pushes[j] = larger((real)multipliers[N_TARGET_HARD + j] - own, 0);
        }
        if (state == HOLDS) add_product(target + N_U + N_Y, &FROM_PUSHES, pushes);
    }
    for (int t = instance->held; MOVES_REFERENCE && t < N_TIMES; t++)
        copy(given + GIVEN_REFERENCE + t * N_Y, target + N_U + N_Y, N_Y);
    if (OFFSET_FREE) copy(given + GIVEN_U_REFERENCE, target, N_U);
}

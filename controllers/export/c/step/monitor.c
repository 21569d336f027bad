/* ---- The monitor: health.monitor, health.symptoms ---- */

typedef struct {
    int stopped, off, held, steady;
    real load;
} Scene;

typedef struct {
    real target, reference, push, net;
} Outlook;

static void count_swing(Watch *w, real reading, real surprise)
{
    w->age = at_most(w->age + 1, LONG_MAX / 4);
    w->low = smaller(w->low, reading);
    w->high = larger(w->high, reading);
    w->energy += surprise * surprise;
    if (surprise > SWING && w->side < 0) {
        const int regular = 4 * labs(w->age - w->period) <= w->period + 4;
        const int alike = regular && w->energy > POWER * (real)w->age;
        const int lasting = w->high - w->low > PROGRESS * w->height;
        w->swings = alike ? (int)at_most(w->swings + lasting, SWINGING) : 0;
        w->period = w->age;
        w->height = w->high - w->low;
        w->low = w->high = reading;
        w->energy = 0;
        w->age = 0;
    } else if (w->age > 2 * w->period) w->swings = 0;
    if (MATH(fabs)(surprise) > SWING) w->side = surprise > 0 ? 1 : -1;
}

static void settle(Watch *w, real reading, Outlook outlook)
{
    w->settled = reading;
    w->settled_push = outlook.push;
    w->settled_net = outlook.net;
}

/* Take in the block of one output. */
static void watch(Watch *w, int i, Outlook outlook, Scene scene)
{
    if (!w->started) settle(w, w->reading = w->mean = w->low = w->high = w->readings[0], outlook);
    const real n = (real)w->n, tolerance = TOLERANCES[i], reference = outlook.reference;
    real mean = 0, bias = 0;
    int still = 1, misses = 0, jolts = 0;
    w->started = 1;
    w->swings *= scene.steady;
    EACH(k, w->n) {
        const real reading = w->readings[k], surprise = w->surprises[k];
        mean += reading / n;
        bias += surprise;
        still &= reading == w->reading;
        misses += MATH(fabs)(surprise) > MISS;
        jolts += MATH(fabs)(surprise - w->surprise) > MATH(sqrt)(2) * MISS;
        w->reading = reading;
        w->surprise = surprise;
        count_swing(w, reading, surprise);
    }
    if (!still) w->lively = 10 * dot(w->surprises, w->surprises, w->n) > n;
    const int biased = MATH(fabs)(bias) > BIAS * MATH(sqrt)(n * BLOCK);
    const int changed = HAS_LOADS ? at_most(misses, jolts) >= MISSES : misses >= MISSES || biased;
    if (w->trial || !scene.steady) {
        w->trial = (w->trial ? w->trial : PATIENCE[DEAD]) - 1;
        w->failing |= 2 * misses >= BLOCK;
        if (!w->trial) w->failed = (int)at_most(w->failed + 1, TRIALS) * w->failing;
        w->failing &= w->trial > 0;
    }

    const real gap = MATH(fabs)(mean - outlook.target), distance = MATH(fabs)(mean - reference);
    const int away = scene.steady && distance > tolerance;
    const int blocked = away && (scene.held || (scene.stopped && scene.load > LOADED));
    const int closing = distance < PROGRESS * w->usual_gap;
    const real push = MATH(fabs)(outlook.push - w->settled_push);
    const real net = MATH(fabs)(outlook.net - w->settled_net);
    const real error = smaller(MATH(fabs)(outlook.target - reference), distance);
    const int unexplained = error > larger(4 * net, tolerance);
    const int ignored = push > larger(2 * net, PUSHES[i]) &&
                        (MATH(fabs)(mean - w->settled) <= tolerance || unexplained);
    const int dead = (ignored && distance > 2 * tolerance && (scene.stopped || gap > 2 * tolerance)) ||
                     (away && scene.held && !closing);
    const int drifting = away && !scene.stopped && gap > 3 * tolerance;
    const int offset = !closing && (drifting || (blocked && !scene.off));
    const int shown[N_FAULTS] = {
        still && ((w->lively && RESTLESS[i]) || ((dead || offset) && !scene.held)),
        dead,
        away && scene.stopped && distance - MATH(fabs)(w->mean - reference) > tolerance / 2,
        w->swings >= SWINGS && w->swings * w->period >= SWINGING && w->height > 2 * tolerance,
        offset,
        changed || w->failed == TRIALS};
    int explained = 0;
    EACH(k, N_FAULTS) {
        int *count = &w->counts[k];
        *count = shown[k] && !explained ? *count + (*count < PATIENCE[k]) : *count - (*count > 0);
        if (!*count) w->raised &= ~(1 << k);
        else if (*count == PATIENCE[k]) w->raised |= 1 << k;
        explained |= shown[k] && PATIENCE[k];
    }
    w->usual_gap = scene.steady ? w->usual_gap + (distance - w->usual_gap) / 8 : distance;
    w->mean = mean;
    if (distance <= tolerance && !(ignored && w->counts[DEAD])) settle(w, mean, outlook);
}

static void monitor(ddmpc *c, const real *y, const real *u, int held)
{
    LoopState *run = &c->run;
    EACH(i, N_Y) if (!run->estimate.channels[i].missed) {
        Watch *w = &run->watches[i];
        w->readings[w->n] = y[i] - OUTPUT_MEAN[i];
        w->surprises[w->n++] = c->seen.error[i] / c->seen.std[i];
    }
    if ((run->in_block = (run->in_block + 1) % BLOCK)) return;

    const real *reference = c->instance.reference + (N_TIMES - 1) * N_Y;
    const real *target = c->instance.target + N_U;
    real loads[N_ALL + N_Y], effects[2 * N_Y];
    multiply(effects, 2 * N_Y, &EFFECTS, c->instance.given);
    multiply(loads, N_ALL + N_Y, &SCALED_LOADS, c->instance.given);
    Scene scene = {0, 1, held, !c->instance.held, MATH(sqrt)(dot(loads, loads, N_ALL + N_Y))};
    int movable = N_U;
    real duty[N_U];
    copy(duty, u, N_U);
    EACH(k, N_ON_OFF) duty[ON_OFF[k]] = c->instance.target[ON_OFF[k]] + INPUT_MEAN[CHOSEN[ON_OFF[k]]];
    EACH(i, N_U) {
        const real near = AT_BOUND * INPUT_SCALE[i];
        const real low = c->settings.box[LOW][i], high = c->settings.box[HIGH][i];
        if (smaller(duty[i] - low, high - duty[i]) > near) continue;
        movable--;
        scene.off &= MATH(fabs)(duty[i]) <= near;
    }
    scene.stopped = movable < NEEDED;
    EACH(i, N_Y) scene.steady &= reference[i] == run->watched_reference[i];
    copy(run->watched_reference, reference, N_Y);
    EACH(i, N_Y) {
        const Outlook outlook = {target[i], target[N_Y + i], effects[i], effects[N_Y + i]};
        if (run->watches[i].n) watch(&run->watches[i], i, outlook, scene);
        run->watches[i].n = 0;
    }
}

/* ---- The estimator: estimator.outliers, estimator.filter ---- */

/* Returns whether the reading is the channel's first, or a true jump. */
static int screen(Channel *channel, real reading, real error, real gate, real scale)
{
    const real size = MATH(fabs)(error), recent = channel->recent;
    const real wandered = smaller(MATH(sqrt)((real)(1 + channel->missed)), CONFIRMATIONS);
    if (size <= (gate + 4 * recent) * wandered && size < ABSURD && recent < INF) {
        *channel = (Channel){0, larger(size, FADING * recent), NAN, 0};
        return 0;
    }
    if (size < smaller(ABSURD, IMPOSSIBLE * scale)) {
        const real change = MATH(fabs)(reading - channel->outlier);
        const int agreeing = change <= gate + size / 2 ? channel->agreeing + 1 : 1;
        const int confirmed = agreeing >= CONFIRMATIONS && (change > 0 || size < NEAR * scale);
        if (confirmed || (recent == INF && size < FAR * scale)) {
            *channel = (Channel){0, scale < INF ? scale : 0, NAN, 0};
            return 1;
        }
        channel->outlier = reading;
        channel->agreeing = (int)at_most(agreeing, CONFIRMATIONS);
    }
    channel->missed = at_most(channel->missed, LONG_MAX - 2) + 1;
    return 0;
}

/* Say that input i of the log acts with the value u. */
static void set_input(LoopState *run, int i, real u)
{
    run->applied[i] = u;
    run->estimate.mean[LAST_INPUT + i] = u - INPUT_MEAN[i];
}

/* The estimate for a plant that stands at rest = (1, u, y). A `guessed` u gives way to the input
 * that keeps it there, unless noise explains the drift. */
static void at_rest(Estimate *e, real *rest, int guessed)
{
    real drift[DDMPC_HORIZON * N_Y], change[N_ALL], unusual[N_UNUSUAL];
    int drifts = 0, trusted = guessed;
    multiply(drift, DDMPC_HORIZON * N_Y, &REST_DRIFT, rest);
    EACH(i, N_Y) {
        real square = 0;
        EACH(k, DDMPC_HORIZON) square += drift[k * N_Y + i] * drift[k * N_Y + i];
        drifts |= MATH(sqrt)(square / DDMPC_HORIZON) > REST_NOISE[i];
    }
    multiply(change, N_ALL, &TO_REST, drift);
    if (guessed && drifts) add_scaled(rest + 1, -1, change, N_ALL);
    multiply(e->mean, N_ESTIMATE, &AT_REST, rest);
    multiply(unusual, N_UNUSUAL, &UNUSUAL, e->mean);
    EACH(k, N_UNUSUAL) trusted &= MATH(fabs)(unusual[k]) <= 1;
    memcpy(e->covariance, trusted ? FIRST_COVARIANCE : BROAD_COVARIANCE, sizeof e->covariance);
    fill(e->drift, 0, N_Y);
}

/* joint = SYSTEM covariance SYSTEM' + CALM_NOISE */
static void propagate(ddmpc *c)
{
    memset(c->half, 0, sizeof c->half);
    EACH(i, N_JOINT) EACH(k, N_FILTERED) {
        const double entry = SYSTEM[i * N_FILTERED + k];
        if (entry == 0) continue;
        EACH(j, N_FILTERED) c->half[i][j] += entry * c->run.estimate.covariance[k][j];
    }
    EACH(i, N_JOINT) EACH(j, i + 1) {
        double sum = CALM_NOISE[i * N_JOINT + j];
        EACH(k, N_FILTERED) sum += c->half[i][k] * SYSTEM[j * N_FILTERED + k];
        c->joint[i][j] = c->joint[j][i] = sum;
    }
}

/* Condition on the readings one by one, which needs no inverse. */
static void correct(ddmpc *c)
{
    Estimate *e = &c->run.estimate;
    double change[N_JOINT] = {0}, column[N_JOINT];
    for (int y = N_FILTERED; y < N_JOINT; y++) {
        if (e->channels[y - N_FILTERED].missed) continue;
        const double news = (double)c->seen.error[y - N_FILTERED] - change[y];
        memcpy(column, c->joint[y], sizeof column);
        EACH(i, N_JOINT) {
            const double gain = column[i] / column[y];
            change[i] += gain * news;
            EACH(j, N_JOINT) c->joint[i][j] -= gain * column[j];
        }
    }
    EACH(i, N_FILTERED) {
        c->seen.correction[i] = (real)change[i];
        memcpy(e->covariance[i], c->joint[i], sizeof e->covariance[i]);
    }
    add_product(e->mean, &SPREAD, c->seen.correction);
}

/* Take in the measurement y. If that comes from a history, `logged` is the input in its row. */
static void observe(ddmpc *c, const real *y, const real *logged)
{
    Estimate *e = &c->run.estimate;
    real predicted[N_ESTIMATE + N_Y], jump[N_Y], rest[1 + N_ALL + N_Y] = {1};
    real alertness[N_Y], *error = c->seen.error;
    int any_seen = 0, any_jump = 0, lost = 0;
    multiply(predicted, N_ESTIMATE + N_Y, &PREDICT, e->mean);
    propagate(c);
    EACH(i, N_Y) {
        const real reading = y[i] - OUTPUT_MEAN[i];
        const real surprise = e->samples ? reading - predicted[N_ESTIMATE + i] : reading;
        const real std = (real)sqrt(fabs(c->joint[N_FILTERED + i][N_FILTERED + i]));
        c->seen.std[i] = std;
        const int jumped =
            screen(&e->channels[i], reading, surprise, GATE * std + GATES[i], SENSOR_SCALES[i]);
        const int missed = e->channels[i].missed > 0;
        error[i] = missed || jumped ? 0 : surprise;
        jump[i] = jumped ? surprise : 0;
        rest[1 + N_ALL + i] = missed ? 0 : reading;
        if (!missed && !jumped) {
            const real drift = MEMORY * e->drift[i] + FRESH * SHARPNESS[i] * surprise / std;
            e->drift[i] = clip(drift, -LARGEST_DRIFT, LARGEST_DRIFT);
        }
        alertness[i] = (e->drift[i] * e->drift[i] - WAKING) / (AWAKE - WAKING);
        alertness[i] = larger(alertness[i], missed ? BLIND : 0);
        any_seen |= !missed;
        any_jump |= jumped;
        lost |= missed && std > FAR * OUTPUT_SCALE[i];
    }

    if (!e->samples || lost || (any_jump && e->samples <= CONFIRMATIONS)) {
        EACH(i, N_ALL) rest[1 + i] = (logged ? logged : c->run.applied)[i] - INPUT_MEAN[i];
        at_rest(e, rest, !logged);
        e->samples = any_seen;
        fill(error, 0, N_Y);
        fill(c->seen.correction, 0, N_FILTERED);
        return;
    }
    copy(e->mean, predicted, N_ESTIMATE);
    if (any_jump) add_product(e->mean, &JUMP, jump);
    EACH(k, N_Y) if (alertness[k] > 0) EACH(i, N_JOINT) EACH(j, N_JOINT)
        c->joint[i][j] += (double)alertness[k] * LOAD_NOISE[(k * N_JOINT + i) * N_JOINT + j];
    correct(c);
    e->samples = at_most(e->samples, LONG_MAX - 1) + 1;
}

/* Hold each measured disturbance whose reading is set aside at its last value. */
static void screen_forecast(LoopState *run, real *forecast)
{
    EACH(i, N_D) {
        const real now = forecast[i], last = run->estimate.mean[LAST_INPUT + MEASURED[i]];
        Channel *channel = &run->estimate.channels[N_Y + i];
        screen(channel, now, now - last, GATES[N_Y + i], SENSOR_SCALES[N_Y + i]);
        if (channel->missed) EACH(t, N_TIMES) forecast[t * N_D + i] = last;
    }
}

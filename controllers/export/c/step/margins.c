/* ---- Margin feedback: plan.feedback ---- */

enum { OFFSET, POLE, USUAL, SENSOR, CALIBRATED, CALM, N_MARGIN_SETTINGS };

/* Count the error, and a violation of limit j, unless a reading that it needs is set aside. */
static void count_violation(ddmpc *c, int j, const real *y, real level)
{
    Margin *m = &c->run.margins[j];
    const real *h = DIRECTIONS + j * N_Y, *setting = MARGIN_SETTINGS + j * N_MARGIN_SETTINGS;
    real excess = LEVEL_ORIGIN[j] - m->level;
    EACH(i, N_Y) if (h[i] != 0) {
        if (c->run.estimate.channels[i].missed) return;
        excess += h[i] * (y[i] - OUTPUT_MEAN[i]);
    }
    excess += dot(TO_LAG + j * N_Y, c->run.estimate.drift, N_Y);
    const real error = dot(h, c->seen.error, N_Y), offset = setting[OFFSET];
    const real least = -MATH(sqrt)(larger(m->square, AWAY * setting[USUAL]));
    const real felt = larger(m->pending + error, least);
    m->square += AVERAGING * (felt * felt - m->square);
    m->pending *= setting[POLE];
    m->pending += dot(TO_PENDING + j * N_FILTERED, c->seen.correction, N_FILTERED);

    const real own = m->square - NOISY * setting[SENSOR];
    excess -= (1 - (own > 0 ? MATH(sqrt)(own / m->square) : 0)) * error;
    const real ceiling = CEILING * MATH(sqrt)(m->square), grace = GRACE * offset;
    const real violated = NEGLIGIBLE * offset < excess && excess < EXPLAINED * ceiling;
    const real asked = (m->asked + offset) * MATH(exp)(RATE * (violated - level)) - offset;
    m->asked = clip(asked, 0, grace + ceiling * (m->square > setting[USUAL] ? CREDIT : 1));
    m->back_off = clip(m->asked - grace, 0, ceiling);
}

static void update_margins(ddmpc *c, const real *y)
{
    int backed_off = 0;
    EACH(j, N_USED) backed_off += c->run.margins[j].back_off > 0;
    EACH(j, N_USED) {
        if (HAS_FEEDBACK)
            count_violation(c, j, y, SHARED_LEVEL && backed_off ? LEVEL / (real)backed_off : LEVEL);
        const real *setting = MARGIN_SETTINGS + j * N_MARGIN_SETTINGS;
        const real *to = TO_SPREAD + j * N_FILTERED, square = c->run.margins[j].square;
        const real usual = setting[USUAL], sensor = setting[SENSOR];
        const real own = larger(usual - sensor, LEAST_OWN * usual), ratio = square / usual;
        real share = larger((ORDINARY * square - sensor) / own, 1);
        if (ratio < ORDINARY) {
            share = larger(square - sensor, LEAST_OWN * square) / own;
            share = smaller(share + larger(3 * ratio / ORDINARY - 2, 0), 1);
        }
        double variance = 0;
        EACH(a, N_FILTERED) EACH(b, N_FILTERED)
            variance += (double)to[a] * c->run.estimate.covariance[a][b] * (double)to[b];
        const real more = smaller(share, 1) * larger((real)variance - setting[CALM], 0);
        const real calibrated = setting[CALIBRATED];
        const real spread = MATH(sqrt)(share * calibrated * calibrated + more);
        c->run.margins[j].widening = spread - calibrated;
        c->run.margins[j].level = c->settings.levels[j];
    }
}

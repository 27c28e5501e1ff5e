/* ---- What the problem's own functions give ------------------------------------------------------
 * p holds the parameters, k is the step, and z is that of the step, or the states for the other parts.
 * y holds a multiplier for each row, and `costate` one for each next state. The Lagrangian of a part is
 * its cost + y.rows + costate.model. A matrix that is symmetric holds its lower triangle only.
 */
typedef float kkt_vector[KKT_Z];

/* Writes the first states, and the terms behind the parameters. It tests the constraints that no input
 * can change, and returns KKT_IS_OPTIMAL if they hold. */
KKT_OUTLINE int kkt_prepare(float *p, float *x);
/* A constraint's value, less what is forgiven, and that value's error. */
KKT_INLINE int kkt_gate(int status, float excess, float error) {
    return excess > error ? KKT_IS_INFEASIBLE
        : excess <= 0.0f || status == KKT_IS_INFEASIBLE ? status : KKT_IS_UNCERTAIN;
}
/* The terms of the cost that hold no variable. All other functions leave them out. */
KKT_INLINE float kkt_constant_cost(const float *p);
/* The bounds on each input of a step. Where a move is held, its input is bound to zero. */
KKT_INLINE void kkt_bounds(const float *p, int k, float *low, float *high);
/* Returns the part's cost, and writes its rows. A move also writes the next states. */
KKT_MODEL float kkt_evaluate(int part, const float *p, int k, const float *z, float *rows, float *next);
/* Adds the gradient of cost + y.rows, and the Lagrangian's Hessian. It writes the nonzero derivatives of
 * the rows and of the model. */
KKT_MODEL void kkt_differentiate(int part, const float *p, int k, const float *z, const float *y,
    const float *costate, float *gradient, kkt_vector *hessian, kkt_vector *rows, kkt_vector *model);
/* Adds bounds on the rounding errors of the Lagrangian's gradient, writes those of the next states, and
 * returns that of the cost. */
KKT_MODEL float kkt_roundings(int part, const float *p, int k, const float *z, const float *y,
    const float *costate, float *gradient, float *next);

/* A trajectory, and what it comes to. */
typedef struct {
    kkt_vector z[KKT_STEPS + 1];
    float rows[KKT_ROOM(KKT_SLOTS)];
    float cost;
    float mass; /* the sum of the magnitudes of the steps' costs */
    float penalty; /* for the rows. The search lowers cost + penalty */
    int pressed; /* the number of rows that are penalised */
    float moved; /* the largest change of an input from the trajectory before, in tolerances */
} kkt_path;

/* A row or an input's bounds, for the interior-point method. Side 0 is the lower and side 1 the upper. */
typedef struct {
    float edge[2], slack[2], dual[2];
    float slop; /* as in kkt_row */
    float give; /* the least that it yields to a change of its multiplier */
    float weight, push; /* what it adds to the Hessian and to the multiplier in a sweep, like a spring */
} kkt_limit;

/* All that a solve works on. */
typedef struct {
    const float *p;
    int32_t work;
    kkt_path *now, *trial;
    float first[KKT_ROOM(KKT_X)]; /* the states at step 0 */
    float fineness[KKT_U]; /* one over each input's tolerance */
    /* A row's multiplier is its weight, times the stiffness, times how far row + shift is beyond a limit.
     * The shift is NaN where the row is not imposed, or where no input can change it. */
    float stiffness, shift[KKT_ROOM(KKT_SLOTS)];
    /* The Newton step: input j changes by law[k][j][KKT_Z - 1], and by law[k][j][i] times the change of
     * each entry i of z before it. */
    kkt_vector law[KKT_STEPS][KKT_U];
    float decrease; /* what the step should save */
    int flat; /* the cost does not depend on some input, to rounding */
    unsigned char blocked[KKT_STEPS][KKT_U]; /* the last step pushed this input against its bound */
    float costate[KKT_STEPS][KKT_ROOM(KKT_X)];
    /* Before a sweep that is not plain: by how much the model misses each next state, and what is added to
     * each gradient. A probe leaves in `tilt` a bound on the error of each gradient of the Lagrangian. */
    float defect[KKT_STEPS][KKT_ROOM(KKT_X)];
    kkt_vector tilt[KKT_STEPS + 1];
    float pull[KKT_STEPS][KKT_U]; /* after a probe: the Lagrangian's gradient in each input */
    uint32_t signs; /* of the next probe's errors */
    float cost_error; /* after a probe: a bound on what rounding has done to the cost */
    const kkt_limit *limits; /* while in the interior: these stand in for the penalties and the bounds */
    float margin; /* the share of each input's room by which a rollout stays inside its bounds */
    kkt_path paths[2];
} kkt_solver;

KKT_INLINE float kkt_clamp(float x, float low, float high) { return kkt_max(kkt_min(x, high), low); }

KKT_INLINE float kkt_inset(const kkt_row *row) { return row->low < row->high ? row->slop : 0.0f; }

/* How far a row's value and its shift are beyond a limit. */
KKT_INLINE float kkt_excess(const kkt_row *row, float value, float shift) {
    const float over = value - (row->high - kkt_inset(row)) + shift;
    const float under = value - (row->low + kkt_inset(row)) + shift;
    return row->high < FLT_MAX && over > 0.0f ? over : row->low > -FLT_MAX && under < 0.0f ? under : 0.0f;
}

/* The multipliers of a part's rows on the present trajectory. */
KKT_INLINE void kkt_multipliers(const kkt_solver *s, int part, int k, float *y) {
    KKT_EACH(r, KKT_ROWS) {
        if (KKT_PART_OF(r) == part) {
            const int slot = k * KKT_STEP_ROWS + r;
            const kkt_row *row = kkt_row_table + r;
            y[r] = KKT_INTERIOR && s->limits ? s->limits[slot].dual[1] - s->limits[slot].dual[0]
                : s->now->pressed
                    ? s->stiffness * row->weight * kkt_excess(row, s->now->rows[slot], s->shift[slot]) : 0.0f;
        }
    }
}

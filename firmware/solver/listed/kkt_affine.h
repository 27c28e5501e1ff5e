/* ---- What is linear in the variables ------------------------------------------------------------ */

/* A row of kkt_affine_table, with the variables at z, or at zero if z is null. */
KKT_OUTLINE kkt_ball kkt_affine(const kkt_path *path, int row, const float *z) {
    const float *factor = kkt_affine_table + row * (KKT_LEVELS + KKT_FEATURES);
    float sum = 0.0f, size = 0.0f, rad = 0.0f;
    KKT_FOR(KKT_FEATURES, int j = 0; j < KKT_FEATURES; ++j) {
        const kkt_ball feature = path->known[j];
        sum += factor[KKT_LEVELS + j] * feature.mid;
        size += kkt_abs(factor[KKT_LEVELS + j] * feature.mid);
        rad += kkt_abs(factor[KKT_LEVELS + j]) * feature.rad;
    }
    KKT_FOR(KKT_LEVELS, int j = 0; z && j < KKT_LEVELS; ++j) {
        sum += factor[j] * z[j];
        size += kkt_abs(factor[j] * z[j]);
    }
    return kkt_ball_of(sum, 1.01f * rad + (KKT_LEVELS + KKT_FEATURES + 3) * KKT_ROUNDOFF * size);
}

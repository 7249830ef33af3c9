/* The floor for the lazy pass: Algorithm 3 for L1 logistic regression, as a plain C loop in float32.
 *
 * It has the iterates of LazyProx(step_size) with an intercept, which speed.py checks.
 */
#include <math.h>
#include <stdint.h>

typedef struct {
    float weight, stamp;
} Feature;

static inline float soft_threshold(float value, float threshold) {
    float capped = value < threshold ? value : threshold;
    return value - (capped > -threshold ? capped : -threshold);
}

/* `features` starts as zeros, and ends with the caught-up weights. Returns the intercept. */
float lazy_passes(int32_t passes, int32_t n_rows, int32_t n_features, const int32_t *starts, const int32_t *columns,
                  const float *values, const float *labels, float step_size, float strength,
                  Feature *restrict features) {
    float intercept = 0, now = 0;
    int32_t round = 0;
    for (int32_t pass = 0; pass < passes; pass++) {
        for (int32_t row = 0; row < n_rows; row++) {
            float margin = intercept;
            for (int32_t at = starts[row]; at < starts[row + 1]; at++)
                margin += values[at] * features[columns[at]].weight;
            float step = step_size / sqrtf((float)++round);
            float move = step * labels[row] / (1 + expf(labels[row] * margin));
            now += step;
            for (int32_t at = starts[row]; at < starts[row + 1]; at++) {
                Feature *feature = &features[columns[at]];
                float moved = feature->weight + move * values[at];
                feature->weight = soft_threshold(moved, strength * (now - feature->stamp));
                feature->stamp = now;
            }
            intercept += move;
        }
    }
    for (int32_t column = 0; column < n_features; column++)
        features[column].weight = soft_threshold(features[column].weight, strength * (now - features[column].stamp));
    return intercept;
}

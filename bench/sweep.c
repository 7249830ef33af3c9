/* The floor for DSO: one epoch of the sweep with AdaGrad, for the hinge loss and L2, in float32.
 *
 * It has the iterates of DSO on one device with no intercept, which devices.py checks.
 */
#include <float.h>
#include <math.h>
#include <stdint.h>

typedef struct {
    float weight, squares, step_size, l2;
} Column;

typedef struct {
    float slope, squares, step_size, label;
} Row;

void epoch(int32_t n_rows, const int32_t *order, const int32_t *starts, const int32_t *indices, const float *values,
           Column *restrict columns, Row *restrict rows) {
    const float share = 1.0f / (float)n_rows;
    for (int32_t place = 0; place < n_rows; place++) {
        const int32_t start = starts[order[place]], stop = starts[order[place] + 1];
        Row row = rows[order[place]];
        const float target = row.label / (float)(stop - start), least = row.label > 0 ? -1.0f : 0.0f;
        for (int32_t at = start; at < stop; at++) {
            Column *column = &columns[indices[at]];
            float gradient = share * row.slope * values[at] + column->l2 * column->weight;
            column->squares += gradient * gradient;
            column->weight -= column->step_size * gradient / sqrtf(column->squares + FLT_MIN);

            gradient = share * (values[at] * column->weight - target);
            row.squares += gradient * gradient;
            row.slope += row.step_size * gradient / sqrtf(row.squares + FLT_MIN);
            row.slope = row.slope < least ? least : row.slope > least + 1 ? least + 1 : row.slope;
        }
        rows[order[place]] = row;
    }
}

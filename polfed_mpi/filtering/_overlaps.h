/* The inner products of two blocks' columns over one tile, for the instruction set given by NAME, TARGET and
 * VECTOR_BYTES. */

#define LANES (VECTOR_BYTES / 8)
#define AT_ONCE 4 /* columns of y: eight independent sums keep the multipliers busy */

/* sums[0][i][j] = y_i . y_j and sums[1][i][j] = y_i . x_j */
TARGET static void JOIN(NAME, overlaps)(const double *x, const double *y, int64_t rows, int width, double *sums)
{
    typedef JOIN(JOIN(NAME, double), vector) Vector;
    for (int i = 0; i < width; i += AT_ONCE)
        for (int j = 0; j < width; j += LANES) {
            Vector squares[AT_ONCE] = {{0}}, links[AT_ONCE] = {{0}};
            for (int64_t at = 0; at < rows * width; at += width) {
                const Vector of_y = *(const Vector *)(y + at + j), of_x = *(const Vector *)(x + at + j);
                UNROLL for (int k = 0; k < AT_ONCE; k++) {
                    squares[k] += y[at + i + k] * of_y;
                    links[k] += y[at + i + k] * of_x;
                }
            }
            UNROLL for (int k = 0; k < AT_ONCE; k++) {
                const Vector square = squares[k], link = links[k];
                memcpy(sums + (i + k) * width + j, &square, sizeof square);
                memcpy(sums + (width + i + k) * width + j, &link, sizeof link);
            }
        }
}

#undef LANES
#undef AT_ONCE

/* The inner products of two blocks' columns over one tile, for the instruction set given by NAME, TARGET and
 * VECTOR_BYTES. */

#define LANES (VECTOR_BYTES / 8)
#define AT_ONCE 4 /* columns of y: eight independent sums keep the multipliers busy */

#if VECTOR_BYTES == 64
/* Rows of four doubles, two to a register. */
TARGET static void JOIN(NAME, paired_overlaps)(const VECTOR *x, const VECTOR *y, int64_t pairs, double *sums)
{
    VECTOR squares[4] = {{0}}, links[4] = {{0}};
    for (int64_t pair = 0; pair < pairs; pair++) {
        const VECTOR of_y = y[pair], of_x = x[pair];
        UNROLL for (int k = 0; k < 4; k++) {
#ifdef __clang__
            const VECTOR column = {of_y[k], of_y[k], of_y[k], of_y[k], of_y[4 + k], of_y[4 + k], of_y[4 + k], of_y[4 + k]};
#else /* which would take those apart */
            typedef int64_t Places __attribute__((vector_size(64)));
            const VECTOR column = __builtin_shuffle(of_y, (Places){k, k, k, k, 4 + k, 4 + k, 4 + k, 4 + k});
#endif
            squares[k] += column * of_y;
            links[k] += column * of_x;
        }
    }
    UNROLL for (int k = 0; k < 4; k++)
        UNROLL for (int j = 0; j < 4; j++) {
            sums[4 * k + j] = squares[k][j] + squares[k][4 + j];
            sums[16 + 4 * k + j] = links[k][j] + links[k][4 + j];
        }
}
#endif

/* sums[0][i][j] = y_i . y_j and sums[1][i][j] = y_i . x_j */
TARGET static void JOIN(NAME, overlaps)(const double *x, const double *y, int64_t rows, int width, double *sums)
{
#if VECTOR_BYTES == 64
    if (width == 4) {
        JOIN(NAME, paired_overlaps)((const VECTOR *)x, (const VECTOR *)y, rows / 2, sums);
        return;
    }
#endif
    for (int i = 0; i < width; i += AT_ONCE)
        for (int j = 0; j < width; j += LANES) {
            VECTOR squares[AT_ONCE] = {{0}}, links[AT_ONCE] = {{0}};
            for (int64_t at = 0; at < rows * width; at += width) {
                const VECTOR of_y = *(const VECTOR *)(y + at + j), of_x = *(const VECTOR *)(x + at + j);
                UNROLL for (int k = 0; k < AT_ONCE; k++) {
                    squares[k] += y[at + i + k] * of_y;
                    links[k] += y[at + i + k] * of_x;
                }
            }
            UNROLL for (int k = 0; k < AT_ONCE; k++) {
                const VECTOR square = squares[k], link = links[k];
                memcpy(sums + (i + k) * width + j, &square, sizeof square);
                memcpy(sums + (width + i + k) * width + j, &link, sizeof link);
            }
        }
}

#undef LANES
#undef AT_ONCE

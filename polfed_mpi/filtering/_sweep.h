/* One tile of one step, for the instruction set given by NAME, TARGET and VECTOR_BYTES.
 * The file includes itself once for each precision. */

#ifndef REAL

#define REAL double
#include "_sweep.h"
#undef REAL
#define REAL float
#include "_sweep.h"
#undef REAL
#include "_overlaps.h"
#undef NAME
#undef TARGET
#undef VECTOR_BYTES

#else

#define SWEEP JOIN(NAME, REAL)
#define VECTOR JOIN(SWEEP, vector)
#define ADD_ENTRY JOIN(SWEEP, add_entry)
#define SWEEP_AS JOIN(SWEEP, as)
#define HALF_ROWS_STEP JOIN(SWEEP, half_rows_step)
#define INLINE TARGET static inline __attribute__((always_inline))

typedef REAL VECTOR __attribute__((vector_size(VECTOR_BYTES)));

/* sum += value * row. A complex row holds n vectors of real parts, then n of imaginary parts. */
INLINE void ADD_ENTRY(VECTOR *sum, const VECTOR *row, const REAL *value, const int n, const int kind)
{
    UNROLL for (int v = 0; v < n; v++) {
        if (kind == UNIFORM) {
            sum[v] += row[v];
        } else if (kind == REAL_VALUES) {
            sum[v] += value[0] * row[v];
        } else {
            sum[v] = sum[v] + value[0] * row[v] - value[1] * row[n + v];
            sum[n + v] = sum[n + v] + value[0] * row[n + v] + value[1] * row[v];
        }
    }
}

#if VECTOR_BYTES == 64
#include "_half_rows.h"
#endif

/* The bytes of columns in a row, kind and streaming are constants at each call, so that the sums stay in registers. */
INLINE void SWEEP_AS(const Matrix *m, const int64_t *tile, const char *source, char *target,
                     const double *abc, const int bytes, const int kind, const int streaming)
{
    const int parts = kind == COMPLEX_VALUES ? 2 : 1, slice_bytes = SLICE * parts * bytes;
    const int n = bytes / VECTOR_BYTES, row_vectors = parts * n;
    const int value_size = kind == UNIFORM ? 0 : kind == REAL_VALUES ? 1 : 2;
    const REAL a = abc[0], b = abc[1], c = abc[2];
    const REAL sum_factor = kind == UNIFORM ? abc[0] * m->uniform_value : abc[0];
    const int64_t entries = m->streaming;
    const uint32_t *counts = m->counts, *index = m->indices + tile[2];
    const REAL *diagonal = m->diagonal, *value = (const REAL *)m->values + value_size * tile[2];

    for (int64_t slice = tile[0], end = tile[1]; slice < end; slice++) {
        const VECTOR *x = (const VECTOR *)(source + slice * slice_bytes);
        VECTOR *y = (VECTOR *)(target + slice * slice_bytes);
        if (streaming && diagonal)
            prefetch_streams(x, y, slice_bytes, diagonal + slice * SLICE, index, value, value_size * sizeof *value,
                             entries);
#if VECTOR_BYTES == 64
        if (bytes == 32) {
            const uint32_t runs = counts[2 * slice], gathers = counts[2 * slice + 1];
            HALF_ROWS_STEP(x, y, diagonal ? diagonal + slice * SLICE : NULL, source, index, value, runs, gathers,
                           sum_factor, a, b, c, kind, streaming);
            index += runs + SLICE * (size_t)gathers;
            value += value_size * (runs + SLICE * (size_t)gathers);
            continue;
        }
#endif
        VECTOR sum[SLICE][128 / VECTOR_BYTES];
        UNROLL for (int r = 0; r < SLICE; r++)
            UNROLL for (int v = 0; v < row_vectors; v++)
                sum[r][v] = (VECTOR){0};

        /* A run: consecutive rows meet consecutive columns with one value, so one index serves all. */
        for (uint32_t k = counts[2 * slice]; k; k--, index++, value += value_size) {
            const VECTOR *rows = (const VECTOR *)(source + 8 * (size_t)*index);
            if (streaming) /* the next slices most likely go on with this run */
                prefetch_ahead(rows, slice_bytes);
            UNROLL for (int r = 0; r < SLICE; r++)
                ADD_ENTRY(sum[r], rows + r * row_vectors, value, n, kind);
        }
        /* A gather: each row has its own index and value. */
        for (uint32_t k = counts[2 * slice + 1]; k; k--, index += SLICE, value += SLICE * value_size) {
            /* Wide rows serve matrices without structure, whose reads the processor cannot foresee. */
            if (bytes == 64)
                UNROLL for (int r = 0; r < SLICE; r++)
                    __builtin_prefetch(source + 8 * (size_t)index[LOOKAHEAD + r], 0, 2);
            UNROLL for (int r = 0; r < SLICE; r++)
                ADD_ENTRY(sum[r], (const VECTOR *)(source + 8 * paired_load(index, r)), value + r * value_size, n, kind);
        }

        if (diagonal) {
            UNROLL for (int r = 0; r < SLICE; r++) {
                const REAL own = a * diagonal[slice * SLICE + r] + b;
                UNROLL for (int v = 0, i = r * row_vectors; v < row_vectors; v++, i++)
                    y[i] = sum_factor * sum[r][v] + (own * x[i] + c * y[i]);
            }
        } else {
            UNROLL for (int r = 0; r < SLICE; r++)
                UNROLL for (int v = 0; v < row_vectors; v++)
                    y[r * row_vectors + v] += sum_factor * sum[r][v];
        }
    }
}

TARGET static void SWEEP(const Matrix *m, const int64_t *tile, const char *source, char *y, const double *abc)
{
#define BY_KIND(bytes, streaming)                                            \
    switch (m->value_kind) {                                                 \
    case UNIFORM:                                                            \
        SWEEP_AS(m, tile, source, y, abc, bytes, UNIFORM, streaming);        \
        return;                                                              \
    case REAL_VALUES:                                                        \
        SWEEP_AS(m, tile, source, y, abc, bytes, REAL_VALUES, streaming);    \
        return;                                                              \
    default:                                                                 \
        SWEEP_AS(m, tile, source, y, abc, bytes, COMPLEX_VALUES, streaming); \
        return;                                                              \
    }
    if (m->wide)
        BY_KIND(64, 0)
    if (m->streaming)
        BY_KIND(32, 1)
    BY_KIND(32, 0)
#undef BY_KIND
}

#undef SWEEP
#undef VECTOR
#undef ADD_ENTRY
#undef SWEEP_AS
#undef HALF_ROWS_STEP
#undef INLINE

#endif

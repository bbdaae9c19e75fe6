/* One tile of one step, for the instruction set given by NAME, TARGET and VECTOR_BYTES.
 * The file includes itself once for each precision. */

#ifndef REAL

#define SWEEP JOIN(NAME, REAL)
#define VECTOR JOIN(SWEEP, vector)
#define ADD_ENTRY JOIN(SWEEP, add_entry)
#define SWEEP_AS JOIN(SWEEP, as)
#define PRODUCT JOIN(SWEEP, product)
#define BY_ROW JOIN(SWEEP, by_row)
#define INLINE TARGET static inline __attribute__((always_inline))

#define REAL double
#include "_sweep.h"
#include "_overlaps.h"
#include "_split.h"
#undef REAL
#define REAL float
#include "_sweep.h"
#undef REAL
#undef NAME
#undef TARGET
#undef VECTOR_BYTES

#else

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

/* The off-diagonal product of one slice, whose rows lie in `sum` as they do in a block. The bytes of columns in a row,
 * kind and streaming are constants at each call, so that the sums stay in registers. */
INLINE void PRODUCT(VECTOR *sum, const char *source, const uint32_t *index, const REAL *value, uint32_t runs,
                    uint32_t gathers, const int bytes, const int kind, const int streaming)
{
    const int slice_bytes = SLICE_BYTES(bytes, kind), n = bytes / VECTOR_BYTES, row_vectors = PARTS(kind) * n;
    UNROLL for (int v = 0; v < slice_bytes / VECTOR_BYTES; v++)
        sum[v] = (VECTOR){0};
#if VECTOR_BYTES == 64
    if (bytes == 32) {
        HALF_ROWS_PRODUCT(sum, source, index, value, runs, gathers, kind, streaming);
        return;
    }
#endif
    /* A run: consecutive rows meet consecutive columns with one value, so one index serves all. */
    for (; runs; runs--, index++, value += VALUE_SIZE(kind)) {
        const VECTOR *rows = (const VECTOR *)(source + 8 * (size_t)*index);
        if (streaming) /* the next slices most likely go on with this run */
            prefetch_ahead(rows, slice_bytes);
        UNROLL for (int r = 0; r < SLICE; r++)
            ADD_ENTRY(sum + r * row_vectors, rows + r * row_vectors, value, n, kind);
    }
    /* A gather: each row has its own index and value. */
    for (; gathers; gathers--, index += SLICE, value += SLICE * VALUE_SIZE(kind)) {
        /* Wide rows serve matrices without structure, whose reads the processor cannot foresee. */
        if (bytes == 64)
            UNROLL for (int r = 0; r < SLICE; r++)
                __builtin_prefetch(source + 8 * (size_t)index[LOOKAHEAD + r], 0, 2);
        UNROLL for (int r = 0; r < SLICE; r++)
            ADD_ENTRY(sum + r * row_vectors, (const VECTOR *)(source + 8 * paired_load(index, r)),
                      value + r * VALUE_SIZE(kind), n, kind);
    }
}

/* Of a number for each row of a slice, those that belong with the slice's vector v. */
INLINE VECTOR BY_ROW(const REAL *numbers, const int v, const int row_bytes)
{
#if VECTOR_BYTES == 64
    if (row_bytes == 32)
        return JOINED(SPREAD(numbers[2 * v]), SPREAD(numbers[2 * v + 1]));
#endif
    return numbers[v * VECTOR_BYTES / row_bytes] - (VECTOR){0};
}

INLINE void SWEEP_AS(const Matrix *m, const int64_t *tile, const char *source, char *target,
                     const double *abc, const int bytes, const int kind, const int streaming)
{
    const int slice_bytes = SLICE_BYTES(bytes, kind), slice_vectors = slice_bytes / VECTOR_BYTES;
    const REAL a = abc[0], b = abc[1], c = abc[2];
    const REAL sum_factor = kind == UNIFORM ? abc[0] * m->uniform_value : abc[0];
    const int64_t entries = m->streaming;
    const uint32_t *counts = m->counts, *index = m->indices + tile[2];
    const REAL *diagonal = m->diagonal, *value = (const REAL *)m->values + VALUE_SIZE(kind) * tile[2];

    for (int64_t slice = tile[0], end = tile[1]; slice < end; slice++) {
        const VECTOR *x = (const VECTOR *)(source + slice * slice_bytes);
        VECTOR *y = (VECTOR *)(target + slice * slice_bytes), sum[SLICE * 128 / VECTOR_BYTES];
        if (streaming && diagonal) {
            prefetch_ahead(x, slice_bytes);
            prefetch_ahead(y, slice_bytes);
            prefetch_matrix(diagonal + slice * SLICE, index, value, VALUE_SIZE(kind) * sizeof *value, entries);
        }
        const uint32_t runs = counts[2 * slice], gathers = counts[2 * slice + 1];
        PRODUCT(sum, source, index, value, runs, gathers, bytes, kind, streaming);
        index += runs + SLICE * (size_t)gathers;
        value += VALUE_SIZE(kind) * (runs + SLICE * (size_t)gathers);

        if (diagonal) {
            UNROLL for (int v = 0; v < slice_vectors; v++) {
                const VECTOR own = a * BY_ROW(diagonal + slice * SLICE, v, slice_bytes / SLICE) + b;
                y[v] = sum_factor * sum[v] + (own * x[v] + c * y[v]);
            }
        } else {
            UNROLL for (int v = 0; v < slice_vectors; v++)
                y[v] += sum_factor * sum[v];
        }
    }
}

TARGET static void SWEEP(const Matrix *m, const int64_t *tile, const char *source, char *y, const double *abc)
{
    BY_FORMAT(m, SWEEP_AS, m, tile, source, y, abc)
}

#endif

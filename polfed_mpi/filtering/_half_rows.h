/* The product of one slice, for 32-byte rows in 64-byte registers; _sweep.h includes this. A register holds two real
 * rows, or the real and the imaginary parts of one. */

#define HALF JOIN(SWEEP, half)
#define UNALIGNED JOIN(SWEEP, unaligned)
#define JOINED JOIN(SWEEP, joined)
#define HALF_OF JOIN(SWEEP, half_of)
#define SPREAD JOIN(SWEEP, spread)
#define REAL_PRODUCT JOIN(SWEEP, real_product)
#define COMPLEX_PRODUCT JOIN(SWEEP, complex_product)
#define HALF_ROWS_PRODUCT JOIN(SWEEP, half_rows_product)

typedef REAL HALF __attribute__((vector_size(32)));
typedef REAL UNALIGNED __attribute__((vector_size(64), aligned(32)));

INLINE VECTOR JOINED(HALF low, HALF high)
{
#ifdef POLFED_EMULATE_AVX512
    return (union { HALF halves[2]; VECTOR whole; }){{low, high}}.whole;
#else /* a union would pass through memory */
    return (VECTOR)_mm512_insertf64x4(_mm512_castpd256_pd512((__m256d)low), (__m256d)high, 1);
#endif
}

INLINE HALF HALF_OF(VECTOR whole, const int which)
{
    return (union { VECTOR whole; HALF halves[2]; }){whole}.halves[which];
}

INLINE HALF SPREAD(REAL value)
{
    return value - (HALF){0};
}

/* The off-diagonal product of one slice, in two registers. */
INLINE void REAL_PRODUCT(VECTOR *sum, const char *source, const uint32_t *index, const REAL *value, uint32_t runs,
                         uint32_t gathers, const int kind, const int streaming)
{
    const int value_size = kind == REAL_VALUES;
    HALF gathered[SLICE] = {{0}};
    for (; runs; runs--, index++, value += value_size) {
        const UNALIGNED *pairs = (const UNALIGNED *)(source + 8 * (size_t)*index);
        if (streaming)
            prefetch_ahead(pairs, SLICE * 32);
        UNROLL for (int v = 0; v < SLICE / 2; v++)
            sum[v] += kind == UNIFORM ? pairs[v] : value[0] * pairs[v];
    }
    for (; gathers; gathers--, index += SLICE, value += SLICE * value_size)
        UNROLL for (int r = 0; r < SLICE; r++) {
            const HALF row = *(const HALF *)(source + 8 * paired_load(index, r));
            gathered[r] += kind == UNIFORM ? row : value[r] * row;
        }
    UNROLL for (int v = 0; v < SLICE / 2; v++)
        sum[v] += JOINED(gathered[2 * v], gathered[2 * v + 1]);
}

/* The same in four. The values' imaginary parts are summed apart, so that a row's halves are swapped only once. */
INLINE void COMPLEX_PRODUCT(VECTOR *sum, const char *source, const uint32_t *index, const REAL *value, uint32_t runs,
                            uint32_t gathers, const int streaming)
{
    VECTOR turned[SLICE] = {{0}};
    for (; runs; runs--, index++, value += 2) {
        const VECTOR *rows = (const VECTOR *)(source + 8 * (size_t)*index);
        if (streaming)
            prefetch_ahead(rows, SLICE * 64);
        UNROLL for (int r = 0; r < SLICE; r++) {
            sum[r] += value[0] * rows[r];
            turned[r] += value[1] * rows[r];
        }
    }
    for (; gathers; gathers--, index += SLICE, value += 2 * SLICE)
        UNROLL for (int r = 0; r < SLICE; r++) {
            const VECTOR row = *(const VECTOR *)(source + 8 * paired_load(index, r));
            sum[r] += value[2 * r] * row;
            turned[r] += value[2 * r + 1] * row;
        }
    UNROLL for (int r = 0; r < SLICE; r++)
        sum[r] += JOINED(-HALF_OF(turned[r], 1), HALF_OF(turned[r], 0));
}

INLINE void HALF_ROWS_PRODUCT(VECTOR *sum, const char *source, const uint32_t *index, const REAL *value, uint32_t runs,
                              uint32_t gathers, const int kind, const int streaming)
{
    if (kind == COMPLEX_VALUES)
        COMPLEX_PRODUCT(sum, source, index, value, runs, gathers, streaming);
    else
        REAL_PRODUCT(sum, source, index, value, runs, gathers, kind, streaming);
}

/* The filter's inner loops on row-major blocks of vectors:  y <- a H x + b x + c y,  and the split recurrence's step.
 *
 * packing.py builds the matrix format and kernel.py calls this file through ctypes. */

#include <stddef.h>
#include <stdint.h>
#include <string.h>
#if defined(__x86_64__)
#include <immintrin.h>
#endif

#include "../parallel/_processor.h"

#define SLICE 4 /* rows summed together; packing.py has the same number */
#define LOOKAHEAD 128 /* kernel.py pads the indices by this many */
#define LEAD 1024 /* bytes by which a stream's prefetches are ahead of it; they never fault */
#define MOST_POLES 4 /* split_scheme.py has no scheme with more */
#define UNROLL _Pragma("GCC unroll 16")

enum values { UNIFORM, REAL_VALUES, COMPLEX_VALUES };

#define VALUE_SIZE(kind) (kind == UNIFORM ? 0 : kind == REAL_VALUES ? 1 : 2)
#define PARTS(kind) (kind == COMPLEX_VALUES ? 2 : 1)
#define SLICE_BYTES(bytes, kind) (SLICE * PARTS(kind) * (bytes))

/* Calls `function` with three more arguments, as constants: the bytes of columns in a row, the kind, and streaming. */
#define BY_FORMAT(m, function, ...)                    \
    if (m->wide)                                       \
        BY_KIND(m, 64, 0, function, __VA_ARGS__)       \
    else if (m->streaming)                             \
        BY_KIND(m, 32, 1, function, __VA_ARGS__)       \
    else                                               \
        BY_KIND(m, 32, 0, function, __VA_ARGS__)
#define BY_KIND(m, bytes, streaming, function, ...)                  \
    {                                                                \
        if (m->value_kind == UNIFORM)                                \
            function(__VA_ARGS__, bytes, UNIFORM, streaming);        \
        else if (m->value_kind == REAL_VALUES)                       \
            function(__VA_ARGS__, bytes, REAL_VALUES, streaming);    \
        else                                                         \
            function(__VA_ARGS__, bytes, COMPLEX_VALUES, streaming); \
    }

typedef struct {
    int64_t path;
    int64_t single;     /* floats, not doubles */
    int64_t wide;       /* 64 bytes of columns in a row, not 32 */
    int64_t streaming;  /* if the blocks outgrow the cache, the entries that a slice prefetches; else 0 */
    int64_t value_kind;
    int64_t tile_count;
    const int64_t *tiles;    /* each: first slice, end slice, first index */
    const uint32_t *counts;  /* each slice: runs, gathers */
    const uint32_t *indices; /* where a row of the source starts, in units of 8 bytes */
    const void *values;   /* alongside the indices */
    const void *diagonal; /* NULL: only add a * (off-diagonal product) to y */
    double uniform_value;
} Matrix;

/* The rows of the split recurrence that every other step updates. */
typedef struct {
    const Matrix *matrix; /* reads the other half's psi. Its diagonal has two numbers for each row; see _split.h */
    char *psi;
    char *states;       /* each slice: its rows of every pole but the first */
    const char *source; /* added to the product with a step's weight */
} Half;

typedef struct {
    int64_t poles;
    double centre;         /* K is the matrix less this; 0 unless both halves hold all rows */
    const double *factors; /* each pole: its slope, offset and of_hopping, all complex */
    Half halves[2];
} Split;

typedef void SplitSweep(const Split *, int half, const int64_t *tile, const double *weight);
typedef void Sweep(const Matrix *, const int64_t *tile, const char *source, char *y, const double *abc);
typedef void Overlaps(const double *x, const double *y, int64_t rows, int width, double *sums);

/* index[r], read together with its neighbour: loads are what the loop is short of. */
static inline __attribute__((always_inline)) size_t paired_load(const uint32_t *index, const int r)
{
    uint64_t pair;
    memcpy(&pair, index + (r & ~1), sizeof pair);
    return (r & 1) == (__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__) ? pair >> 32 : (uint32_t)pair;
}

static inline __attribute__((always_inline)) void prefetch_ahead(const void *start, const int bytes)
{
    UNROLL for (int line = 0; line < bytes; line += 64)
        __builtin_prefetch((const char *)start + LEAD + line);
}

/* The processor alone does not keep up with so many streams. All slices prefetch as many entries, since a loop whose
 * length varies is often mispredicted. */
static inline __attribute__((always_inline)) void prefetch_matrix(const void *diagonal, const uint32_t *index,
                                                                  const void *value, const int value_bytes,
                                                                  const int64_t entries)
{
    prefetch_ahead(diagonal, 64);
    for (int64_t entry = 0; entry < entries; entry += 16) {
        prefetch_ahead(index + entry, 16 * sizeof *index);
        prefetch_ahead((const char *)value + entry * value_bytes, 16 * value_bytes);
    }
}

#define JOIN_(a, b) a##_##b
#define JOIN(a, b) JOIN_(a, b)

#define NAME portable
#define TARGET
#define VECTOR_BYTES 16
#include "_sweep.h"

#if defined(__x86_64__)
#define NAME avx2
#define TARGET __attribute__((target("avx2,fma")))
#define VECTOR_BYTES 32
#include "_sweep.h"

#define NAME avx512
#ifdef POLFED_EMULATE_AVX512 /* lets the tests run the 64-byte code on any x86 processor */
#define TARGET
#else
#define TARGET __attribute__((target("avx512f,fma")))
#endif
#define VECTOR_BYTES 64
#include "_sweep.h"
#endif

static Sweep *choose_sweep(const Matrix *m)
{
#if defined(__x86_64__)
    if (m->path == AVX512)
        return m->single ? avx512_float : avx512_double;
    if (m->path != PORTABLE)
        return m->single ? avx2_float : avx2_double;
#endif
    return m->single ? portable_float : portable_double;
}

/* total += weights[0] * x + weights[1] * y, on bytes `first` to `end` of each block. */
static void add_terms(const Matrix *m, char *total, const char *x, const char *y, const double *weights, size_t first,
                      size_t end)
{
#define ADD_TERMS(real)                                                                 \
    const real x_weight = weights[0], y_weight = weights[1];                            \
    for (size_t i = first / sizeof(real); i < end / sizeof(real); i++)                  \
        ((real *)total)[i] += x_weight * ((real *)x)[i] + y_weight * ((real *)y)[i];
    if (m->single) {
        ADD_TERMS(float)
    } else {
        ADD_TERMS(double)
    }
#undef ADD_TERMS
}

/* Takes `steps` steps with three coefficients each. x and y swap roles after every step.
 *
 * If `total` is given, each new term is added to it with its weight. Two terms are added at a time, while their tile
 * is still in cache. */
void polfed_advance(const Matrix *m, char *x, char *y, const double *abc, int64_t steps, int threads, char *total,
                    const double *weights)
{
    Sweep *sweep = choose_sweep(m);
    const size_t slice_bytes = SLICE_BYTES(m->wide ? 64 : 32, m->value_kind);
    (void)threads;
#pragma omp parallel num_threads(threads) if (threads > 1)
    for (int64_t step = 0; step < steps; step++) {
        char *current = step % 2 ? y : x, *next = step % 2 ? x : y;
#pragma omp for schedule(static) /* a thread keeps its rows, and so its cache, from step to step */
        for (int64_t number = 0; number < m->tile_count; number++) {
            const int64_t *tile = m->tiles + 3 * number;
            sweep(m, tile, current, next, abc + 3 * step);
            if (total && (step % 2 || step == steps - 1)) {
                const double pair[] = {step % 2 ? weights[step - 1] : 0, weights[step]};
                add_terms(m, total, current, next, pair, tile[0] * slice_bytes, tile[1] * slice_bytes);
            }
        }
    }
}

static Overlaps *choose_overlaps(const Matrix *m)
{
#if defined(__x86_64__)
    if (m->path == AVX512)
        return avx512_overlaps;
    if (m->path != PORTABLE)
        return avx2_overlaps;
#endif
    (void)m;
    return portable_overlaps;
}

/* As polfed_advance, in double precision. After each step, `sums` gets y'y and y'x, each width x width, where a row
 * holds `width` doubles. They are taken while a tile is still in cache. Each tile has its own place in `partial`, by
 * its rows, and those are added in order: the result does not depend on the threads.
 *
 * If `ghosts` is given, the matrix reads those rows in place of x, and there is one step. */
void polfed_advance_with_overlaps(const Matrix *m, const char *ghosts, char *x, char *y, const double *abc,
                                  int64_t steps, int threads, int width, int64_t slices_in_tile, double *partial,
                                  double *sums)
{
    Sweep *sweep = choose_sweep(m);
    Overlaps *overlaps = choose_overlaps(m);
    const int64_t count = 2 * width * width;
    (void)threads;
#pragma omp parallel num_threads(threads) if (threads > 1)
    for (int64_t step = 0; step < steps; step++) {
        char *current = step % 2 ? y : x, *next = step % 2 ? x : y;
        /* Two sets in turn, so that the other threads need not wait for the one that adds. */
        double *places = partial + step % 2 * m->tile_count * count;
#pragma omp for schedule(static)
        for (int64_t number = 0; number < m->tile_count; number++) {
            const int64_t *tile = m->tiles + 3 * number, first = tile[0] * SLICE * width;
            sweep(m, tile, ghosts ? ghosts : current, next, abc + 3 * step);
            overlaps((double *)current + first, (double *)next + first, (tile[1] - tile[0]) * SLICE, width,
                     places + tile[0] / slices_in_tile * count);
        }
#pragma omp single nowait
        {
            /* In pairs, which keeps the rounding error from growing with the number of tiles. */
            for (int64_t stride = 1; stride < m->tile_count; stride *= 2)
                for (int64_t place = 0; place + stride < m->tile_count; place += 2 * stride)
                    for (int64_t i = 0; i < count; i++)
                        places[place * count + i] += places[(place + stride) * count + i];
            if (m->tile_count)
                memcpy(sums + step * count, places, count * sizeof(double));
        }
    }
}

static SplitSweep *choose_split_sweep(const Matrix *m)
{
#if defined(__x86_64__)
    if (m->path == AVX512)
        return avx512_split;
    if (m->path != PORTABLE)
        return avx2_split;
#endif
    (void)m;
    return portable_split;
}

/* Takes a step of the split recurrence for each complex weight, on the two halves in turn, from `first_half` on. */
void polfed_advance_split(const Split *split, int first_half, const double *weights, int64_t steps, int threads)
{
    SplitSweep *sweep = choose_split_sweep(split->halves[0].matrix);
    (void)threads;
#pragma omp parallel num_threads(threads) if (threads > 1)
    for (int64_t step = 0; step < steps; step++) {
        const int which = (first_half + step) % 2;
        const Matrix *m = split->halves[which].matrix;
#pragma omp for schedule(static)
        for (int64_t number = 0; number < m->tile_count; number++)
            sweep(split, which, m->tiles + 3 * number, weights + 2 * step);
    }
}

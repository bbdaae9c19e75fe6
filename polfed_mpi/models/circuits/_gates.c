/* Applies a circuit to vectors of complex numbers, in place.
 *
 * schedule.py turns the gates into a tree of passes, and gate_kernel.py calls this file through ctypes. */

#include <stddef.h>
#include <stdint.h>

#include "../../parallel/_processor.h"

#define CHUNK_SITES 6 /* passes.py has the same number */
#define STRETCH 2048 /* states of a few vectors that stay in the cache together */
#define SMALLER(a, b) ((a) < (b) ? (a) : (b))
#define UNROLL _Pragma("GCC unroll 16")
#define INLINE static inline __attribute__((always_inline))

/* Runs through all numbers whose bits lie in the mask. */
#define FOR_SUBSETS(subset, mask) \
    for (uint64_t subset = 0, more_ = 1; more_; more_ = subset = (subset - (mask)) & (mask))

enum kind { TILES, ACCUMULATE, DIAGONAL, ROTATIONS, DENSE };

/* A pass, or a loop over tiles whose passes follow it in the array. */
typedef struct {
    int64_t kind;
    int64_t length; /* this node and all below it */
    uint64_t free;  /* the bits of a state that it loops over */
    int64_t site_count;
    int64_t sites[4];
    const double *numbers; /* tangents of rotations, or a dense gate's entries */
    /* A diagonal is a pattern times a scale, in each chunk of consecutive states. */
    const double *patterns;
    const int64_t *pattern_of;
    const double *scales;
} Node;

typedef struct {
    const Node *nodes;
    int64_t length;
} Program;

/* A vector, and the sum that it is added to with a weight. */
typedef struct {
    double *vector;
    double *total;
    const double *weight; /* NULL: nothing is added */
} Operands;

/* Two blocks of vectors, whose size is a whole number of chunks. */
typedef struct {
    int64_t size, left_count, right_count;
    const double *left, *right;
} Overlaps;

typedef void Pass(const Node *, uint64_t tile, const Operands *);

#define JOIN_(a, b) a##_##b
#define JOIN(a, b) JOIN_(a, b)

#define NAME portable
#define TARGET
#define LANE_SITES 0
#define REGISTER_SITES 3
#define EACH_LANE(f, x) f(0, x), f(1, x)
#include "_passes.h"

#if defined(__x86_64__)
#define NAME avx2
#define TARGET __attribute__((target("avx2,fma")))
#define LANE_SITES 1
#define REGISTER_SITES 3
#define EACH_LANE(f, x) f(0, x), f(1, x), f(2, x), f(3, x)
#include "_passes.h"

#define NAME avx512
#ifdef POLFED_EMULATE_AVX512 /* lets the tests run the 64-byte code on any x86 processor */
#define TARGET
#else
#define TARGET __attribute__((target("avx512f,fma")))
#endif
#define LANE_SITES 2
#define REGISTER_SITES 4
#define EACH_LANE(f, x) f(0, x), f(1, x), f(2, x), f(3, x), f(4, x), f(5, x), f(6, x), f(7, x)
#include "_passes.h"
#endif

#if defined(__x86_64__)
#define ON_PATH(path, function) \
    ((path) == AVX512 ? JOIN(avx512, function) : (path) == AVX2 ? JOIN(avx2, function) : JOIN(portable, function))
#else
#define ON_PATH(path, function) ((void)(path), JOIN(portable, function))
#endif

static void run_nodes(Pass *pass, const Node *node, const Node *end, uint64_t tile, const Operands *operands)
{
    for (; node < end; node += node->length)
        if (node->kind == TILES)
            FOR_SUBSETS(part, node->free)
                run_nodes(pass, node + 1, node + node->length, tile | part, operands);
        else
            pass(node, tile, operands);
}

/* Spreads the bits of a number over those of the mask. */
static uint64_t nth_subset(uint64_t number, uint64_t mask)
{
    uint64_t subset = 0;
    for (; number; number >>= 1, mask &= mask - 1)
        subset |= number & 1 ? mask & -mask : 0;
    return subset;
}

/* All threads call this. Every node at the top of a program is a loop over tiles. */
static void share_nodes(Pass *pass, const Node *node, const Node *end, const Operands *operands)
{
    for (; node < end; node += node->length) {
        const int64_t tiles = (int64_t)1 << __builtin_popcountll(node->free);
#pragma omp for schedule(static)
        for (int64_t tile = 0; tile < tiles; tile++)
            run_nodes(pass, node + 1, node + node->length, nth_subset(tile, node->free), operands);
    }
}

/* One vector takes all its steps at once, and so stays in the cache. */
static void evolve(Pass *pass, const Program *programs, int64_t steps, Operands operands, int is_shared)
{
    const double *weights = operands.weight;
    for (int64_t step = 0; step <= steps + (weights != NULL); step++) {
        const Program *program = programs + (step == 0 ? 0 : step < steps ? 1 : 2);
        operands.weight = weights && step && step <= steps ? weights + 2 * (step - 1) : NULL;
        if (step > steps) /* the sum lacks the closing gates, as its terms did */
            operands.vector = operands.total;
        if (is_shared)
            share_nodes(pass, program->nodes, program->nodes + program->length, &operands);
        else
            run_nodes(pass, program->nodes, program->nodes + program->length, 0, &operands);
    }
}

static Operands shifted(Operands all, int64_t states)
{
    return (Operands){all.vector + 2 * states, all.weight ? all.total + 2 * states : NULL, all.weight};
}

/* Runs the first of three programs, then the second steps - 1 times, then the third.
 * With weights, `totals` must be zero, and becomes the weighted sum of the vectors after each step. */
void polfed_evolve(int path, const Program *programs, int64_t size, int64_t count, double *vectors, int64_t steps,
                   const double *weights, double *totals, int threads)
{
    Pass *pass = ON_PATH(path, pass);
    const Operands all = {vectors, totals, weights};
    const int64_t whole = count - count % threads; /* threads take whole vectors, and share the tiles of the rest */
#pragma omp parallel num_threads(threads) if (threads > 1)
    {
#pragma omp for schedule(static)
        for (int64_t j = 0; j < whole; j++)
            evolve(pass, programs, steps, shifted(all, size * j), 0);
        for (int64_t j = whole; j < count; j++)
            evolve(pass, programs, steps, shifted(all, size * j), 1);
    }
}

/* Adds the transpose of one block times the other to `sums`. BLAS takes several times as long on so few vectors. */
void polfed_overlaps(int path, const Overlaps *o, double *sums, int threads)
{
    const int64_t numbers = 2 * o->left_count * o->right_count;
    (void)threads, (void)numbers;
#pragma omp parallel for schedule(static) reduction(+ : sums[:numbers]) num_threads(threads) if (threads > 1)
    for (int64_t first = 0; first < o->size; first += STRETCH)
        ON_PATH(path, overlaps)(o, first, SMALLER(first + STRETCH, o->size), sums);
}

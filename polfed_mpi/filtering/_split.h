/* One tile of one step of the split recurrence, in double precision; _sweep.h includes this.
 *
 * For k poles, with t a row's entry of K psi and d its diagonal, the row's factors are b[j] = d slopes[j] + offsets[j].
 * A step is that of a recursive filter, in the transposed direct form:
 *
 *     state[k] = b[k] psi
 *     psi <- -(t + state[1]) / b[0]
 *     state[j] <- state[j + 1] + of_hopping[j] t + b[j] psi             for 0 < j < k, the only ones that are stored
 *
 * All is complex. Time reversal saves many products: b[k - j] is the conjugate of b[j], of_hopping[k - 1 - j] is that
 * of of_hopping[j], and of_hopping[0] is 1. */

#define COMPLEX JOIN(NAME, complex)
#define FACTORS JOIN(NAME, factors)
#define TRANSPOSED JOIN(NAME, transposed)
#define BY_LANE JOIN(NAME, by_lane)
#define PLUS_PRODUCT JOIN(NAME, plus_product)
#define ADD_SOURCE JOIN(NAME, add_source)
#define UPDATE JOIN(NAME, update)
#define SPLIT_AS JOIN(NAME, split_as)

#define LANES (VECTOR_BYTES / 8)
#if VECTOR_BYTES == 64
#define EACH_LANE(f) (VECTOR){f(0), f(1), f(2), f(3), f(4), f(5), f(6), f(7)}
#elif VECTOR_BYTES == 32
#define EACH_LANE(f) (VECTOR){f(0), f(1), f(2), f(3)}
#else
#define EACH_LANE(f) (VECTOR){f(0), f(1)}
#endif

#define PART(bytes, kind) (kind == COMPLEX_VALUES ? bytes / 8 : 1)
#define APART(part) (part >= LANES ? part / LANES : 1)
/* Loops over a slice's vectors in pairs, each of which holds whole complex numbers. */
#define EACH_PAIR(a, b, vectors, part) \
    UNROLL for (int a = 0, b = APART(part); b < vectors; a++, b++) if (!(a & APART(part)))

typedef struct { VECTOR re, im; } COMPLEX;
typedef struct { COMPLEX slopes[MOST_POLES], offsets[MOST_POLES], of_hopping[MOST_POLES], of_source; } FACTORS;

/* In psi, `part` real parts alternate with as many imaginary parts. This sorts two of its vectors into one of real
 * parts and one of imaginary parts, and is its own inverse. The states stay sorted; kernel.py knows that. */
INLINE COMPLEX TRANSPOSED(VECTOR a, VECTOR b, const int part)
{
#define FIRST(lane) (lane & part ? b[(lane ^ part) % LANES] : a[lane])
#define SECOND(lane) (lane & part ? b[lane] : a[(lane ^ part) % LANES])
    return part >= LANES ? (COMPLEX){a, b} : (COMPLEX){EACH_LANE(FIRST), EACH_LANE(SECOND)};
}

/* Of a number for each row of a slice, those that belong with the lanes of TRANSPOSED, from the slice's vector a on. */
INLINE VECTOR BY_LANE(const double *numbers, const int first, const int a, const int part, const int row_length)
{
    if (row_length >= 2 * LANES)
        return numbers[first + a * LANES / row_length] - (VECTOR){0};
#if VECTOR_BYTES == 32 /* the compiler would choose a slow permutation */
    return _mm256_broadcast_pd((const __m128d *)(numbers + first + a));
#else
    typedef double Unaligned __attribute__((vector_size(VECTOR_BYTES), aligned(8)));
    const VECTOR all = *(const Unaligned *)numbers;
#define OF_ROW(lane) all[(first + ((a + !!(lane & part)) * LANES + (lane & ~part)) / row_length) % LANES]
    return EACH_LANE(OF_ROW);
#endif
}

/* sum + factor x; with the factor's conjugate if `sign` is -1, and with its real part alone if that is 0. */
INLINE COMPLEX PLUS_PRODUCT(COMPLEX sum, COMPLEX factor, COMPLEX x, const int sign)
{
    sum = (COMPLEX){sum.re + factor.re * x.re, sum.im + factor.re * x.im};
    const VECTOR im = sign > 0 ? factor.im : -factor.im;
    return sign ? (COMPLEX){sum.re - im * x.im, sum.im + im * x.re} : sum;
}

INLINE void ADD_SOURCE(VECTOR *sum, const VECTOR *source, COMPLEX weight, const int vectors, const int part)
{
    EACH_PAIR(a, b, vectors, part) {
        const COMPLEX zero = {{0}, {0}}, term = PLUS_PRODUCT(zero, weight, TRANSPOSED(source[a], source[b], part), 1);
        const COMPLEX mixed = TRANSPOSED(term.re, term.im, part);
        sum[a] += mixed.re, sum[b] += mixed.im;
    }
}

/* A slice's own part of the step. `numbers` has d for each of its rows, and then -1 / |b[0]|^2. */
INLINE void UPDATE(VECTOR *psi, VECTOR *states, const VECTOR *sum, const double *numbers, const FACTORS *f,
                   const int bytes, const int kind, const int k)
{
    const int row_length = PARTS(kind) * bytes / 8, vectors = SLICE * row_length / LANES, part = PART(bytes, kind);
    EACH_PAIR(a, b, vectors, part) {
        const VECTOR d = BY_LANE(numbers, 0, a, part, row_length), scale = BY_LANE(numbers, SLICE, a, part, row_length);
        COMPLEX t = TRANSPOSED(sum[a], sum[b], part), own[MOST_POLES], state[MOST_POLES + 1];
        UNROLL for (int j = 0; j <= k / 2; j++)
            own[j] = (COMPLEX){d * f->slopes[j].re + f->offsets[j].re, d * f->slopes[j].im + f->offsets[j].im};
        if (k == 1)
            own[0] = (COMPLEX){d, f->offsets[0].im};
        UNROLL for (int j = 1; j < k; j++)
            state[j] = (COMPLEX){states[(j - 1) * vectors + a], states[(j - 1) * vectors + b]};
        state[k] = PLUS_PRODUCT(t, own[0], TRANSPOSED(psi[a], psi[b], part), -1); /* with the t that always joins it */

        const COMPLEX u = k == 1 ? state[1] : (COMPLEX){t.re + state[1].re, t.im + state[1].im};
        const COMPLEX g = {scale * own[0].re, scale * own[0].im};
        const COMPLEX next = {g.re * u.re + g.im * u.im, g.re * u.im - g.im * u.re};
        const COMPLEX mixed = TRANSPOSED(next.re, next.im, part);
        psi[a] = mixed.re, psi[b] = mixed.im;
        UNROLL for (int j = 1; j < k; j++) {
            COMPLEX z = state[j + 1];
            if (j < k - 1)
                z = PLUS_PRODUCT(z, f->of_hopping[j], t, 2 * j != k - 1);
            z = PLUS_PRODUCT(z, own[2 * j > k ? k - j : j], next, k - 2 * j);
            states[(j - 1) * vectors + a] = z.re, states[(j - 1) * vectors + b] = z.im;
        }
    }
}

INLINE void SPLIT_AS(const Split *split, const int which, const int64_t *tile, const FACTORS *f, const int has_source,
                     const int bytes, const int kind, const int streaming)
{
    const int slice_bytes = SLICE_BYTES(bytes, kind), vectors = slice_bytes / VECTOR_BYTES;
    const Half half = split->halves[which];
    const Matrix *m = half.matrix;
    const char *other = split->halves[1 - which].psi;
    const int64_t entries = m->streaming, poles = split->poles;
    const uint32_t *counts = m->counts, *index = m->indices + tile[2];
    const double *value = (const double *)m->values + VALUE_SIZE(kind) * tile[2], *diagonal = m->diagonal;
    const double centre = split->centre;
    const int has_centre = centre != 0;

    for (int64_t slice = tile[0], end = tile[1]; slice < end; slice++) {
        VECTOR *psi = (VECTOR *)(half.psi + slice * slice_bytes), sum[SLICE * 128 / VECTOR_BYTES];
        VECTOR *states = (VECTOR *)(half.states + slice * (poles - 1) * slice_bytes);
        const double *numbers = diagonal + 2 * SLICE * slice;
        if (streaming) {
            prefetch_ahead(psi, slice_bytes);
            prefetch_matrix(numbers, index, value, VALUE_SIZE(kind) * sizeof *value, entries);
        }
        const uint32_t runs = counts[2 * slice], gathers = counts[2 * slice + 1];
        PRODUCT(sum, other, index, value, runs, gathers, bytes, kind, streaming);
        index += runs + SLICE * (size_t)gathers;
        value += VALUE_SIZE(kind) * (runs + SLICE * (size_t)gathers);
        if (has_source) {
            if (streaming)
                prefetch_ahead(half.source + slice * slice_bytes, slice_bytes);
            ADD_SOURCE(sum, (const VECTOR *)(half.source + slice * slice_bytes), f->of_source, vectors, PART(bytes, kind));
        }
        if (has_centre)
            UNROLL for (int v = 0; v < vectors; v++)
                sum[v] -= centre * ((const VECTOR *)(other + slice * slice_bytes))[v];
        UNROLL for (int k = 1; k <= MOST_POLES; k++)
            if (k == poles) {
                if (streaming)
                    prefetch_ahead((const char *)states + (k - 2) * LEAD, (k - 1) * slice_bytes);
                UPDATE(psi, states, sum, numbers, f, bytes, kind, k);
            }
    }
}

TARGET static void JOIN(NAME, split)(const Split *split, int which, const int64_t *tile, const double *weight)
{
#define SPREAD_COMPLEX(number) (COMPLEX){(number)[0] - (VECTOR){0}, (number)[1] - (VECTOR){0}}
    FACTORS f;
    f.of_source = SPREAD_COMPLEX(weight);
    for (int j = 0; j < split->poles; j++) {
        f.slopes[j] = SPREAD_COMPLEX(split->factors + 6 * j);
        f.offsets[j] = SPREAD_COMPLEX(split->factors + 6 * j + 2);
        f.of_hopping[j] = SPREAD_COMPLEX(split->factors + 6 * j + 4);
    }
    BY_FORMAT(split->halves[which].matrix, SPLIT_AS, split, which, tile, &f, weight[0] != 0 || weight[1] != 0)
}

#undef EACH_LANE

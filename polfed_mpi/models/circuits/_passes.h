/* The passes, for one instruction set. _gates.c includes this once for each.
 *
 * A register holds consecutive states, each as its real and imaginary part. So the lowest LANE_SITES sites lie
 * within a register, and a pass holds 2^REGISTER_SITES registers to reach that many more. */

#define Vector JOIN(NAME, Vector)
#define Indices JOIN(NAME, Indices)
#define F(function) JOIN(NAME, function)
#define LANES (2 << LANE_SITES)
#define REGISTERS (1 << REGISTER_SITES)

typedef double Vector __attribute__((vector_size(8 * LANES), aligned(8), may_alias));
typedef int64_t Indices __attribute__((vector_size(8 * LANES)));

/* Lane i gets lane i ^ x. With x = 1 that swaps real and imaginary parts, and with 2 << site it flips the spin. */
#define PARTNER(lane, x) (((lane) ^ (x)) % LANES)
#ifdef __clang__
#define FLIP(v, x) __builtin_shufflevector(v, v, EACH_LANE(PARTNER, x))
#else
#define FLIP(v, x) __builtin_shuffle(v, (Indices){EACH_LANE(PARTNER, x)})
#endif
#define FLIP_SPINS(v, x) ((x) == 0 ? (v) : (x) == 2 ? FLIP(v, 2) : (x) == 4 ? FLIP(v, 4) : FLIP(v, 6))
#define SIGN(lane, x) ((lane) & (x) ? 1.0 : -1.0)
#define SIGNS(x) ((Vector){EACH_LANE(SIGN, x)})
#define AT(numbers, state) (*(Vector *)((numbers) + 2 * (state)))

/* Rotations without their cosines, which the diagonal holds: one multiply-add for each number and site. */
TARGET INLINE void F(butterflies)(Vector *v, const double *tangents, const int sites)
{
    UNROLL for (int site = 0; site < sites; site++)
        UNROLL for (int down = 0; down < 1 << sites; down++)
            if (!(down >> site & 1)) {
                const int up = down | 1 << site;
                const Vector was_down = v[down];
                v[down] -= tangents[site] * v[up];
                v[up] += tangents[site] * was_down;
            }
}

TARGET INLINE void F(rotations)(const Node *node, double *x, const int sites)
{
    const uint64_t free = node->free;
    double tangents[REGISTER_SITES];
    size_t offsets[REGISTERS] = {0};
    UNROLL for (int site = 0; site < sites; site++) {
        tangents[site] = node->numbers[site];
        UNROLL for (int r = 0; r < 1 << site; r++)
            offsets[r | 1 << site] = offsets[r] + ((size_t)1 << node->sites[site]);
    }
    FOR_SUBSETS(state, free) {
        Vector v[REGISTERS];
        UNROLL for (int r = 0; r < 1 << sites; r++)
            v[r] = AT(x, state + offsets[r]);
        F(butterflies)(v, tangents, sites);
        UNROLL for (int r = 0; r < 1 << sites; r++)
            AT(x, state + offsets[r]) = v[r];
    }
}

/* A diagonal, and perhaps then rotations on all the lowest sites. */
TARGET INLINE void F(diagonal)(const Node *node, uint64_t tile, double *x, const int rotates)
{
    const Node own = *node;
    double tangents[LANE_SITES + REGISTER_SITES];
    UNROLL for (int site = 0; site < LANE_SITES + REGISTER_SITES; site++)
        tangents[site] = rotates ? own.numbers[site] : 0;
    FOR_SUBSETS(part, own.free) {
        const uint64_t state = tile | part, chunk = state >> CHUNK_SITES;
        const uint64_t place = (own.pattern_of[chunk] << CHUNK_SITES) + state % (1 << CHUNK_SITES);
        const Vector *pattern = &AT(own.patterns, 2 * place); /* real parts, and imaginary ones with their signs */
        const double real = own.scales[2 * chunk];
        const Vector imaginary = own.scales[2 * chunk + 1] * SIGNS(1);
        Vector v[REGISTERS], *block = &AT(x, state);
        UNROLL for (int r = 0; r < REGISTERS; r++) {
            v[r] = pattern[2 * r] * block[r] + pattern[2 * r + 1] * FLIP(block[r], 1);
            v[r] = real * v[r] + imaginary * FLIP(v[r], 1);
            UNROLL for (int site = 0; site < LANE_SITES * rotates; site++)
                v[r] += tangents[site] * SIGNS(2 << site) * FLIP_SPINS(v[r], 2 << site);
        }
        F(butterflies)(v, tangents + LANE_SITES, REGISTER_SITES * rotates);
        UNROLL for (int r = 0; r < REGISTERS; r++)
            block[r] = v[r];
    }
}

/* A gate on two sites. `low` and `high` are 2 << site for a site within a register, and 0 for others. */
TARGET INLINE void F(dense)(const Node *node, double *x, const int low, const int high)
{
    const uint64_t free = node->free;
    const size_t first = (size_t)1 << node->sites[0], second = (size_t)1 << node->sites[1];
    const size_t offsets[4] = {0, first, second, first + second};
    const int apart = (low ? 0 : 1) | (high ? 0 : 2); /* the gate's bits that choose a register */
    const Vector *entries = (const Vector *)node->numbers; /* by register, flipped spins, and real or imaginary */
    FOR_SUBSETS(state, free) {
        Vector v[4];
        UNROLL for (int r = 0; r < 4; r++)
            v[r] = AT(x, state + offsets[r & apart]);
        UNROLL for (int r = 0; r < 4; r++) {
            if (r & ~apart)
                continue;
            Vector real = entries[8 * r] * v[r], imaginary = entries[8 * r + 1] * v[r];
            UNROLL for (int flips = 1; flips < 4; flips++) {
                const Vector source = FLIP_SPINS(v[r ^ flips], (flips & 1 ? low : 0) | (flips & 2 ? high : 0));
                real += entries[8 * r + 2 * flips] * source;
                imaginary += entries[8 * r + 2 * flips + 1] * source;
            }
            AT(x, state + offsets[r]) = real - FLIP(imaginary, 1);
        }
    }
}

TARGET INLINE void F(accumulate)(uint64_t free, const double *x, double *total, const double *weight)
{
    const double real = weight[0];
    const Vector imaginary = weight[1] * SIGNS(1);
    FOR_SUBSETS(state, free)
        AT(total, state) += real * AT(x, state) + imaginary * FLIP(AT(x, state), 1);
}

/* Each call below has constant arguments, and so becomes a loop of its own. */
TARGET static void F(pass)(const Node *node, uint64_t tile, const Operands *operands)
{
    double *x = operands->vector + 2 * tile;
    switch (node->kind) {
    case ACCUMULATE:
        if (operands->weight)
            F(accumulate)(node->free, x, operands->total + 2 * tile, operands->weight);
        break;
    case DIAGONAL:
        node->site_count ? F(diagonal)(node, tile, operands->vector, 1) : F(diagonal)(node, tile, operands->vector, 0);
        break;
    case ROTATIONS:
        node->site_count == 1   ? F(rotations)(node, x, 1)
        : node->site_count == 2 ? F(rotations)(node, x, 2)
        : node->site_count == 3 ? F(rotations)(node, x, 3)
                                : F(rotations)(node, x, REGISTER_SITES);
        break;
    case DENSE:
        node->sites[0] >= LANE_SITES  ? F(dense)(node, x, 0, 0)
        : node->sites[1] < LANE_SITES ? F(dense)(node, x, 2, 4)
        : node->sites[0] == 0         ? F(dense)(node, x, 2, 0)
                                      : F(dense)(node, x, 4, 0);
    }
}

/* Adds the sums of left[i] * right[j] over a stretch of states. Ragged blocks repeat their last vector. */
TARGET static void F(overlaps)(const Overlaps *o, int64_t first, int64_t end, double *sums)
{
    enum { LEFT = REGISTERS / 4, RIGHT = 2 };
    for (int64_t i = 0; i < o->left_count; i += LEFT)
        for (int64_t j = 0; j < o->right_count; j += RIGHT) {
            const double *left[LEFT], *right[RIGHT];
            Vector alike[LEFT][RIGHT] = {0}, crossed[LEFT][RIGHT] = {0};
            UNROLL for (int a = 0; a < LEFT; a++)
                left[a] = o->left + 2 * o->size * SMALLER(i + a, o->left_count - 1);
            UNROLL for (int b = 0; b < RIGHT; b++)
                right[b] = o->right + 2 * o->size * SMALLER(j + b, o->right_count - 1);
            for (int64_t state = first; state < end; state += LANES / 2)
                UNROLL for (int a = 0; a < LEFT; a++)
                    UNROLL for (int b = 0; b < RIGHT; b++) {
                        alike[a][b] += AT(left[a], state) * AT(right[b], state);
                        crossed[a][b] += AT(left[a], state) * FLIP(AT(right[b], state), 1);
                    }
            UNROLL for (int a = 0; a < LEFT; a++)
                UNROLL for (int b = 0; b < RIGHT; b++)
                    if (i + a < o->left_count && j + b < o->right_count) {
                        double *sum = sums + 2 * ((i + a) * o->right_count + j + b);
                        UNROLL for (int lane = 0; lane < LANES; lane += 2) {
                            sum[0] += alike[a][b][lane] - alike[a][b][lane + 1];
                            sum[1] += crossed[a][b][lane] + crossed[a][b][lane + 1];
                        }
                    }
        }
}

#undef NAME
#undef TARGET
#undef LANE_SITES
#undef REGISTER_SITES
#undef EACH_LANE

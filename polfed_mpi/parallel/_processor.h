/* What every kernel tells compiled.py: the processor's widest instruction set, and whether it has threads. */

#ifdef _OPENMP
#include <omp.h>
#endif

enum path { PORTABLE, AVX2, AVX512 };

int polfed_best_path(void)
{
#if defined(__x86_64__)
    __builtin_cpu_init();
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
        return __builtin_cpu_supports("avx512f") ? AVX512 : AVX2;
#endif
    return PORTABLE;
}

/* Also starts OpenMP, if loading has not: LLVM's and Intel's wait for their first call. */
int polfed_has_threads(void)
{
#ifdef _OPENMP
    return omp_get_max_threads() > 0;
#else
    return 0;
#endif
}

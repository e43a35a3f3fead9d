/* Nothing but independent fused multiply-adds. Returns how many it did. */
#ifdef __AVX512F__
enum { LANES = 8 };
#else
enum { LANES = 4 };
#endif
enum { CHAINS = 12 };
typedef double vec __attribute__((vector_size(8 * LANES)));

volatile double sink;

long peak(int threads, long turns, double scale, double shift) {
    long count = 0;
#pragma omp parallel num_threads(threads) reduction(+ : count)
    {
        vec sums[CHAINS];
        for (int k = 0; k < CHAINS; k++) sums[k] = (vec){0} + sink + k;
        for (long turn = 0; turn < turns; turn++)
            for (int k = 0; k < CHAINS; k++) sums[k] = sums[k] * scale + shift;
        for (int k = 0; k < CHAINS; k++)
            for (int lane = 0; lane < LANES; lane++) sink = sums[k][lane];
        count += turns * CHAINS * LANES;
    }
    return count;
}

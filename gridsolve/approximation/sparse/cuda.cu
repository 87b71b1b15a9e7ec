// A function on a sparse grid is a sum of coefficient * product of one-dimensional factors.
// One function tabulates the factors at each point, and `sum_terms` adds up the terms. Points are the last axis of
// every array, so neighbouring threads read and write neighbouring words. The host defines LANES and MAX_HEIGHT.

typedef long long Index;

enum { LINEAR, QUADRATIC, CUBIC, MODIFIED, ZERO_BOUNDARY, BOUNDARY_POINTS };  // as in sparse/functions.py
enum { HEIGHT, SLOT, SHIFT, SKIP, FIRST_FACTOR, END_FACTOR, COLUMNS };        // as in sparse/tree.py
#define ABSENT 0xFFFFFFFFu

__device__ inline Index thread_number() { return (Index)blockIdx.x * blockDim.x + threadIdx.x; }

struct Factor {
    Index node;
    double value, slope;
};

// `basis_function` of sparse/functions.py, which explains it.
__device__ inline Factor basis_function(const Index kind, const Index depth, const double x) {
    if (depth == 0 && kind < ZERO_BOUNDARY) return {0, 1.0, 0.0};
    if (depth < 2 && kind == BOUNDARY_POINTS) return depth == 0 ? Factor{0, 1.0 - x, -1.0} : Factor{1, x, 1.0};
    if (depth == 1 && kind <= CUBIC) return {x >= 0.5 ? 2 : 1, fabs(2.0 * x - 1.0), x >= 0.5 ? 2.0 : -2.0};

    const bool interior = MODIFIED <= kind && kind <= ZERO_BOUNDARY;
    const Index cells = 1LL << (interior ? depth : kind <= CUBIC ? depth - 1 : depth - 2);
    const double inside = x > 0.0 ? (x < 1.0 ? x : 1.0) : 0.0;
    const Index cell = inside < 1.0 ? (Index)(inside * cells) : cells - 1;
    const double s = 2.0 * (inside * cells - cell);
    double value, slope;
    if (kind == QUADRATIC || kind == CUBIC) {
        const double tilt = kind == QUADRATIC || depth <= 2 ? 0.0 : cell & 1 ? 1.0 / 3.0 : -1.0 / 3.0;
        const double bump = s * (2.0 - s), line = 1.0 + tilt * (s - 1.0);
        value = bump * line;
        slope = (2.0 - 2.0 * s) * line + bump * tilt;
    } else {
        const bool falls = kind == MODIFIED ? cell == 0 || (s >= 1.0 && cell < cells - 1) : s >= 1.0;
        value = falls ? 2.0 - s : s;
        slope = falls ? -1.0 : 1.0;
    }
    slope *= 2.0 * cells;
    return {cells + cell + (interior ? -1 : 1), value + slope * (x - inside), slope};
}

// A thread for each dimension and point. `frame` has the rows lower bound and width.
extern "C" __global__ void sparse_factors(
    const long long threads, const long long points, const long long depths, const double* __restrict__ x,
    const double* __restrict__ frame, double* __restrict__ values, double* __restrict__ slopes,
    unsigned char* __restrict__ sides, const long long kind) {
    const Index thread = thread_number(), dimension = thread / points, point = thread % points;
    if (thread >= threads) return;
    const double width = frame[threads / points + dimension], unit = (x[thread] - frame[dimension]) / width;
    for (Index depth = 0; depth < depths; ++depth) {
        const Factor factor = basis_function(kind, depth, unit);
        const Index at = (dimension * depths + depth) * points + point;
        values[at] = factor.value;
        slopes[at] = factor.slope / width;
        sides[at] = factor.node & 1;
    }
}

// The walk of sparse/tree.py, with a thread for each point and each LANES outputs, which stay in registers.
// `coefficients` has `stride` numbers a vertex, a multiple of LANES. `place` has each slot's place among the `chosen`
// dimensions, or -1. The results are sums[output, point] and gradients[output, place, point].
extern "C" __global__ void sum_terms(
    const long long threads, const long long points, const long long subspace_count,
    const long long* __restrict__ subspaces, const unsigned int* __restrict__ children,
    const unsigned int* __restrict__ factor_slots, const double* __restrict__ coefficients, const long long stride,
    const double* __restrict__ values, const double* __restrict__ slopes, const unsigned char* __restrict__ sides,
    const long long* __restrict__ place, const long long chosen, double* __restrict__ sums,
    double* __restrict__ gradients) {
    const Index thread = thread_number(), first_output = thread / points * LANES, point = thread % points;
    if (thread >= threads) return;
    for (Index row = first_output * chosen; row < (first_output + LANES) * chosen; ++row)
        gradients[row * points + point] = 0.0;

    double sum[LANES] = {};
    unsigned int vertex[MAX_HEIGHT + 1];
    vertex[0] = 0;
    for (Index s = 0; s < subspace_count;) {
        const Index* subspace = subspaces + s * COLUMNS;
        const Index height = subspace[HEIGHT], first = subspace[FIRST_FACTOR], end = subspace[END_FACTOR];
        vertex[height] = children[subspace[SHIFT] + 2LL * vertex[height - 1] + sides[subspace[SLOT] * points + point]];
        if (vertex[height] == ABSENT) {
            s = subspace[SKIP];
            continue;
        }
        const double* own = coefficients + vertex[height] * stride + first_output;
        double weight = 1.0;
        for (Index k = first; k < end; ++k) weight *= values[factor_slots[k] * points + point];
        for (int lane = 0; lane < LANES; ++lane) sum[lane] += weight * own[lane];

        for (Index i = first; chosen && i < end; ++i) {
            const Index along = place[factor_slots[i]];
            if (along < 0) continue;
            double slope = 1.0;
            for (Index k = first; k < end; ++k) slope *= (k == i ? slopes : values)[factor_slots[k] * points + point];
            for (int lane = 0; lane < LANES; ++lane)
                gradients[((first_output + lane) * chosen + along) * points + point] += slope * own[lane];
        }
        ++s;
    }
    for (int lane = 0; lane < LANES; ++lane) sums[(first_output + lane) * points + point] = sum[lane];
}

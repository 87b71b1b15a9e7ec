// A Smolyak polynomial is a sum of coefficient * product of one-dimensional polynomials. Points are the last axis of
// every array, so neighbouring threads read and write neighbouring words.

typedef long long Index;

__device__ inline Index thread_number() { return (Index)blockIdx.x * blockDim.x + threadIdx.x; }

// A thread for each dimension and point, as in `_tabulate` of horner.py.
extern "C" __global__ void smolyak_factors(
    const long long threads, const long long points, const long long* __restrict__ first_slots,
    const double* __restrict__ x, const double* __restrict__ frame, double* __restrict__ values,
    double* __restrict__ slopes) {
    const Index thread = thread_number(), j = thread / points, point = thread % points, d = threads / points;
    if (thread >= threads) return;
    const double scale = frame[d + j], lower = frame[2 * d + j], upper = frame[3 * d + j];
    const double edge = x[thread] < lower ? lower : upper < x[thread] ? upper : x[thread];
    const double z = (edge - frame[j]) * scale;
    double value = z, slope = scale, value_before = 1.0, slope_before = 0.0;
    for (Index slot = first_slots[j]; slot < first_slots[j + 1]; ++slot) {
        values[slot * points + point] = value + slope * (x[thread] - edge);
        slopes[slot * points + point] = slope;
        const double next_value = 2.0 * z * value - value_before;
        const double next_slope = 2.0 * (z * slope + scale * value) - slope_before;
        value_before = value, slope_before = slope, value = next_value, slope = next_slope;
    }
}

// A thread for each column and point. A term's factors are slots[starts[term]] and on, up to the next term's. `place`
// has each slot's place among the `chosen` dimensions, or -1. It fills sums[column, point] and
// gradients[column, place, point].
extern "C" __global__ void smolyak_sums(
    const long long threads, const long long points, const long long terms, const long long* __restrict__ starts,
    const long long* __restrict__ slots, const double* __restrict__ coefficients, const double* __restrict__ values,
    const double* __restrict__ slopes, const long long* __restrict__ place, const long long chosen,
    double* __restrict__ sums, double* __restrict__ gradients) {
    const Index thread = thread_number(), column = thread / points, point = thread % points;
    if (thread >= threads) return;
    for (Index along = 0; along < chosen; ++along) gradients[(column * chosen + along) * points + point] = 0.0;
    double sum = 0.0;
    for (Index term = 0; term < terms; ++term) {
        const Index first = starts[term], end = starts[term + 1];
        const double coefficient = coefficients[column * terms + term];
        double product = coefficient;
        for (Index k = first; k < end; ++k) product *= values[slots[k] * points + point];
        sum += product;
        for (Index i = first; chosen && i < end; ++i) {
            const Index along = place[slots[i]];
            if (along < 0) continue;
            double slope = coefficient;
            for (Index k = first; k < end; ++k) slope *= (k == i ? slopes : values)[slots[k] * points + point];
            gradients[(column * chosen + along) * points + point] += slope;
        }
    }
    sums[thread] = sum;
}

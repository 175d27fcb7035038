/* The workloads by hand, with RK4. LANES members run side by side; LAGS sizes the chain. */
#include <math.h>
#include <string.h>

#define RK4_STEP(rates, size, x, dt)                                             \
    do {                                                                         \
        double k1[size], k2[size], k3[size], k4[size], at[size];                 \
        rates(x, k1);                                                            \
        for (int i = 0; i < size; i++) at[i] = x[i] + dt / 2 * k1[i];            \
        rates(at, k2);                                                           \
        for (int i = 0; i < size; i++) at[i] = x[i] + dt / 2 * k2[i];            \
        rates(at, k3);                                                           \
        for (int i = 0; i < size; i++) at[i] = x[i] + dt * k3[i];                \
        rates(at, k4);                                                           \
        for (int i = 0; i < size; i++)                                           \
            x[i] += dt / 6 * (k1[i] + 2 * k2[i] + 2 * k3[i] + k4[i]);            \
    } while (0)

static inline double leaving(double n) {
    return ((1.4877e-7 * n - 2.9815e-3) * n + 15.0912) / 3600;
}

/* The gain is data here, as it is for every other peer, so both gates need their own tanh. */
static double gain[2][4], reference[4];

static inline void mfd_rates(const double *restrict n, double *restrict rate) {
    for (int lane = 0; lane < LANES; lane++) {
        double n11 = n[lane], n12 = n[LANES + lane];
        double n21 = n[2 * LANES + lane], n22 = n[3 * LANES + lane];
        double drive12 = 0, drive21 = 0;
#pragma GCC unroll 4
        for (int i = 0; i < 4; i++) {
            double error = n[i * LANES + lane] - reference[i];
            drive12 += gain[0][i] * error;
            drive21 += gain[1][i] * error;
        }
        double first = leaving(n11 + n12), second = leaving(n21 + n22);
        double inward = (0.5267 + 0.4 * tanh(drive12)) * first * n12;
        double outward = (0.5267 + 0.4 * tanh(drive21)) * second * n21;
        rate[lane] = 1.6 + outward - first * n11;
        rate[LANES + lane] = 1.6 - inward;
        rate[2 * LANES + lane] = 1.6 - outward;
        rate[3 * LANES + lane] = 1.6 + inward - second * n22;
    }
}

void mfd(const double *gains, const double *references, const double *starts, int members,
         int steps, int every, double dt, double *out) {
    memcpy(gain, gains, sizeof gain);
    memcpy(reference, references, sizeof reference);
    int rows = steps / every + 1;
    for (int base = 0; base < members; base += LANES) {
        int used = members - base < LANES ? members - base : LANES;
        double x[4 * LANES];
        for (int i = 0; i < 4 * LANES; i++)
            x[i] = starts[4 * (base + i % LANES % used) + i / LANES];
        for (int row = 0; row < rows; row++) {
            for (int step = 0; row && step < every; step++) RK4_STEP(mfd_rates, 4 * LANES, x, dt);
            for (int lane = 0; lane < used; lane++)
                for (int i = 0; i < 4; i++)
                    out[4 * ((base + lane) * rows + row) + i] = x[i * LANES + lane];
        }
    }
}

static inline void chain_rates(const double *restrict x, double *restrict rate) {
    rate[0] = 5 * (1 - x[0]);
    for (int i = 1; i < LAGS; i++) rate[i] = 5 * (x[i - 1] - x[i]);
}

void chain(int steps, double dt, double *out) {
    double x[LAGS] = {0};
    for (int row = 0; row <= steps; row++) {
        if (row) RK4_STEP(chain_rates, LAGS, x, dt);
        memcpy(out + row * LAGS, x, sizeof x);
    }
}

/* The one-state likelihood of kernels.py, as fast as plain C will go.
 *
 * It has no blanks, no diffuse start and no checks. Arrays are (period, series), so that the compiler
 * can vectorise the inner loop, and one logarithm serves the product of STRETCH periods' variances. */
#include <math.h>

void logliks(int periods, int count, const double *restrict theta, const double *restrict u,
             const double *restrict y, double *restrict total) {
  const double *T = theta, *Q = T + count, *H = Q + count, *B = H + count;
  double mean[count], variance[count], product[count];
  for (int i = 0; i < count; i++)
    mean[i] = 0, variance[i] = 10, product[i] = 1, total[i] = -periods * log(2 * M_PI) / 2;
  for (int t = 0; t < periods; t++) {
    const double *seen = y + t * count, *next = u + (t + 1) % periods * count;
    for (int i = 0; i < count; i++) {
      double error = seen[i] - mean[i], F = variance[i] + H[i], r = 1 / F, gain = variance[i] * r;
      total[i] -= error * error * r / 2;
      product[i] *= F;
      mean[i] = T[i] * (mean[i] + gain * error) + B[i] * next[i];
      variance[i] = T[i] * T[i] * gain * H[i] + Q[i];
    }
    if ((t + 1) % STRETCH == 0 || t + 1 == periods)
      for (int i = 0; i < count; i++) total[i] -= log(product[i]) / 2, product[i] = 1;
  }
}

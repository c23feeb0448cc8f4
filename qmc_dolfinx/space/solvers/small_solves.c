/* Many small dense systems at once, one in each lane of the processor's vectors.
 *
 * There is no pivoting: a Galerkin projection keeps the symmetric part positive definite.
 */
FOR_EACH_PROCESSOR
/* systems is (n, n + 1, count): matrices with the right-hand side as the last column.
 * solutions is (n, count), count is a multiple of LANES, and work holds n (n + 1) LANES. */
void run(long n, long count, const double *systems, double *solutions, lanes *work)
{
    const long width = n + 1;
    for (long first = 0; first < count; first += LANES) {
        /* Doolittle by rows; work keeps U, with the reciprocals of its diagonal. */
        for (long i = 0; i < n; i++) {
            lanes *row = work + i * width;
            for (long j = 0; j < width; j++)
                memcpy(row + j, systems + (i * width + j) * count + first, sizeof(lanes));
            long k = 0;
            for (; k + 3 < i; k += 4) { /* four pivots a pass spare most loads and stores */
                const lanes *p = work + k * width, *q = p + width, *r = q + width, *s = r + width;
                const lanes a = row[k] * p[k];
                const lanes b = (row[k + 1] - a * p[k + 1]) * q[k + 1];
                const lanes c = (row[k + 2] - a * p[k + 2] - b * q[k + 2]) * r[k + 2];
                const lanes d = (row[k + 3] - a * p[k + 3] - b * q[k + 3] - c * r[k + 3]) * s[k + 3];
                for (long j = k + 4; j < width; j++)
                    row[j] -= (a * p[j] + b * q[j]) + (c * r[j] + d * s[j]);
            }
            for (; k < i; k++) {
                const lanes *upper = work + k * width;
                const lanes a = row[k] * upper[k];
                for (long j = k + 1; j < width; j++)
                    row[j] -= a * upper[j];
            }
            row[i] = 1.0 / row[i];
        }
        for (long i = n - 1; i >= 0; i--) {
            lanes *row = work + i * width;
            lanes sum = row[n];
            for (long j = i + 1; j < n; j++)
                sum -= row[j] * work[j * width + n];
            row[n] = sum * row[i];
            memcpy(solutions + i * count + first, row + n, sizeof(lanes));
        }
    }
}

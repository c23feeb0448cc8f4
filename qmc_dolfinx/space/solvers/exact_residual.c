/* high + low -= A x, for A stored by rows, with every rounding error caught in low. */
void run(long rows, const int *starts, const int *columns, const double *entries, const double *x,
         double *high, double *low)
{
    for (long i = 0; i < rows; i++)
        for (int k = starts[i]; k < starts[i + 1]; k++) {
            const double product = -entries[k] * x[columns[k]], sum = high[i] + product;
            const double share = sum - high[i];
            low[i] += (high[i] - (sum - share)) + (product - share);
            low[i] += fma(-entries[k], x[columns[k]], -product);
            high[i] = sum;
        }
}

/* A sparse matrix, stored by columns, times LANES vectors at once, plus one more vector.
 *
 * coefficients is (any, LANES), work (rows, LANES) and systems (LANES, rows). Column j stands for the
 * sum of the coefficients members[firsts[j]] … members[firsts[j + 1] − 1]. */
FOR_EACH_PROCESSOR
void run(long rows, long columns, const int *starts, const int *places, const double *values,
         const int *firsts, const int *members, const lanes *coefficients, const double *constant,
         lanes *work, double *systems)
{
    memset(work, 0, rows * sizeof(lanes));
    for (long j = 0; j < columns; j++) {
        lanes coefficient = coefficients[members[firsts[j]]];
        for (int k = firsts[j] + 1; k < firsts[j + 1]; k++)
            coefficient += coefficients[members[k]];
        for (int k = starts[j]; k < starts[j + 1]; k++)
            work[places[k]] += values[k] * coefficient;
    }
    for (long i = 0; i < rows; i++)
        for (int lane = 0; lane < LANES; lane++)
            systems[lane * rows + i] = work[i][lane] + constant[i];
}

/* A sparse matrix, stored by columns, times LANES vectors at once, plus one more vector.
 *
 * features is (columns, LANES), work (rows, LANES) and systems (LANES, rows). */
FOR_EACH_PROCESSOR
void run(long rows, long columns, const int *starts, const int *places, const double *values,
         const lanes *features, const double *fixed, lanes *work, double *systems)
{
    memset(work, 0, rows * sizeof(lanes));
    for (long j = 0; j < columns; j++) {
        const lanes feature = features[j];
        for (int k = starts[j]; k < starts[j + 1]; k++)
            work[places[k]] += values[k] * feature;
    }
    for (long i = 0; i < rows; i++)
        for (int lane = 0; lane < LANES; lane++)
            systems[lane * rows + i] = work[i][lane] + fixed[i];
}

/* The discontinuous Galerkin method for H y' + (I - shift H) y = load, with H upper Hessenberg.
 *
 * In the eigenvectors of the step's derivative matrix, its eight nodes decouple into four complex
 * systems (I + (mu / size - shift) H) x = b and their conjugates. The four are solved side by side.
 * They need no pivoting, since the numerical range of such a matrix stays away from 0. */
typedef double four __attribute__((vector_size(32), aligned(8)));
typedef struct { four re, im; } number;
typedef struct { number mu, to_modes[8], to_nodes[8]; double impulse[8], at_end[8]; } tables;

#define TIMES(a, b) ((number){(a).re * (b).re - (a).im * (b).im, (a).re * (b).im + (a).im * (b).re})
#define SUBTRACT(x, a, b) { const number p = TIMES(a, b); (x).re -= p.re; (x).im -= p.im; }

/* loads and solution are (steps, 8, m). work is (m + 2, m): the factors, x, and H y at the last
 * step's end. The factors hold the multipliers below the diagonal, and 1 / pivot on it. */
FOR_EACH_PROCESSOR
void run(long m, long steps, const double *h, const double *shift, const double *sizes,
         const tables *table, const double *loads, double *solution, number *work)
{
    number *factors = work, *x = work + m * m;
    double *stored = (double *)(x + m), *last = stored + m, factored = 0;
    memset(stored, 0, m * sizeof(double));
    for (long step = 0; step < steps; step++, loads += 8 * m, solution += 8 * m) {
        const double size = sizes[step];
        if (fabs(size - factored) > 1e-13 * size) {
            const number c = {table->mu.re / size - *shift, table->mu.im / size};
            for (long i = 0; i < m; i++) {
                number *row = factors + i * m;
                for (long j = i ? i - 1 : 0; j < m; j++)
                    row[j] = (number){c.re * h[i * m + j], c.im * h[i * m + j]};
                row[i].re += 1;
                if (i) {
                    const number multiplier = row[i - 1] = TIMES(row[i - 1], row[i - 1 - m]);
                    for (long j = i; j < m; j++)
                        SUBTRACT(row[j], multiplier, row[j - m]);
                }
                const four square = row[i].re * row[i].re + row[i].im * row[i].im;
                row[i] = (number){row[i].re / square, -row[i].im / square};
            }
            factored = size;
        }
        for (long i = 0; i < m; i++) {
            number sum = {0};
            for (long node = 0; node < 8; node++) {
                const double b = loads[node * m + i] + table->impulse[node] * stored[i] / size;
                sum.re += table->to_modes[node].re * b;
                sum.im += table->to_modes[node].im * b;
            }
            if (i)
                SUBTRACT(sum, factors[i * m + i - 1], x[i - 1]);
            x[i] = sum;
        }
        for (long i = m - 1; i >= 0; i--) {
            number sum = x[i];
            for (long j = i + 1; j < m; j++)
                SUBTRACT(sum, factors[i * m + j], x[j]);
            x[i] = TIMES(sum, factors[i * m + i]);
            last[i] = 0;
            for (long node = 0; node < 8; node++) {
                const four y = TIMES(table->to_nodes[node], x[i]).re;
                solution[node * m + i] = (y[0] + y[1]) + (y[2] + y[3]);
                last[i] += table->at_end[node] * solution[node * m + i];
            }
        }
        for (long i = 0; i < m; i++) {
            stored[i] = 0;
            for (long j = i ? i - 1 : 0; j < m; j++)
                stored[i] += h[i * m + j] * last[j];
        }
    }
}

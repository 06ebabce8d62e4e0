/* Sinkhorn and IBP as a program that bench_ot can run: cc -O2 sinkhorn.c -o sinkhorn -lm */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static const char *folder;

static FILE *open_file(const char *name, const char *mode) {
    char path[4096];
    snprintf(path, sizeof path, "%s/%s", folder, name);
    return fopen(path, mode);
}

static double setting(const char *wanted) {
    char key[64], value[64];
    double found = NAN;
    FILE *file = open_file("problem.txt", "r");
    while (fscanf(file, "%63s %63s", key, value) == 2)
        if (!strcmp(key, wanted)) found = atof(value);
    fclose(file);
    return found;
}

/* NULL if there is no such file. */
static double *array(const char *name, size_t count) {
    FILE *file = open_file(name, "rb");
    if (!file) return NULL;
    double *values = malloc(count * sizeof(double));
    if (!values || fread(values, sizeof(double), count, file) != count) {
        fprintf(stderr, "cannot read %s\n", name);
        exit(1);
    }
    fclose(file);
    return values;
}

/* Adds one row of the plan to the column sums. */
static void add_row(double mass, const double *g, const double *cost, double eta, size_t k,
                    double *row, double *sums) {
    double top = -INFINITY, total = 0;
    for (size_t j = 0; j < k; j++) top = fmax(top, row[j] = (g[j] - cost[j]) / eta);
    for (size_t j = 0; j < k; j++) total += row[j] = exp(row[j] - top);
    for (size_t j = 0; j < k; j++) sums[j] += mass * row[j] / total;
}

int main(int count, char **arguments) {
    folder = arguments[count - 1];
    const size_t m = setting("m"), n = setting("n"), k = setting("k"), costs = setting("costs");
    const double eta = setting("eta");
    const double *mu = array("mu", m * n), *weights = array("weights", m);
    const double *beta = array("beta", k), *cost = array("cost", costs * n * k);
    double *g = array("start", m * k), *q = malloc(m * k * sizeof(double));
    double *row = malloc(k * sizeof(double));
    puts(cost ? "ready" : "declined it needs the cost as a matrix");
    fflush(stdout);

    char line[16];
    while (cost && fgets(line, sizeof line, stdin)) {
        for (size_t j = 0; j < m * k; j++) q[j] = 1e-300;
        for (size_t a = 0; a < m; a++)
            for (size_t i = 0; i < n; i++)
                if (mu[a * n + i] > 0)
                    add_row(mu[a * n + i], g + a * k, cost + (a % costs * n + i) * k, eta, k, row,
                            q + a * k);
        for (size_t j = 0; j < k; j++) {
            double target = beta ? log(beta[j]) : 0;
            for (size_t a = 0; a < m && !beta; a++) target += weights[a] * log(q[a * k + j]);
            for (size_t a = 0; a < m; a++) g[a * k + j] += eta * (target - log(q[a * k + j]));
        }
        FILE *answer = open_file("potentials", "wb");
        fwrite(g, sizeof(double), m * k, answer);
        fclose(answer);
        puts("potentials passes 1");
        fflush(stdout);
    }
    return 0;
}

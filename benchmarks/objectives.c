/* Twelve of the large problems. Each returns f and writes the gradient into g. */

#include <math.h>

#define OBJECTIVE(name) double name(long n, const double *restrict x, double *restrict g)

static inline double square(double a) { return a * a; }

OBJECTIVE(ext_rosenbrock) {
    double f = 0;
    for (long i = 0; i < n; i += 2) {
        double a = x[i], gap = x[i + 1] - a * a;
        f += 100 * gap * gap + square(1 - a);
        g[i] = -400 * a * gap - 2 * (1 - a);
        g[i + 1] = 200 * gap;
    }
    return f;
}

OBJECTIVE(ext_wood) {
    double f = 0;
    for (long i = 0; i < n; i += 4) {
        double a = x[i], b = x[i + 1] - 1, c = x[i + 2], d = x[i + 3] - 1;
        double p = a * a - x[i + 1], q = c * c - x[i + 3];
        f += 100 * p * p + square(a - 1) + 90 * q * q + square(1 - c) + 10.1 * (b * b + d * d) +
             19.8 * b * d;
        g[i] = 400 * a * p + 2 * (a - 1);
        g[i + 1] = -200 * p + 20.2 * b + 19.8 * d;
        g[i + 2] = 360 * c * q - 2 * (1 - c);
        g[i + 3] = -180 * q + 20.2 * d + 19.8 * b;
    }
    return f;
}

OBJECTIVE(dqdrtic) {
    double f = 0;
    for (long i = 0; i < n; i++) {
        double weight = (i < n - 2) + 100 * (i > 0 && i < n - 1) + 100 * (i > 1);
        f += weight * x[i] * x[i];
        g[i] = 2 * weight * x[i];
    }
    return f;
}

OBJECTIVE(engval1) {
    double f = 0, carried = 0;
    for (long i = 0; i < n - 1; i++) {
        double sum = square(x[i]) + square(x[i + 1]);
        f += sum * sum - 4 * x[i] + 3;
        g[i] = carried + 4 * sum * x[i] - 4;
        carried = 4 * sum * x[i + 1];
    }
    g[n - 1] = carried;
    return f;
}

OBJECTIVE(edensch) {
    double f = 16, carried = 0;
    for (long i = 0; i < n - 1; i++) {
        double a = x[i] - 2, b = x[i + 1];
        f += square(a * a) + square(a * b) + square(b + 1);
        g[i] = carried + 4 * a * a * a + 2 * a * b * b;
        carried = 2 * a * a * b + 2 * (b + 1);
    }
    g[n - 1] = carried;
    return f;
}

OBJECTIVE(liarwhd) {
    double f = 0, gaps = 0;
    for (long i = 0; i < n; i++) {
        double gap = x[i] * x[i] - x[0];
        f += 4 * gap * gap + square(x[i] - 1);
        g[i] = 16 * gap * x[i] + 2 * (x[i] - 1);
        gaps += gap;
    }
    g[0] -= 8 * gaps;
    return f;
}

OBJECTIVE(vardim) {
    double f = 0, weighted = 0;
    for (long i = 0; i < n; i++) {
        f += square(x[i] - 1);
        weighted += (i + 1) * (x[i] - 1);
    }
    double pull = 2 * weighted + 4 * weighted * square(weighted);
    for (long i = 0; i < n; i++) g[i] = 2 * (x[i] - 1) + pull * (i + 1);
    return f + square(weighted) + square(square(weighted));
}

OBJECTIVE(himmelbg) {
    double f = 0;
    for (long i = 0; i < n; i += 2) {
        double a = x[i], b = x[i + 1], bowl = 2 * a * a + 3 * b * b, decay = exp(-a - b);
        f += bowl * decay;
        g[i] = (4 * a - bowl) * decay;
        g[i + 1] = (6 * b - bowl) * decay;
    }
    return f;
}

OBJECTIVE(raydan1) {
    double f = 0;
    for (long i = 0; i < n; i++) {
        double weight = (i + 1) / 10.0, grown = exp(x[i]);
        f += weight * (grown - x[i]);
        g[i] = weight * (grown - 1);
    }
    return f;
}

OBJECTIVE(tridia) {
    double f = square(x[0] - 1), carried = 2 * (x[0] - 1);
    for (long i = 1; i < n; i++) {
        double gap = 2 * x[i] - x[i - 1];
        f += (i + 1) * gap * gap;
        g[i - 1] = carried - 2 * (i + 1) * gap;
        carried = 4 * (i + 1) * gap;
    }
    g[n - 1] = carried;
    return f;
}

OBJECTIVE(partial_perturbed_quadratic) {
    double f = square(x[0]), sum = 0, later = 0;
    for (long i = 0; i < n; i++) {
        g[i] = sum += x[i];
        f += (i + 1) * x[i] * x[i] + sum * sum / 100;
    }
    for (long i = n - 1; i >= 0; i--) {
        later += g[i];
        g[i] = 2 * (i + 1) * x[i] + later / 50;
    }
    g[0] += 2 * x[0];
    return f;
}

OBJECTIVE(sinquad) {
    double first = x[0], last = x[n - 1], ends = last * last - first * first;
    double f = square(square(first - 1)) + ends * ends, gaps = 0, turns = 0;
    for (long i = 1; i < n - 1; i++) {
        double gap = sin(x[i] - last) - first * first + x[i] * x[i], turn = cos(x[i] - last);
        f += gap * gap;
        g[i] = 2 * gap * (turn + 2 * x[i]);
        gaps += gap;
        turns += gap * turn;
    }
    g[0] = 4 * square(first - 1) * (first - 1) - 4 * first * (gaps + ends);
    g[n - 1] = 4 * last * ends - 2 * turns;
    return f;
}

// Eigenvalues and eigenvectors of a small symmetric matrix, on one thread.
//
// Householder reflections make the matrix tridiagonal, and implicit QR steps with Wilkinson's shift
// make that diagonal. The results' bits depend on the n x n matrix alone, and not on its stride.
#pragma once

#include "arrays.hpp"

namespace gpuens {

constexpr int max_qr_steps = 30;  // for one eigenvalue, which takes about two; only a NaN needs a limit

// Reflects the matrix to tridiagonal form. Row k is left with the vector v of its reflection I - v v',
// to the right of the diagonal.
template <class L>
GPUENS_INLINE void tridiagonalize(double* matrix, int n, int stride, double negligible, double* diagonal,
                                  double* off_diagonal) {
    for (int k = 0; k < n; ++k) {
        double* v = matrix + k * stride;
        diagonal[k] = v[k];
        if (k == n - 1) break;
        const double first = v[k + 1];
        double rest = 0;
        for (int j = k + 2; j < n; ++j) rest += v[j] * v[j];
        if (rest <= negligible * negligible) {
            off_diagonal[k] = first;
            for (int j = k + 1; j < n; ++j) v[j] = 0;
            continue;
        }
        const double length = L::sqrt(first * first + rest), scale = 1 / L::sqrt(length * (length + magnitude(first)));
        off_diagonal[k] = first < 0 ? length : -length;
        v[k + 1] -= off_diagonal[k];
        for (int j = k + 1; j < n; ++j) v[j] *= scale;

        // What remains of the matrix, A, becomes A - v w' - w v', where w = A v - v (v' A v) / 2.
        double *w = diagonal, along_v = 0;
        for (int i = k + 1; i < n; ++i) {
            double total = 0;
            for (int j = k + 1; j < n; ++j) total += matrix[i * stride + j] * v[j];
            w[i] = total, along_v += total * v[i];
        }
        for (int i = k + 1; i < n; ++i) w[i] -= 0.5 * along_v * v[i];
        for (int i = k + 1; i < n; ++i) {
            const double v_i = v[i], w_i = w[i];
            for (int j = k + 1; j < n; ++j) matrix[i * stride + j] -= v_i * w[j] + w_i * v[j];
        }
    }
}

// Replaces the reflections' vectors by the product of the reflections, last first.
GPUENS_INLINE void multiply_reflections(double* matrix, int n, int stride) {
    for (int k = n - 1; k >= 0; --k) {
        double* v = matrix + k * stride;
        for (int i = k + 1; i < n; ++i) {
            double *row = matrix + i * stride, along_v = 0;
            for (int j = k + 1; j < n; ++j) along_v += row[j] * v[j];
            for (int j = k + 1; j < n; ++j) row[j] -= along_v * v[j];
        }
        v[k] = 1;
        for (int j = k + 1; j < n; ++j) v[j] = matrix[j * stride + k] = 0;
    }
}

// One QR step on rows `first` to `last` of a tridiagonal matrix. Its rotations also turn `vectors`.
template <class L>
GPUENS_INLINE void qr_step(double* diagonal, double* off_diagonal, int first, int last, double* vectors, int n,
                           int stride) {
    const double half_gap = 0.5 * (diagonal[last - 1] - diagonal[last]);
    const double corner = off_diagonal[last - 1] * off_diagonal[last - 1], root = L::sqrt(half_gap * half_gap + corner);
    const double shift = diagonal[last] - corner / (half_gap < 0 ? half_gap - root : half_gap + root);
    double kept = diagonal[first] - shift, bulge = off_diagonal[first];
    for (int k = first; k < last; ++k) {
        const double length = L::sqrt(kept * kept + bulge * bulge);
        const double cosine = length > 0 ? kept / length : 1, sine = length > 0 ? bulge / length : 0;
        if (k > first) off_diagonal[k - 1] = length;
        const double turn = sine * (diagonal[k + 1] - diagonal[k]) + 2 * cosine * off_diagonal[k];
        diagonal[k] += sine * turn, diagonal[k + 1] -= sine * turn;
        kept = off_diagonal[k] = cosine * turn - off_diagonal[k];
        if (k + 1 < last) bulge = sine * off_diagonal[k + 1], off_diagonal[k + 1] *= cosine;

        double *upper = vectors + k * stride, *lower = upper + stride;
        for (int j = 0; j < n; ++j) {
            const double above = upper[j], below = lower[j];
            upper[j] = cosine * above + sine * below, lower[j] = cosine * below - sine * above;
        }
    }
}

GPUENS_INLINE void exchange(double& a, double& b) {
    const double was = a;
    a = b, b = was;
}

// `matrix` is n x n, with both triangles filled and its rows `stride` apart. Afterwards `values` (n) holds
// the eigenvalues, largest first, and row k of `matrix` is the unit eigenvector of values[k], with either
// sign. `work` has room for n values. In a team, only one lane may call this on the same arrays.
template <class L>
GPUENS_INLINE void symmetric_eigen(double* matrix, int n, int stride, double* values, double* work) {
    double largest = 0;
    for (int i = 0; i < n; ++i)
        for (int j = 0; j <= i; ++j) largest = larger(magnitude(matrix[i * stride + j]), largest);
    const double negligible = 2e-16 * largest;
    double* off_diagonal = work;
    tridiagonalize<L>(matrix, n, stride, negligible, values, off_diagonal);
    multiply_reflections(matrix, n, stride);

    for (int last = n - 1; last > 0; --last) {
        for (int step = 0; step < max_qr_steps; ++step) {
            int first = last;
            while (first > 0 && magnitude(off_diagonal[first - 1]) > negligible) --first;
            if (first == last) break;
            qr_step<L>(values, off_diagonal, first, last, matrix, n, stride);
        }
    }

    for (int k = 0; k < n; ++k) {
        int next = k;
        for (int i = k + 1; i < n; ++i) next = values[i] > values[next] ? i : next;
        if (next == k) continue;
        exchange(values[k], values[next]);
        for (int j = 0; j < n; ++j) exchange(matrix[k * stride + j], matrix[next * stride + j]);
    }
}

}  // namespace gpuens

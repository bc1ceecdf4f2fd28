/* The blocks of ball.py at the points that yield. It prepends L, the unknowns at a point. */
#pragma GCC optimize("O3")

typedef double Vector[L];

INLINE double dot(const Vector x, const Vector y) {
  double sum = 0;
  FEW(k, L) sum += x[k] * y[k];
  return sum;
}

/* |v| and |c| */
void lengths(int64_t count, const Vector *b, const Vector *c, const double *rho, double *of_v,
             double *of_c) {
  EACH(i, count) {
    Vector v;
    FEW(k, L) v[k] = c[i][k] + rho[i] * b[i][k];
    of_v[i] = sqrt(dot(v, v)), of_c[i] = sqrt(dot(c[i], c[i]));
  }
}

/* `radius` is r and `slope` is r', for the points `at`. */
void blocks(int64_t count, const int32_t *at, const Vector *all_b, const Vector *all_c,
            const double *all_rho, const double *radius, const double *slope, int is_exact,
            Vector *restrict S, Vector (*restrict X)[L], Vector (*restrict Y)[L]) {
  EACH(i, count) {
    const double *c = all_c[at[i]], rho = all_rho[at[i]], r = radius[i];
    Vector n, m;
    FEW(k, L) n[k] = c[k] + rho * all_b[at[i]][k];
    const double length = sqrt(dot(n, n)), inside = r / MAX(MAX(r, sqrt(dot(c, c))), 1e-300);
    FEW(k, L) {
      S[i][k] = length * c[k] - r * n[k];
      n[k] *= 1 / length;
      m[k] = is_exact ? c[k] - slope[i] * length * n[k]
                      : (1 - slope[i]) * inside * c[k] + slope[i] * (r - length) * n[k];
    }
    FEW(k, L) FEW(l, L) {
      const double M = is_exact ? m[k] * n[l] : (m[k] * n[l] + n[k] * m[l]) / 2;
      X[i][k][l] = rho * (M - (k == l) * r), Y[i][k][l] = M + (k == l) * (length - r);
    }
    /* The lowest eigenvalue of M is (m.n - |m|) / 2, and its eigenvector is |m| n - m. */
    const double size = sqrt(dot(m, m)), lowest = (dot(m, n) - size) / 2 + (length - r);
    if (is_exact || lowest >= -1e-14 * length) continue;
    FEW(k, L) m[k] = size * n[k] - m[k];
    FEW(k, L) FEW(l, L) Y[i][k][l] -= lowest / dot(m, m) * m[k] * m[l];
  }
}

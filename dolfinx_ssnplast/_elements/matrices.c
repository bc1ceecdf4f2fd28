/* The cell matrices of A, or of -B G B^T, for elements of low degree, added to a sparse matrix.
 * It takes one cell at a time, with the vector registers along the rows of its matrix. It gets the
 * definitions of action.c, and these:
 *
 *     U_DENSE            the whole table of u, with a value for each unknown, [ROWS][Q][a Row]
 *     B_DENSE, V_DENSE   those of b and of psi, [Q][M] and [Q][V]
 *     SPREAD             SYMMETRIZER with a value for each unknown, [S][ROWS][a Row]
 *     REACHES            where that is not all zero, [S][ROWS]
 */
enum { SIZE = N * GDIM, VECS = (SIZE + LANES - 1) / LANES };

/* A value for each unknown of the cell: the nodes, and within each the components. */
typedef union {
  vec v[VECS];
  double at[VECS * LANES];
} Row;

#define ALL(k) FEW(k, VECS)
#define OF_CELL(field, q) ((const double *)at(&batch->field, cell / LANES, q) + cell % LANES)

/* eps and w C eps of each basis function. */
INLINE void responses(const Batch *batch, int64_t cell, Row (*restrict strain)[S],
                      Row (*restrict stress)[S]) {
  double w[Q];
  EACH(q, Q) {
    const double *inverse = OF_CELL(inverse, VARIES * q);
    w[q] = WEIGHTS[q] * *OF_CELL(volume, VARIES * q);
    Row gradient[ROWS];
    FEW(j, ROWS) ALL(k) {
      vec sum = {0};
      FEW(r, ROWS) sum += inverse[(r * ROWS + j) * LANES] * ((const vec *)U_DENSE[r][q])[k];
      gradient[j].v[k] = sum;
    }
    FEW(s, S) ALL(k) {
      vec sum = {0};
      FEW(j, ROWS) if (REACHES[s][j]) sum += gradient[j].v[k] * ((const vec *)SPREAD[s][j])[k];
      strain[q][s].v[k] = sum;
    }
  }
#if V1
  Row trace[Q], mean[V] = {0};
  EACH(q, Q) ALL(k) {
    trace[q].v[k] = (vec){0};
    FEW(s, DIM) trace[q].v[k] += strain[q][s].v[k];
    EACH(i, V) mean[i].v[k] += V_DENSE[q][i] * w[q] * *OF_CELL(inverse_mass, i) * trace[q].v[k];
  }
  EACH(q, Q) ALL(k) {
    EACH(i, V) trace[q].v[k] -= V_DENSE[q][i] * mean[i].v[k];
    FEW(s, DIM) strain[q][s].v[k] -= trace[q].v[k] * (1. / DIM);
  }
#endif
  EACH(q, Q) {
    const double *C = OF_CELL(elasticity, VARIES * q);
    FEW(s, S) ALL(k) {
      vec sum = {0};
      FEW(t, S) sum += C[(s * S + t) * LANES] * strain[q][t].v[k];
      stress[q][s].v[k] = w[q] * sum;
    }
  }
}

/* blocks += left^T right, for so many rows of each. */
INLINE void add_product(int count, const Row *left, const Row *right, const int32_t *slots,
                        double (*restrict blocks)[GDIM][GDIM]) {
  EACH(a, N) {
    Row K[GDIM] = {0};
    EACH(r, count) FEW(i, GDIM) ALL(k) K[i].v[k] += left[r].at[a * GDIM + i] * right[r].v[k];
    EACH(b, N) FEW(i, GDIM) FEW(j, GDIM) blocks[slots[a * N + b]][i][j] += K[i].at[b * GDIM + j];
  }
}

/* Without G it adds A. Each block of G spans `points` points, and is scaled by -`share`. */
void add_matrices(const Batch *batch, const double *G, int points, double share,
                  const int32_t *slots, double (*blocks)[GDIM][GDIM]) {
  const int size = points * L;
  for (int64_t cell = 0; cell < batch->cells; cell++, slots += N * N) {
    const double *own = G + cell * M * L * size;
    int active[M], count = 0;
    if (G) EACH(i, M) {
      int is_active = 0;
      FEW(l, L) is_active |= own[(i * L + l) * size + i % points * L + l] != 0;
      if (is_active) active[count++] = i;
    }
    if (G && !count) continue;
    Row strain[Q][S], stress[Q][S], Bt[M][L], G_Bt[M][L];
    responses(batch, cell, strain, stress);
    if (!G) {
      add_product(Q * S, *strain, *stress, slots, blocks);
      continue;
    }
    memset(Bt, 0, count * sizeof *Bt);
    EACH(a, count) EACH(q, COLLOCATED ? 1 : Q) FEW(l, L) ALL(k) {
      vec sum = {0};
      FEW(s, S) if (PHI[s][l] != 0) sum += PHI[s][l] * stress[COLLOCATED ? active[a] : q][s].v[k];
      Bt[a][l].v[k] += COLLOCATED ? sum : B_DENSE[q][active[a]] * sum;
    }
    EACH(a, count) EACH(l, L) {
      const double *row = own + (active[a] * L + l) * size;
      Row sum = {0};
      EACH(b, count) if (points > 1 || b == a) FEW(m, L) ALL(k)
        sum.v[k] -= row[active[b] % points * L + m] * Bt[b][m].v[k];
      ALL(k) G_Bt[a][l].v[k] = share * sum.v[k];
    }
    add_product(count * L, *Bt, *G_Bt, slots, blocks);
  }
}

void diagonals(const Batch *batch, double (*result)[SIZE]) {
  for (int64_t cell = 0; cell < batch->cells; cell++) {
    Row strain[Q][S], stress[Q][S], sum = {0};
    responses(batch, cell, strain, stress);
    EACH(q, Q) FEW(s, S) ALL(k) sum.v[k] += strain[q][s].v[k] * stress[q][s].v[k];
    memcpy(result[cell], sum.at, sizeof *result);
  }
}

/* The two loops of aggregation.py that NumPy cannot do. It prepends these definitions:
 *
 *     BLOCK, NODES    unknowns at a node, and nodes of a cell
 *     MODES           unknowns of an aggregate
 */
#pragma GCC optimize("O3")
#include <stdint.h>
#include <string.h>

#define EACH(i, n) for (int i = 0; i < (n); i++)
#define ROW(k, starts, i) for (int32_t k = (starts)[i]; k < (starts)[(i) + 1]; k++)

enum { SIZE = BLOCK * NODES };

/* Each node whose neighbours are all free founds an aggregate with them, and the nodes left over
 * join that of a neighbour. `aggregate` comes filled with -1, which isolated nodes keep. */
int aggregate_nodes(int nodes, const int32_t *starts, const int32_t *neighbours,
                    int32_t *aggregate) {
  int count = 0;
  EACH(i, nodes) {
    int is_free = aggregate[i] < 0 && starts[i] < starts[i + 1];
    ROW(k, starts, i) is_free &= aggregate[neighbours[k]] < 0;
    if (!is_free) continue;
    ROW(k, starts, i) aggregate[neighbours[k]] = count;
    aggregate[i] = count++;
  }
  /* A latecomer is marked by a negative number at first, so that no other one follows it. */
  EACH(i, nodes) ROW(k, starts, i)
    if (aggregate[i] == -1 && aggregate[neighbours[k]] >= 0) aggregate[i] = -2 - aggregate[neighbours[k]];
  EACH(i, nodes) if (aggregate[i] < -1) aggregate[i] = -2 - aggregate[i];
  return count;
}

/* coarse += P^T K P for each cell matrix K, whose rows run over the components and then the nodes.
 * P and coarse are block sparse rows, and `reach` lists the aggregates that P has in each cell. */
void add_galerkin(int cells, const int32_t *nodes, const double *matrices,
                  const int32_t *reach_starts, const int32_t *reach, const int32_t *P_starts,
                  const int32_t *P_columns, const double *P_blocks, const int32_t *starts,
                  const int32_t *columns, double *coarse) {
  EACH(cell, cells) {
    const int32_t *aggregates = reach + reach_starts[cell];
    const int count = reach_starts[cell + 1] - reach_starts[cell];
    if (!count) continue;
    const double *K = matrices + (int64_t)cell * SIZE * SIZE;
    double P[count][SIZE][MODES], KP[count][MODES][SIZE];
    memset(P, 0, sizeof P);
    EACH(a, NODES) ROW(k, P_starts, nodes[cell * NODES + a]) {
      int r = 0;
      while (aggregates[r] != P_columns[k]) r++;
      EACH(i, BLOCK) EACH(m, MODES) P[r][i * NODES + a][m] = P_blocks[((int64_t)k * BLOCK + i) * MODES + m];
    }
    EACH(r, count) EACH(m, MODES) {
      double sum[SIZE] = {0};
      EACH(j, SIZE) EACH(i, SIZE) sum[i] += K[j * SIZE + i] * P[r][j][m]; /* K is symmetric. */
      EACH(i, SIZE) KP[r][m][i] = sum[i];
    }
    EACH(r, count) {
      int64_t k = starts[aggregates[r]];
      EACH(s, count) {
        while (columns[k] != aggregates[s]) k++; /* Both are sorted. */
        double sum[MODES][MODES] = {0};
        EACH(i, SIZE) EACH(m, MODES) EACH(n, MODES) sum[m][n] += KP[r][m][i] * P[s][i][n];
        EACH(m, MODES) EACH(n, MODES) coarse[(k * MODES + m) * MODES + n] += sum[m][n];
      }
    }
  }
}

/* The loops that NumPy cannot do for aggregation. aggregation.py prepends these definitions:
 *
 *     BLOCK, NODES    unknowns at a node, and nodes of a cell
 *     MODES           unknowns of an aggregate
 */
#pragma GCC optimize("O3")
#include <stdint.h>
#include <string.h>

#define EACH(i, n) for (int i = 0; i < (n); i++)
#define ROW(k, matrix, i) for (int32_t k = (matrix)->starts[i]; k < (matrix)->starts[(i) + 1]; k++)

enum { SIZE = BLOCK * NODES };

/* The pattern of a sparse matrix, by rows. */
typedef struct {
  int64_t rows;
  const int32_t *starts, *columns;
} Pattern;

typedef double Block[BLOCK][MODES]; /* What each mode is at a node. */

/* Runs over the members of the cells around a node, that node included. */
#define NEIGHBOURS(j, node)                                                                        \
  ROW(k, around, node) ROW(l, members, around->columns[k])                                         \
  for (int32_t j = members->columns[l], once = 1; once; once = 0)

/* Each node whose neighbours are all free founds an aggregate with them, and the nodes left over
 * join that of a neighbour. `aggregate` comes filled with -1, which nodes without cells keep. */
int aggregate_nodes(const Pattern *members, const Pattern *around, int32_t *aggregate) {
  int count = 0;
  EACH(i, around->rows) {
    if (aggregate[i] >= 0) continue;
    int is_free = around->starts[i] < around->starts[i + 1];
    NEIGHBOURS(j, i) is_free &= aggregate[j] < 0;
    if (!is_free) continue;
    NEIGHBOURS(j, i) aggregate[j] = count;
    count++;
  }
  /* A latecomer is marked by a negative number at first, so that no other one follows it. */
  EACH(i, around->rows) if (aggregate[i] == -1)
    NEIGHBOURS(j, i) if (aggregate[i] == -1 && aggregate[j] >= 0) aggregate[i] = -2 - aggregate[j];
  EACH(i, around->rows) if (aggregate[i] < -1) aggregate[i] = -2 - aggregate[i];
  return count;
}

/* At each node, fine += motions * (the sum of the amplitudes, weighted by the indicators). */
void add_prolonged(const Pattern *indicators, const double *weights, const Block *motions,
                   const double *restrict amplitudes, double *restrict fine) {
  EACH(node, indicators->rows) {
    double sum[MODES] = {0};
    ROW(k, indicators, node) EACH(m, MODES)
      sum[m] += weights[k] * amplitudes[(int64_t)indicators->columns[k] * MODES + m];
    EACH(i, BLOCK) EACH(m, MODES) fine[node * BLOCK + i] += motions[node][i][m] * sum[m];
  }
}

/* The transpose. */
void add_restricted(const Pattern *indicators, const double *weights, const Block *motions,
                    const double *restrict fine, double *restrict amplitudes) {
  EACH(node, indicators->rows) {
    double sum[MODES] = {0};
    EACH(i, BLOCK) EACH(m, MODES) sum[m] += motions[node][i][m] * fine[node * BLOCK + i];
    ROW(k, indicators, node) EACH(m, MODES)
      amplitudes[(int64_t)indicators->columns[k] * MODES + m] += weights[k] * sum[m];
  }
}

/* coarse += P^T K P for each cell matrix K, whose rows run over the components and then the nodes.
 * The cells are those from `first` on in `reach`, which lists the aggregates that P has in each. */
void add_galerkin(int first, int cells, const int32_t *nodes, const double *matrices,
                  const Pattern *reach, const Pattern *P_pattern, const Block *P_blocks,
                  const Pattern *pattern, double *coarse) {
  EACH(cell, cells) {
    const int32_t *aggregates = reach->columns + reach->starts[first + cell];
    const int count = reach->starts[first + cell + 1] - reach->starts[first + cell];
    if (!count) continue;
    const double *K = matrices + (int64_t)cell * SIZE * SIZE;
    double P[count][SIZE][MODES], KP[count][MODES][SIZE];
    memset(P, 0, sizeof P);
    EACH(a, NODES) ROW(k, P_pattern, nodes[cell * NODES + a]) {
      int r = 0;
      while (aggregates[r] != P_pattern->columns[k]) r++;
      EACH(i, BLOCK) EACH(m, MODES) P[r][i * NODES + a][m] = P_blocks[k][i][m];
    }
    EACH(r, count) EACH(m, MODES) {
      double sum[SIZE] = {0};
      EACH(j, SIZE) EACH(i, SIZE) sum[i] += K[j * SIZE + i] * P[r][j][m]; /* K is symmetric. */
      EACH(i, SIZE) KP[r][m][i] = sum[i];
    }
    EACH(r, count) {
      int64_t k = pattern->starts[aggregates[r]];
      EACH(s, count) {
        while (pattern->columns[k] != aggregates[s]) k++; /* Both are sorted. */
        double sum[MODES][MODES] = {0};
        EACH(i, SIZE) EACH(m, MODES) EACH(n, MODES) sum[m][n] += KP[r][m][i] * P[s][i][n];
        EACH(m, MODES) EACH(n, MODES) coarse[(k * MODES + m) * MODES + n] += sum[m][n];
      }
    }
  }
}

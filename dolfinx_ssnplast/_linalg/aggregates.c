/* Each free node whose neighbours are all free founds an aggregate with them, and the nodes left
 * over join that of a neighbour. `aggregate` comes as -1 for the nodes that are to join one, and as
 * ABSENT for the others, which keep that. Returns the number of aggregates. */
int aggregate_nodes(const Pattern *graph, int32_t *aggregate) {
  int count = 0;
  EACH(i, graph->rows) {
    int is_free = aggregate[i] == -1;
    if (is_free) ROW(k, graph, i) is_free &= aggregate[graph->columns[k]] < 0;
    if (!is_free) continue;
    ROW(k, graph, i) if (aggregate[graph->columns[k]] == -1) aggregate[graph->columns[k]] = count;
    aggregate[i] = count++;
  }
  /* A latecomer is marked by a negative number at first, so that no other one follows it. */
  EACH(i, graph->rows) ROW(k, graph, i) if (aggregate[i] == -1 && aggregate[graph->columns[k]] >= 0)
    aggregate[i] = ABSENT - 1 - aggregate[graph->columns[k]];
  EACH(i, graph->rows) if (aggregate[i] < ABSENT) aggregate[i] = ABSENT - 1 - aggregate[i];
  return count;
}

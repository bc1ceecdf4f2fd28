/* A batch of cells, as action.c and matrices.c see it. */
typedef double vec __attribute__((vector_size(8 * LANES), aligned(8)));

#define POWER(n) ((n) * (AXES > 1 ? (n) : 1) * (AXES > 2 ? (n) : 1))
enum { N = POWER(N1), M = POWER(M1), Q = POWER(Q1), V = POWER(V1), WIDE = MAX(N, Q) };

/* Values at the points of each group of LANES cells. A stride is 0 where nothing varies. */
typedef struct {
  const vec *values;
  int64_t group, point;
} Field;

typedef struct {
  int64_t cells;
  const int32_t *nodes; /* [group][N][LANES] */
  Field volume, inverse, elasticity, inverse_mass; /* The last is 1 / (psi, 1), by function. */
} Batch;

INLINE const vec *at(const Field *field, int64_t group, int q) {
  return field->values + group * field->group + q * field->point;
}

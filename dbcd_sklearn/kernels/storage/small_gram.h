/* panel += tile[:, first:].T @ tile on and below the diagonal, for panels too thin for BLAS.
 *
 * Rows of the tile and the panel are `stride` long, a multiple of 8, and the panel has a multiple
 * of 4 rows. Some cells above the diagonal are written too. The includer defines LEVEL and TARGET.
 */
TARGET static void LEVEL(small_gram)(
    const double *restrict tile, int64_t n_rows, int64_t first, int64_t width, int64_t stride,
    double *restrict panel
) {
    for (int64_t a = first; a < width; a += 4)
        for (int64_t b = 0; b < a + 4 && b < width; b += 8) {
            Quad sums[4][2] = {{{0}}};
            for (const double *row = tile; row < tile + n_rows * stride; row += stride)
                for (int i = 0; i < 4; i++) {
                    sums[i][0] += row[a + i] * *(const Quad *)(row + b);
                    sums[i][1] += row[a + i] * *(const Quad *)(row + b + 4);
                }
            for (int i = 0; i < 4; i++) {
                *(Quad *)(panel + (a - first + i) * stride + b) += sums[i][0];
                *(Quad *)(panel + (a - first + i) * stride + b + 4) += sums[i][1];
            }
        }
}

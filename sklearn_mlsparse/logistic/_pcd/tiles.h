/* Products with the Hessian of the loss, a tile of samples at a time. See tiles.pyx.
 *
 * Within a tile, a direction is spread to the scores, the scores are multiplied by each sample's
 * own small Hessian, and the result is gathered back to the variables. The scores, a float32 array
 * by output and sample, stay in the cache throughout.
 */
#ifndef MLSPARSE_TILES_H
#define MLSPARSE_TILES_H

#include <float.h>

#include "logistic/_design/lines.h"

/* Samples in a dense tile. More spread the cost of a variable's visit; fewer keep the scores of
 * more classes in the L1 cache. */
#define HEIGHT 128
/* Probabilities and curvatures below this count as 0, since subnormal float32 is very slow. */
#define NEGLIGIBLE (FLT_MIN / FLT_EPSILON / FLT_EPSILON)

/* A variable's product with the scores is kept as LANES partial sums: one vector register, or
 * two of the narrowest. Compilers do not find that layout reliably for themselves. */
#if !defined(__GNUC__)
typedef float Floats;
#elif defined(__AVX512F__)
typedef float Floats __attribute__((vector_size(64), aligned(4), may_alias));
#elif defined(__AVX__)
typedef float Floats __attribute__((vector_size(32), aligned(4), may_alias));
#else
typedef float Floats __attribute__((vector_size(16), aligned(4), may_alias));
#endif
enum { WIDTH = sizeof(Floats) / sizeof(float), LANES = WIDTH > 8 ? WIDTH : 8 };
/* Vectors of scores that stay in registers while all the variables of their output use them. */
enum { HELD = WIDTH > 1 ? HEIGHT / LINE : HEIGHT };

/* Sparse entries come in groups of eight of one variable, and singly. Neither needs a loop of
 * unknown length, whose end would be mispredicted. A position is output * height + sample. */
typedef struct {
    int32_t variable;
    uint16_t position[8];
    float value[8];
} Octet;

typedef struct {
    int32_t variable, position;
    float value;
} Single;

/* float32(columns[which] - origin[:, None]), by tile, column and sample. Only the first n_kept
 * tiles are in `values`. The others are made again whenever they are needed. */
typedef struct {
    const LineSet *columns;
    const int64_t *which;
    const double *origin;
    int64_t n_columns, n_kept;
    float *values;
} DenseTiles;

typedef struct {
    int64_t n_samples, n_outputs, n_variables;
    int64_t height;             /* samples in a tile */
    const int64_t *outputs;     /* by variable */

    float *weights;             /* by sample: the curvature, or with many classes the sample weight */
    float *probability;         /* by tile, output and sample; unused for two classes */
    int32_t *likeliest;         /* by sample: its most probable class */

    const DenseTiles *dense;    /* NULL for sparse columns */
    const int64_t *slots;       /* each variable's column */
    Octet *octets;              /* sparse: by tile, and then by variable */
    Single *singles;
    const int64_t *octet_starts, *single_starts;  /* sparse: by tile */
} TileSet;

/* What one thread writes to. */
typedef struct {
    float *scores;  /* by output and sample of a tile, with two spare rows */
    float *values;  /* dense: room for a tile that is not kept */
    float *lanes;   /* dense: two arrays of partial sums by variable and lane, zero between calls */
} Scratch;

INLINED int64_t samples_in(const TileSet *t, int64_t tile)
{
    const int64_t left = t->n_samples - tile * t->height;
    return left < t->height ? left : t->height;
}

/* to = float32(source[tile's samples]), padded with zeros. */
INLINED void copy_samples(const TileSet *t, int64_t tile, const double *source, float *RESTRICT to)
{
    const int64_t count = samples_in(t, tile);
    source += tile * t->height;
    SIMD()
    for (int64_t i = 0; i < count; i++) to[i] = (float)(source[i] < NEGLIGIBLE ? 0 : source[i]);
    for (int64_t i = count; i < t->height; i++) to[i] = 0;
}

/* Copy a tile's part of each sample's Hessian. `largest` is scratch space for one row. */
INLINED void load_curvature(const TileSet *t, int64_t tile, const double *weights,
                            const double *probability, float *RESTRICT largest)
{
    copy_samples(t, tile, weights, t->weights + tile * t->height);
    if (!probability) return;
    int32_t *RESTRICT likeliest = t->likeliest + tile * t->height;
    for (int64_t i = 0; i < t->height; i++) largest[i] = 0, likeliest[i] = 0;
    for (int32_t k = 0; k < t->n_outputs; k++) {
        float *p = t->probability + (tile * t->n_outputs + k) * t->height;
        copy_samples(t, tile, probability + k * t->n_samples, p);
        SIMD()
        for (int64_t i = 0; i < t->height; i++) {
            likeliest[i] = p[i] > largest[i] ? k : likeliest[i];
            largest[i] = p[i] > largest[i] ? p[i] : largest[i];
        }
    }
}

#define PACK_DENSE(VALUE)                                                                        \
    for (int64_t first = 0; first < count; first += band) {                                      \
        const int64_t last = first + band < count ? first + band : count;                        \
        for (int64_t a = 0; a < copy->n_columns; a++) {                                          \
            const VALUE *x = (const VALUE *)set->values + copy->which[a] * set->step            \
                             + top * stride;                                                     \
            float *RESTRICT to = values + a * HEIGHT;                                      \
            const double origin = copy->origin[a];                                               \
            if (stride == 1)                                                                     \
                for (int64_t i = first; i < last; i++) to[i] = (float)(x[i] - origin);           \
            else                                                                                 \
                for (int64_t i = first; i < last; i++) to[i] = (float)(x[i * stride] - origin);  \
        }                                                                                        \
    }

/* Write one tile to `values`, padded with zeros. */
VECTORISED(void, pack_dense, (const DenseTiles *copy, int64_t tile, float *values))
{
    const LineSet *set = copy->columns;
    const int64_t top = tile * HEIGHT, stride = set->stride;
    const int64_t count = set->length - top < HEIGHT ? set->length - top : HEIGHT;
    const int64_t band = runs_across(set) ? LINE : HEIGHT;  /* Whole lines of the copy. */
    if (count < HEIGHT) memset(values, 0, copy->n_columns * HEIGHT * sizeof(float));
    if (set->wide_values) PACK_DENSE(double)
    else PACK_DENSE(float)
}

/* Deal the entries of variables first to last - 1 to their tiles, and advance each tile's cursors.
 * Entries whose `curvature`, by output and sample, is zero are left out. The columns are sorted.
 * While `octets` is NULL nothing is written, and the cursors only count. */
UNVECTORISED(void, deal_sparse,
             (const TileSet *t, const LineSet *columns, const double *curvature, int64_t first,
              int64_t last, int64_t *RESTRICT octet_cursors, int64_t *RESTRICT single_cursors))
{
    const LineSet set = *columns;
    for (int64_t v = first; v < last; v++) {
        const double *own = curvature + t->outputs[v] * t->n_samples;
        for (int64_t at = set.starts[t->slots[v]], stop = set.stops[t->slots[v]]; at < stop;) {
            const int64_t tile = stored_index(&set, at) / t->height;
            const int64_t base = (t->outputs[v] - tile) * t->height, end = (tile + 1) * t->height;
            int64_t found[8], count = 0;
            for (; at < stop && stored_index(&set, at) < end; at++) {
                found[count] = at, count += own[stored_index(&set, at)] != 0;
                if (count < 8) continue;
                const int64_t place = octet_cursors[tile]++;
                count = 0;
                for (int e = 0; t->octets && e < 8; e++) {
                    t->octets[place].variable = (int32_t)v;
                    t->octets[place].position[e] = (uint16_t)(base + stored_index(&set, found[e]));
                    t->octets[place].value[e] = (float)stored_value(&set, found[e]);
                }
            }
            for (int e = 0; t->octets && e < count; e++) {
                const Single single = {(int32_t)v, (int32_t)(base + stored_index(&set, found[e])),
                                       (float)stored_value(&set, found[e])};
                t->singles[single_cursors[tile] + e] = single;
            }
            single_cursors[tile] += count;
        }
    }
}

/* scores[outputs[v]] += direction[v] * (column of v), for each variable v of a sparse tile. */
UNVECTORISED(void, spread_sparse,
             (const TileSet *t, int64_t tile, const float *direction, float *RESTRICT scores))
{
    for (int64_t at = t->octet_starts[tile]; at < t->octet_starts[tile + 1]; at++) {
        const Octet *octet = t->octets + at;
        const float d = direction[octet->variable];
        for (int e = 0; e < 8; e++) scores[octet->position[e]] += d * octet->value[e];
    }
    for (int64_t at = t->single_starts[tile]; at < t->single_starts[tile + 1]; at++)
        scores[t->singles[at].position] += direction[t->singles[at].variable] * t->singles[at].value;
}

/* out[v] += (column of v) @ scores[outputs[v]], or the same with the column's squares. */
UNVECTORISED(void, dot_sparse,
             (const TileSet *t, int64_t tile, const float *scores, int squared, double *RESTRICT out))
{
    for (int64_t at = t->octet_starts[tile]; at < t->octet_starts[tile + 1]; at++) {
        const Octet *octet = t->octets + at;
        float a[8];
        for (int e = 0; e < 8; e++) a[e] = scores[octet->position[e]] * octet->value[e];
        for (int e = 0; squared && e < 8; e++) a[e] *= octet->value[e];
        out[octet->variable] += ((a[0] + a[1]) + (a[2] + a[3])) + ((a[4] + a[5]) + (a[6] + a[7]));
    }
    for (int64_t at = t->single_starts[tile]; at < t->single_starts[tile + 1]; at++) {
        const Single single = t->singles[at];
        out[single.variable] += scores[single.position] * single.value * (squared ? single.value : 1);
    }
}

/* A dense tile's values: the kept copy, or else one made now in `spare`. */
INLINED const float *dense_values(const DenseTiles *copy, int64_t tile, float *spare)
{
    if (tile < copy->n_kept) return copy->values + tile * copy->n_columns * HEIGHT;
    pack_dense(copy, tile, spare);
    return spare;
}

/* Where the run of variables that share the output of v ends. */
INLINED int64_t end_of_run(const TileSet *t, int64_t v)
{
    const int64_t output = t->outputs[v];
    while (++v < t->n_variables && t->outputs[v] == output) {}
    return v;
}

/* As spread_sparse, for a dense tile. */
VECTORISED(void, spread_dense,
           (const TileSet *t, const float *values, const float *direction, float *scores))
{
    for (int64_t first = 0, last; first < t->n_variables; first = last) {
        last = end_of_run(t, first);
        for (int top = 0; top < HEIGHT; top += HELD * WIDTH) {
            Floats sums[HELD], *s = (Floats *)(scores + t->outputs[first] * HEIGHT + top);
            for (int i = 0; i < HELD; i++) sums[i] = s[i];
            for (int64_t v = first; v < last; v++) {
                const Floats *x = (const Floats *)(values + t->slots[v] * HEIGHT + top);
                for (int i = 0; i < HELD; i++) sums[i] += direction[v] * x[i];
            }
            for (int i = 0; i < HELD; i++) s[i] = sums[i];
        }
    }
}

/* As dot_sparse, but it adds to lanes[v].sum().
 * Adding up the lanes of a vector register is slow, so it waits until many tiles are done. */
INLINED void dot_dense(const TileSet *t, const float *values, const float *scores, int squared,
                       float *RESTRICT lanes)
{
    enum { PARTS = LANES / WIDTH };
    for (int64_t first = 0, last; first < t->n_variables; first = last) {
        last = end_of_run(t, first);
        for (int top = 0; top < HEIGHT; top += HELD * WIDTH) {
            const Floats *s = (const Floats *)(scores + t->outputs[first] * HEIGHT + top);
            Floats held[HELD];
            for (int i = 0; i < HELD; i++) held[i] = s[i];
            for (int64_t v = first; v < last; v++) {
                const Floats *x = (const Floats *)(values + t->slots[v] * HEIGHT + top);
                Floats sums[PARTS] = {0};
                for (int i = 0; i < HELD; i += PARTS)
                    for (int part = 0; part < PARTS; part++) {
                        Floats factor = held[i + part];
                        if (squared) factor *= x[i + part];
                        sums[part] += x[i + part] * factor;
                    }
                for (int part = 0; part < PARTS; part++)
                    ((Floats *)lanes)[v * PARTS + part] += sums[part];
            }
        }
    }
}

/* out += lanes.sum(axis=1), and clear the lanes. */
INLINED void collect_lanes(const TileSet *t, float *RESTRICT lanes, double *RESTRICT out)
{
    for (int64_t v = 0; t->dense && v < t->n_variables; v++, lanes += LANES) {
        double sum = 0;
        for (int i = 0; i < LANES; i++) sum += lanes[i], lanes[i] = 0;
        out[v] += sum;
    }
}

/* sums += scores.sum(axis=1) */
INLINED void add_sums(const TileSet *t, const float *scores, double *sums)
{
    for (int64_t k = 0; k < t->n_outputs; k++, scores += t->height) {
        double sum = 0;
        SIMD(reduction(+ : sum))
        for (int64_t i = 0; i < t->height; i++) sum += scores[i];
        sums[k] += sum;
    }
}

/* Multiply each sample's scores s by its Hessian, weight * (diag(p) - p p'). That ignores a shift
 * of s, so s is measured from the likeliest class: a confident sample then loses no digits. */
INLINED void apply_curvature(const TileSet *t, int64_t tile, float *RESTRICT scores)
{
    const int64_t height = t->height, size = t->n_outputs * height;
    const float *weight = t->weights + tile * height;
    if (t->n_outputs == 1) {
        for (int64_t i = 0; i < height; i++) scores[i] *= weight[i];
        return;
    }
    const float *p = t->probability + tile * size;
    const int32_t *likeliest = t->likeliest + tile * height;
    float *RESTRICT base = scores + size, *RESTRICT mean = base + height;
    for (int64_t i = 0; i < height; i++) base[i] = scores[likeliest[i] * height + i], mean[i] = 0;
    for (int64_t row = 0; row < size; row += height) {
        SIMD()
        for (int64_t i = 0; i < height; i++) mean[i] += p[row + i] * (scores[row + i] -= base[i]);
    }
    for (int64_t row = 0; row < size; row += height) {
        SIMD()
        for (int64_t i = 0; i < height; i++)
            scores[row + i] = weight[i] * p[row + i] * (scores[row + i] - mean[i]);
    }
}

/* Add the part that tiles first to last - 1 have in the Hessian times `direction` to `out`. Both
 * have an entry for each variable, and then one for each output's column of ones. */
VECTORISED(void, multiply_tiles,
           (const TileSet *t, int64_t first, int64_t last, const float *direction,
            const Scratch *scratch, double *out))
{
    float *scores = scratch->scores;
    for (int64_t tile = first; tile < last; tile++) {
        for (int64_t k = 0; k < t->n_outputs; k++) {
            const float shift = direction[t->n_variables + k];
            for (int64_t i = 0; i < t->height; i++) scores[k * t->height + i] = shift;
        }
        const float *values = t->dense ? dense_values(t->dense, tile, scratch->values) : NULL;
        if (values) spread_dense(t, values, direction, scores);
        else spread_sparse(t, tile, direction, scores);
        apply_curvature(t, tile, scores);
        if (values) dot_dense(t, values, scores, 0, scratch->lanes);
        else dot_sparse(t, tile, scores, 0, out);
        add_sums(t, scores, out + t->n_variables);
    }
    collect_lanes(t, scratch->lanes, out);
}

/* Load these tiles' curvature. Add their part of x @ curvature[output] to `sums`, which is laid
 * out as multiply_tiles's `out`, and that of x**2 @ curvature[output] to `squares`. */
VECTORISED(void, weigh_tiles,
           (const TileSet *t, int64_t first, int64_t last, const double *curvature,
            const double *probability, const double *sample_weight,
            const Scratch *scratch, double *sums, double *squares))
{
    float *scores = scratch->scores, *square_lanes = scratch->lanes + t->n_variables * LANES;
    for (int64_t tile = first; tile < last; tile++) {
        load_curvature(t, tile, probability ? sample_weight : curvature, probability, scores);
        for (int64_t k = 0; k < t->n_outputs; k++)
            copy_samples(t, tile, curvature + k * t->n_samples, scores + k * t->height);
        if (t->dense) {
            const float *values = dense_values(t->dense, tile, scratch->values);
            dot_dense(t, values, scores, 0, scratch->lanes);
            dot_dense(t, values, scores, 1, square_lanes);
        } else dot_sparse(t, tile, scores, 0, sums), dot_sparse(t, tile, scores, 1, squares);
        add_sums(t, scores, sums + t->n_variables);
    }
    collect_lanes(t, scratch->lanes, sums);
    collect_lanes(t, square_lanes, squares);
}

#endif

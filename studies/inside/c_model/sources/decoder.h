/* The min-sum decoder of one code block. In here a positive value means a 0 bit. */
#ifndef DECODER_H
#define DECODER_H

#include <stdbool.h>
#include <stdint.h>

#include "work.h"

/* Check z of the edge's row meets the variable column * lifting + (z + shift) mod lifting. */
struct base_edge {
    int32_t column, shift;
};

struct code {
    int32_t lifting, rows, variables, edges;
    int32_t dropped_checks;             /* missing from the end of the last row */
    const int32_t *row_starts;          /* [row + 1]: its first base edge */
    const struct base_edge *base_edges; /* row by row */
    int32_t sent_bits, info_bits, filler_bits;
    const int32_t *sent, *info, *fillers; /* the variable behind each such bit */
};

/* In sixteenths: message = (1 - mu - xi) * max(scale * size - offset, 0) + mu * old + xi * phi. */
struct weights {
    int32_t mu, xi, scale, offset;
};

struct decoder {
    const struct code *code;
    bool layered;
    int32_t iterations;
    int32_t order_length;
    const int32_t *order;          /* the rows that an iteration updates, in their turn */
    bool weights_by_edge;
    const struct weights *weights; /* [iteration][base edge], or else [iteration] */
    bool inherits;                 /* it starts from gamma sixteenths of the last decoder's messages */
    int32_t gamma;
    bool geometric;                /* a message's sizes are 0, 1, 3, 7, ... in place of 0, 1, 2, 3, ... */
    int32_t largest_input, largest_inherited, largest_message, largest_posterior;
};

/* A code block's place in the receiver's memory. */
struct code_block {
    int16_t *input, *posterior; /* [variable] */
    int16_t *messages;          /* by row, then check, then base edge */
};

/* `llrs` are those of the sent bits, in the decoder's steps and positive for a 1. `sums` is [variable]. */
void decoder_start(const struct decoder *decoder, struct code_block block, const int32_t *llrs, int32_t *sums);

void decoder_iterate(const struct decoder *decoder, struct code_block block, int32_t iteration, int32_t *sums,
                     struct work *work);

bool decoder_checks_hold(const struct code *code, struct code_block block);

#endif

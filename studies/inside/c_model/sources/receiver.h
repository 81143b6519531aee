/* A bit-true model of the receiver that sizes.h names, in C99. It allocates nothing and keeps no state of its own.
 *
 * An element is one subcarrier of one data symbol, and elements go symbol by symbol. A coherence block is the
 * elements that share a channel matrix. A stream is one layer of a user. A complex number is two values, the
 * real part first. Outside the decoder, a positive LLR means a 1 bit.
 */
#ifndef RECEIVER_H
#define RECEIVER_H

#include <stdbool.h>
#include <stdint.h>

#include "sizes.h"
#include "work.h"

/* One frame, behind the gain control and the estimators. The gain g brings the mean of |y|^2 to between 0.71 and 1.
 * A sample is round(g * y * 2^SAMPLES_FRACTION) in SAMPLES_BITS bits, and sizes.h has the other inputs' formats
 * likewise. The variances take g^2. A value beyond its word is saturated. */
struct receiver_input {
    int32_t samples[ELEMENTS][2 * ANTENNAS];
    int32_t channel[COHERENCE_BLOCKS][2 * STREAMS * ANTENNAS]; /* by stream, then antenna */
    int32_t noise[COHERENCE_BLOCKS][1];                        /* its variance */
#if HAS_ERROR
    int32_t error[COHERENCE_BLOCKS][1]; /* the variance of the channel estimate's, summed over the streams */
#endif
#if HAS_WHITENER
    int32_t whitener[COHERENCE_BLOCKS][2 * ANTENNAS * ANTENNAS]; /* of coloured noise, row by row */
#endif
};

struct receiver_output {
    uint8_t bits[INFO_BITS]; /* the information bits of all code blocks, user by user, with any CRCs */
    struct work work;
};

/* All that a frame needs on its way. It need not be cleared. It is large, so keep it off the stack. */
struct receiver_memory {
    /* What all stages' detectors share, such as the Gram matrix and the matched filter's output. */
    int32_t block_store[COHERENCE_BLOCKS][BLOCK_STORE_WORDS];
    int32_t element_store[ELEMENTS][ELEMENT_STORE_WORDS];
#if HAS_GAINS
    int32_t gains[COHERENCE_BLOCKS][STREAMS]; /* of the first filter, for the order of the users */
#endif
    int32_t llrs[LLR_BUFFERS][STREAMS][ELEMENTS * BITS_PER_SYMBOL];
    int32_t combined[MOST_SENT_BITS]; /* one user's LLRs, descrambled and with repeated bits added up */
    int16_t block_inputs[VARIABLES], block_posteriors[VARIABLES], messages[EDGES]; /* of all code blocks */
    int32_t sums[MOST_VARIABLES];                                                  /* of one */
    int32_t order[USERS]; /* in which the users take their turns */
};

enum moment {
    STAGE_OPENED,  /* the prior and the order are ready */
    BLOCK_DECODED, /* code block `block` has had `iterations`, from 0 on */
    STAGE_ENDED
};

/* Something that watches the memory, as the test bench does. Stages count from 0. */
typedef void receiver_probe(enum moment moment, int32_t stage, int32_t block, int32_t iterations,
                            const struct receiver_memory *memory);

/* Receives one frame.
 *
 * inputs:     the frame. There are several only if the stages take it in at different word lengths.
 * early_exit: whether users and code blocks stop once their parity checks hold.
 * probe:      may be NULL.
 */
void receive(const struct receiver_input inputs[INTAKES], bool early_exit, struct receiver_memory *memory,
             struct receiver_output *output, receiver_probe *probe);

#endif

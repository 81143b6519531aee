/* What tables.c says of this receiver and its link. */
#ifndef TABLES_H
#define TABLES_H

#include "decoder.h"
#include "receiver.h"

#define STREAM_BITS (ELEMENTS * BITS_PER_SYMBOL)

typedef uint32_t user_set; /* bit u stands for user u */

/* Each works on one coherence block. A detector writes the LLRs of the users that are wanted, and no others. */
typedef void observation_program(const struct receiver_input *input, struct receiver_memory *memory, int32_t block,
                                 struct work *work);
typedef void detector_program(struct receiver_memory *memory, int32_t block, user_set wanted, struct work *work);

struct user {
    int32_t first_stream, streams, first_block, blocks;
    const struct code *code;
    /* Rate matching and scrambling, for each bit of its streams. NULL where a stream is a code block. */
    const int32_t *places; /* among the sent bits of its code blocks */
    const int8_t *signs;   /* -1 where scrambling flips the bit, and 0 where no coded bit is */
};

/* Where a code block's values begin in the memory. */
struct block {
    int32_t user, first_variable, first_edge;
};

struct term {
    enum llr_buffer source;
    int32_t weight;
};

/* A part of the exchange: the sum of the terms over 2^shift, with halves away from zero, in a word of `bits`. */
struct mix {
    int32_t term_count;
    const struct term *terms;
    int shift, bits;
};

enum sorting { AS_BEFORE, BY_INDEX, STRONGEST_FIRST };

struct stage {
    observation_program *observation; /* NULL unless the stage takes the next input in */
    detector_program *detector;       /* NULL: the decoder gets the last stage's input again */
    const struct decoder *decoders;   /* [user]; NULL: the input is handed on as the posterior */
    enum sorting sorting;
    int32_t group;           /* users in a turn */
    bool skips_settled;      /* it leaves out the users whose checks hold */
    bool later_skip_settled; /* and so do all later stages */
    enum llr_buffer extrinsic, decoder_input, posterior; /* where its LLRs go */
    struct mix opening_prior, renewed_prior, to_decoder;
    struct mix carried_extrinsic, carried_decoder_input, carried_posterior; /* the last stage's, in this one's units */
};

extern const struct user users[USERS];
extern const struct block blocks[CODE_BLOCKS];
extern const struct stage stages[STAGES];

#endif

/* Runs the receiver on the export's inputs, and holds every value on its way to the export's. */
#include <stdio.h>
#include <string.h>

#include "tables.h"
#include "vectors.h"

#define LEFT_OUT (-1) /* the iterations of a code block that early exit has spared a stage */
#define READ(folder, name, table)                                                                                   \
    do {                                                                                                            \
        read_from(folder, name);                                                                                    \
        for (size_t row = 0; row < sizeof table / sizeof *table; row++)                                             \
            for (size_t column = 0; column < sizeof *table / sizeof **table; column++)                              \
                table[row][column] = next_value();                                                                  \
    } while (0)

static struct receiver_input inputs[INTAKES];
static struct receiver_memory memory;
static struct receiver_output output;

/* What the decoders of the stage at hand have held. */
static int32_t iterations[CODE_BLOCKS];
static int16_t posteriors[MOST_ITERATIONS + 1][VARIABLES], messages[MOST_ITERATIONS + 1][EDGES];
static int32_t stages_reached;

static void read_inputs(void)
{
    struct receiver_input *input = inputs;
    for (int stage = 0; stage < STAGES; stage++) {
        char folder[32] = "";
        if (!stages[stage].observation)
            continue;
        if (stage > 0)
            sprintf(folder, "stage%d/", stage + 1);
        READ(folder, "samples", input->samples);
        READ(folder, "channel", input->channel);
        READ(folder, "noise", input->noise);
#if HAS_ERROR
        READ(folder, "error", input->error);
#endif
#if HAS_WHITENER
        READ(folder, "whitener", input->whitener);
#endif
        input++;
    }
}

/* On the uplink each user has a folder of its own. Otherwise their lines follow one another in one file. */
static void read_users_file(int32_t stage, int32_t user, const char *name)
{
    char folder[32];
    if (RATE_MATCHED)
        sprintf(folder, "stage%d-user%d/", (int16_t)(stage + 1), (int16_t)(user + 1));
    else
        sprintf(folder, "stage%d/", (int16_t)(stage + 1));
    read_from(folder, name);
}

static void check_llrs(int32_t stage, int32_t user, const char *name, enum llr_buffer buffer, bool is_left_out)
{
    read_users_file(stage, user, name);
    for (int32_t stream = 0; stream < users[user].streams; stream++)
        for (int32_t bit = 0; bit < STREAM_BITS; bit++)
            expect(is_left_out ? 0 : memory.llrs[buffer][users[user].first_stream + stream][bit]);
}

static void check_opening(int32_t stage)
{
    read_from("", "user_order");
    for (int32_t place = 0; place < USERS; place++)
        expect(stage < stages_reached ? memory.order[place] : LEFT_OUT);
    for (int32_t user = 0; stages[stage].detector && user < USERS; user++)
        check_llrs(stage, user, "prior", PRIOR, stage >= stages_reached);
    for (int32_t block = 0; block < CODE_BLOCKS; block++)
        iterations[block] = LEFT_OUT;
}

static void check_values(int32_t stage, int32_t block, const char *name, const int16_t *values, int32_t count)
{
    read_users_file(stage, blocks[block].user, name);
    for (int32_t at = 0; at < count; at++)
        expect(iterations[block] == LEFT_OUT ? 0 : values[at]);
}

/* A code block that has stopped keeps the values of its last iteration. */
static void check_code_block(int32_t stage, int32_t block)
{
    const struct decoder *decoder = &stages[stage].decoders[blocks[block].user];
    int32_t variable = blocks[block].first_variable, edge = blocks[block].first_edge;
    check_values(stage, block, "input", memory.block_inputs + variable, decoder->code->variables);
    for (int32_t done = 0, had = 0; done <= decoder->iterations; done++, had += had < iterations[block]) {
        char name[24];
        sprintf(name, "messages%d", (int16_t)done);
        check_values(stage, block, name, messages[had] + edge, decoder->code->edges);
        sprintf(name, "posterior%d", (int16_t)done);
        check_values(stage, block, name, posteriors[had] + variable, decoder->code->variables);
    }
    read_users_file(stage, blocks[block].user, "iterations");
    expect(iterations[block]);
}

static void check_ending(int32_t stage)
{
    for (int32_t user = 0; stages[stage].detector && user < USERS; user++)
        check_llrs(stage, user, "detector", stages[stage].extrinsic,
                   stages[stage].decoders ? iterations[users[user].first_block] == LEFT_OUT : stage >= stages_reached);
    for (int32_t block = 0; stages[stage].decoders && block < CODE_BLOCKS; block++)
        check_code_block(stage, block);
}

static void watch(enum moment moment, int32_t stage, int32_t block, int32_t done, const struct receiver_memory *seen)
{
    const struct code *code = users[blocks[block].user].code;
    int32_t variable = blocks[block].first_variable, edge = blocks[block].first_edge;
    stages_reached = stage + 1;
    switch (moment) {
    case STAGE_OPENED:
        check_opening(stage);
        break;
    case BLOCK_DECODED:
        iterations[block] = done;
        memcpy(posteriors[done] + variable, seen->block_posteriors + variable, (size_t)code->variables * sizeof(int16_t));
        memcpy(messages[done] + edge, seen->messages + edge, (size_t)code->edges * sizeof(int16_t));
        break;
    case STAGE_ENDED:
        check_ending(stage);
        break;
    }
}

static void check_frame(void)
{
    read_inputs();
    receive(inputs, EXPORT_EARLY_EXIT, &memory, &output, watch);
    for (int32_t stage = stages_reached; stage < STAGES; stage++) {
        check_opening(stage);
        check_ending(stage);
    }
    const uint8_t *bit = output.bits;
    for (int32_t user = 0; user < USERS; user++) {
        read_users_file(STAGES - 1, user, "decoded_bits");
        for (int32_t count = 0; count < users[user].blocks * users[user].code->info_bits; count++)
            expect(*bit++);
    }
}

static void print_buffer(const char *name, size_t bytes, size_t bytes_a_value)
{
    printf("values in %s: %zu\n", name, bytes / bytes_a_value);
}

static void print_memory(void)
{
    print_buffer("inputs", sizeof inputs, sizeof(int32_t));
    print_buffer("block_store", sizeof memory.block_store, sizeof(int32_t));
    print_buffer("element_store", sizeof memory.element_store, sizeof(int32_t));
#if HAS_GAINS
    print_buffer("gains", sizeof memory.gains, sizeof(int32_t));
#endif
    print_buffer("llrs", sizeof memory.llrs, sizeof(int32_t));
    print_buffer("combined", sizeof memory.combined, sizeof(int32_t));
    print_buffer("block_inputs", sizeof memory.block_inputs, sizeof(int16_t));
    print_buffer("block_posteriors", sizeof memory.block_posteriors, sizeof(int16_t));
    print_buffer("messages", sizeof memory.messages, sizeof(int16_t));
    print_buffer("sums", sizeof memory.sums, sizeof(int32_t));
}

int main(void)
{
    long long multiplications = 0, divisions = 0, overflows = 0, check_updates = 0, edge_updates = 0;
    for (int frame = 0; frame < EXPORT_FRAMES; frame++) {
        check_frame();
        multiplications += output.work.multiplications;
        divisions += output.work.divisions;
        overflows += output.work.overflows;
        check_updates += output.work.check_updates;
        edge_updates += output.work.edge_updates;
    }
    long long compared = finish_reading();
    print_memory();
    printf("frames: %d\nmultiplications: %lld\ndivisions: %lld\n", EXPORT_FRAMES, multiplications, divisions);
    printf("check updates: %lld\nedge updates: %lld\noverflows: %lld\n", check_updates, edge_updates, overflows);
    printf("PASSED: all %lld values equal the export's\n", compared);
    return 0;
}

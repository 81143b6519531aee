/* The receiver's loop.
 *
 *   earlier stages -> exchange -> prior -> order of the users, and then in each turn:
 *       detector -> exchange -> code blocks -> decoder -> streams -> exchange -> prior
 *
 * With early exit a user is "settled" once its code blocks meet their checks, and the frame ends when all are.
 */
#include "receiver.h"

#include <stddef.h>

#include "arithmetic.h"
#include "tables.h"

#define ALL_USERS (UINT32_MAX >> (32 - USERS))

struct pass {
    struct receiver_memory *memory;
    struct work *work;
    receiver_probe *probe;
    bool early_exit;
    const struct stage *stage;
    user_set settled;
};

static user_set only(int32_t user) { return UINT32_C(1) << user; }

static void tell(const struct pass *pass, enum moment moment, int32_t block, int32_t iterations)
{
    if (pass->probe)
        pass->probe(moment, (int32_t)(pass->stage - stages), block, iterations, pass->memory);
}

/* The exchange */

static void mix_into(struct pass *pass, enum llr_buffer target, const struct mix *mix, user_set chosen)
{
    for (int32_t number = 0; number < USERS; number++) {
        const struct user *user = &users[number];
        for (int32_t at = 0; (chosen & only(number)) && at < user->streams * STREAM_BITS; at++) {
            int32_t stream = user->first_stream + at / STREAM_BITS, bit = at % STREAM_BITS;
            int64_t sum = 0;
            for (int32_t term = 0; term < mix->term_count; term++)
                sum += times(pass->work, mix->terms[term].weight, pass->memory->llrs[mix->terms[term].source][stream][bit]);
            if (HAS_GAPS && target == PRIOR && user->signs && user->signs[at] == 0)
                sum = 0; /* no decoder knows of a place without a coded bit */
            pass->memory->llrs[target][stream][bit] = in_word(rounded_outwards(sum, mix->shift), mix->bits);
        }
    }
}

/* A user who is left out keeps its LLRs, and a stage without a detector takes the last input again. */
static void carry_over(struct pass *pass, user_set left_out)
{
    const struct stage *stage = pass->stage;
    mix_into(pass, stage->extrinsic, &stage->carried_extrinsic, left_out);
    mix_into(pass, stage->decoder_input, &stage->carried_decoder_input, stage->detector ? left_out : ALL_USERS);
    mix_into(pass, stage->posterior, &stage->carried_posterior, left_out);
}

/* The order of the users */

static int64_t total_gain(const struct receiver_memory *memory, const struct user *user)
{
    int64_t total = 0;
#if HAS_GAINS
    for (int32_t block = 0; block < COHERENCE_BLOCKS; block++)
        for (int32_t stream = 0; stream < user->streams; stream++)
            total += memory->gains[block][user->first_stream + stream];
#else
    (void)memory, (void)user;
#endif
    return total;
}

/* The strongest has the highest mean gain over its streams. In a tie the lower number goes first. */
static void sort_users(struct receiver_memory *memory, enum sorting sorting)
{
    int64_t totals[USERS];
    for (int32_t user = 0; user < USERS; user++) {
        int32_t place = user;
        totals[user] = sorting == STRONGEST_FIRST ? total_gain(memory, &users[user]) : 0;
        for (; place > 0; place--) {
            int32_t other = memory->order[place - 1];
            if (totals[other] * users[user].streams >= totals[user] * users[other].streams)
                break;
            memory->order[place] = other;
        }
        memory->order[place] = user;
    }
}

/* Between streams and code blocks */

static const struct code *code_of(int32_t block) { return users[blocks[block].user].code; }

static struct code_block values_of(struct receiver_memory *memory, int32_t block)
{
    int32_t variable = blocks[block].first_variable, edge = blocks[block].first_edge;
    return (struct code_block){memory->block_inputs + variable, memory->block_posteriors + variable,
                               memory->messages + edge};
}

static int32_t place_of(const struct user *user, int32_t at) { return user->places ? user->places[at] : at; }
static int32_t sign_of(const struct user *user, int32_t at) { return user->signs ? user->signs[at] : 1; }

static int32_t *llr_of(struct pass *pass, enum llr_buffer buffer, const struct user *user, int32_t at)
{
    return &pass->memory->llrs[buffer][user->first_stream + at / STREAM_BITS][at % STREAM_BITS];
}

static void start_code_blocks(struct pass *pass, int32_t number)
{
    const struct user *user = &users[number];
    struct receiver_memory *memory = pass->memory;
    for (int32_t place = 0; place < user->blocks * user->code->sent_bits; place++)
        memory->combined[place] = 0;
    for (int32_t at = 0; at < user->streams * STREAM_BITS; at++)
        memory->combined[place_of(user, at)] += sign_of(user, at) * *llr_of(pass, pass->stage->decoder_input, user, at);
    for (int32_t own = 0; own < user->blocks; own++) {
        decoder_start(&pass->stage->decoders[number], values_of(memory, user->first_block + own),
                      memory->combined + own * user->code->sent_bits, memory->sums);
        tell(pass, BLOCK_DECODED, user->first_block + own, 0);
    }
}

static void posteriors_to_streams(struct pass *pass, const struct user *user)
{
    const struct code *code = user->code;
    for (int32_t at = 0; at < user->streams * STREAM_BITS; at++) {
        int32_t block = user->first_block + place_of(user, at) / code->sent_bits;
        int32_t variable = code->sent[place_of(user, at) % code->sent_bits];
        *llr_of(pass, pass->stage->posterior, user, at) =
            -sign_of(user, at) * values_of(pass->memory, block).posterior[variable];
    }
}

/* Decoding, and early exit */

static bool checks_hold(struct pass *pass, int32_t block)
{
    return decoder_checks_hold(code_of(block), values_of(pass->memory, block));
}

/* Runs the block's iterations after the first `done`. Returns how many it has then had. */
static int32_t iterate(struct pass *pass, int32_t block, int32_t done, bool until_checks_hold)
{
    const struct decoder *decoder = &pass->stage->decoders[blocks[block].user];
    while (done < decoder->iterations) {
        decoder_iterate(decoder, values_of(pass->memory, block), done++, pass->memory->sums, pass->work);
        tell(pass, BLOCK_DECODED, block, done);
        if (until_checks_hold && checks_hold(pass, block))
            break;
    }
    return done;
}

/* Nothing follows, so each code block stops as soon as it can. Inherited messages may already be enough. */
static void decode_last(struct pass *pass, user_set chosen)
{
    for (int32_t block = 0; block < CODE_BLOCKS; block++) {
        int32_t user = blocks[block].user;
        if (!(chosen & only(user)))
            continue;
        if (!(pass->early_exit && pass->stage->decoders[user].inherits && checks_hold(pass, block)))
            iterate(pass, block, 0, pass->early_exit);
    }
}

/* These users succeed together. Each code block pauses once its checks hold. Unless all do, all go on to the end,
 * so that the next detector gets what it would without early exit. */
static void decode_together(struct pass *pass, user_set chosen)
{
    int32_t done[CODE_BLOCKS] = {0};
    bool succeeded = pass->early_exit;
    for (int32_t block = 0; succeeded && block < CODE_BLOCKS; block++)
        if (chosen & only(blocks[block].user)) {
            done[block] = iterate(pass, block, 0, true);
            succeeded = checks_hold(pass, block);
        }
    pass->settled |= chosen;
    for (int32_t block = 0; !succeeded && block < CODE_BLOCKS; block++)
        if (chosen & only(blocks[block].user)) {
            iterate(pass, block, done[block], false);
            if (!(pass->early_exit && pass->stage->later_skip_settled && checks_hold(pass, block)))
                pass->settled &= ~only(blocks[block].user);
        }
}

static void decode(struct pass *pass, user_set chosen, bool last_turn)
{
    for (int32_t user = 0; user < USERS; user++)
        if (chosen & only(user))
            start_code_blocks(pass, user);
    if (last_turn && pass->stage == &stages[STAGES - 1])
        decode_last(pass, chosen);
    else if (!RATE_MATCHED && pass->stage->group == USERS)
        decode_together(pass, chosen);
    else
        for (int32_t user = 0; user < USERS; user++)
            decode_together(pass, chosen & only(user));
    for (int32_t user = 0; user < USERS; user++)
        if (chosen & only(user))
            posteriors_to_streams(pass, &users[user]);
}

static void hand_input_on(struct pass *pass, user_set chosen)
{
    const struct stage *stage = pass->stage;
    for (int32_t user = 0; user < USERS; user++)
        for (int32_t at = 0; (chosen & only(user)) && at < users[user].streams * STREAM_BITS; at++)
            *llr_of(pass, stage->posterior, &users[user], at) = *llr_of(pass, stage->decoder_input, &users[user], at);
}

/* A decoder inherits only from the one just before it. */
static void forget_messages(struct pass *pass, user_set left_out)
{
    for (int32_t block = 0; block < CODE_BLOCKS; block++)
        for (int32_t edge = 0; (left_out & only(blocks[block].user)) && edge < code_of(block)->edges; edge++)
            values_of(pass->memory, block).messages[edge] = 0;
}

/* Turns and stages */

static void run_turn(struct pass *pass, user_set chosen, bool last_turn)
{
    const struct stage *stage = pass->stage;
    if (stage->detector) {
        for (int32_t block = 0; block < COHERENCE_BLOCKS; block++)
            stage->detector(pass->memory, block, chosen, pass->work);
        mix_into(pass, stage->decoder_input, &stage->to_decoder, chosen);
    }
    if (stage->decoders)
        decode(pass, chosen, last_turn);
    else
        hand_input_on(pass, chosen);
    if (stage->detector && !last_turn) /* the next group cancels this one at once */
        mix_into(pass, PRIOR, &stage->renewed_prior, chosen);
}

static void run_stage(struct pass *pass)
{
    const struct stage *stage = pass->stage;
    user_set left_out = stage->skips_settled ? pass->settled : 0;
    if (stage->detector)
        mix_into(pass, PRIOR, &stage->opening_prior, ALL_USERS);
    if (stage->sorting != AS_BEFORE)
        sort_users(pass->memory, stage->sorting);
    tell(pass, STAGE_OPENED, 0, 0);
    carry_over(pass, left_out);
    if (stage->decoders)
        forget_messages(pass, left_out);

    for (int32_t first = 0; first < USERS; first += stage->group) {
        user_set members = 0;
        for (int32_t place = first; place < first + stage->group && place < USERS; place++)
            members |= only(pass->memory->order[place]);
        if (members & ~left_out)
            run_turn(pass, members & ~left_out, first + stage->group >= USERS);
    }
    tell(pass, STAGE_ENDED, 0, 0);
}

void receive(const struct receiver_input inputs[INTAKES], bool early_exit, struct receiver_memory *memory,
             struct receiver_output *output, receiver_probe *probe)
{
    struct pass pass = {memory, &output->work, probe, early_exit, stages, 0};
    output->work = (struct work){0, 0, 0, 0, 0};
    sort_users(memory, BY_INDEX);
    for (; pass.stage < stages + STAGES && pass.settled != ALL_USERS; pass.stage++) {
        if (pass.stage->observation) {
            for (int32_t block = 0; block < COHERENCE_BLOCKS; block++)
                pass.stage->observation(inputs, memory, block, pass.work);
            inputs++;
        }
        run_stage(&pass);
    }

    uint8_t *bit = output->bits;
    for (int32_t block = 0; block < CODE_BLOCKS; block++)
        for (int32_t info = 0; info < code_of(block)->info_bits; info++)
            *bit++ = values_of(memory, block).posterior[code_of(block)->info[info]] < 0;
}

#include "decoder.h"

#include "arithmetic.h"

#define LARGEST_SIZE 1000 /* that a check passes on */

static int32_t checks_in(const struct code *code, int32_t row)
{
    return code->lifting - (row == code->rows - 1 ? code->dropped_checks : 0);
}

static int32_t degree_of(const struct code *code, int32_t row)
{
    return code->row_starts[row + 1] - code->row_starts[row];
}

static int32_t variable_of(const struct code *code, int32_t row, int32_t check, int32_t edge)
{
    struct base_edge base = code->base_edges[code->row_starts[row] + edge];
    return base.column * code->lifting + (check + base.shift) % code->lifting;
}

static int16_t *messages_of(const struct code *code, struct code_block block, int32_t row, int32_t check)
{
    return block.messages + code->row_starts[row] * code->lifting + check * degree_of(code, row);
}

static int16_t saturated(const struct decoder *decoder, int32_t value)
{
    return (int16_t)limited(value, decoder->largest_posterior);
}

/* Rounded with halves away from zero, and then to the nearest size that a message has; the smaller in a tie. */
static int16_t nearest_message(const struct decoder *decoder, int32_t sixteenths)
{
    int32_t size = (int32_t)smaller((absolute(sixteenths) + 8) / 16, decoder->largest_message);
    if (decoder->geometric) {
        int32_t level = 0;
        while (2 * size > level + (2 * level + 1))
            level = 2 * level + 1;
        size = level;
    }
    return (int16_t)(sixteenths < 0 ? -size : size);
}

/* posterior = input + all its messages. The sum is exact, and only then saturated. */
static void sum_up(const struct decoder *decoder, struct code_block block, int32_t *sums)
{
    const struct code *code = decoder->code;
    for (int32_t variable = 0; variable < code->variables; variable++)
        sums[variable] = block.input[variable];
    for (int32_t row = 0; row < code->rows; row++)
        for (int32_t check = 0; check < checks_in(code, row); check++)
            for (int32_t edge = 0; edge < degree_of(code, row); edge++)
                sums[variable_of(code, row, check, edge)] += messages_of(code, block, row, check)[edge];
    for (int32_t variable = 0; variable < code->variables; variable++)
        block.posterior[variable] = saturated(decoder, sums[variable]);
}

void decoder_start(const struct decoder *decoder, struct code_block block, const int32_t *llrs, int32_t *sums)
{
    const struct code *code = decoder->code;
    for (int32_t variable = 0; variable < code->variables; variable++)
        sums[variable] = 0;
    for (int32_t bit = 0; bit < code->filler_bits; bit++)
        sums[code->fillers[bit]] = decoder->largest_posterior;
    for (int32_t bit = 0; bit < code->sent_bits; bit++)
        sums[code->sent[bit]] -= limited(llrs[bit], decoder->largest_input);
    for (int32_t variable = 0; variable < code->variables; variable++)
        block.input[variable] = saturated(decoder, sums[variable]);

    for (int32_t edge = 0; edge < code->edges; edge++) {
        int32_t inherited = decoder->inherits ? limited(block.messages[edge], decoder->largest_inherited) : 0;
        block.messages[edge] = nearest_message(decoder, decoder->gamma * inherited);
    }
    sum_up(decoder, block, sums);
}

static void update_check(const struct decoder *decoder, struct code_block block, int32_t iteration, int32_t row,
                         int32_t check)
{
    const struct code *code = decoder->code;
    int16_t *messages = messages_of(code, block, row, check);

    /* phi is what a variable knows from elsewhere. Its two least sizes and its signs serve all edges. */
    int32_t least = (int32_t)smaller(decoder->largest_posterior, LARGEST_SIZE), second = least;
    bool odd = false;
    for (int32_t edge = 0; edge < degree_of(code, row); edge++) {
        int32_t phi = saturated(decoder, block.posterior[variable_of(code, row, check, edge)] - messages[edge]);
        second = (int32_t)smaller(second, larger(least, absolute(phi)));
        least = (int32_t)smaller(least, absolute(phi));
        odd = odd != (phi < 0);
    }

    for (int32_t edge = 0; edge < degree_of(code, row); edge++) {
        int32_t base_edge = code->row_starts[row] + edge;
        struct weights weights =
            decoder->weights[decoder->weights_by_edge ? iteration * code->row_starts[code->rows] + base_edge : iteration];
        int16_t *posterior = &block.posterior[variable_of(code, row, check, edge)];
        int32_t phi = saturated(decoder, *posterior - messages[edge]);
        int32_t size = absolute(phi) == least ? second : least;
        int32_t weighed = saturated(decoder, (int32_t)larger(weights.scale * size - weights.offset + 8, 0) / 16);
        int32_t fresh = odd != (phi < 0) ? -weighed : weighed;
        messages[edge] = nearest_message(
            decoder, (16 - weights.mu - weights.xi) * fresh + weights.mu * messages[edge] + weights.xi * phi);
        if (decoder->layered)
            *posterior = saturated(decoder, phi + messages[edge]);
    }
}

void decoder_iterate(const struct decoder *decoder, struct code_block block, int32_t iteration, int32_t *sums,
                     struct work *work)
{
    for (int32_t turn = 0; turn < decoder->order_length; turn++) {
        int32_t row = decoder->order[turn];
        for (int32_t check = 0; check < checks_in(decoder->code, row); check++) {
            update_check(decoder, block, iteration, row, check);
            work->check_updates += 1;
            work->edge_updates += degree_of(decoder->code, row);
        }
    }
    if (!decoder->layered)
        sum_up(decoder, block, sums);
}

bool decoder_checks_hold(const struct code *code, struct code_block block)
{
    for (int32_t row = 0; row < code->rows; row++)
        for (int32_t check = 0; check < checks_in(code, row); check++) {
            bool odd = false;
            for (int32_t edge = 0; edge < degree_of(code, row); edge++)
                odd = odd != (block.posterior[variable_of(code, row, check, edge)] < 0);
            if (odd)
                return false;
        }
    return true;
}

/* The integer operations. They shift no negative number, so they mean the same to every compiler. */
#ifndef ARITHMETIC_H
#define ARITHMETIC_H

#include "work.h"

static inline int64_t absolute(int64_t x) { return x < 0 ? -x : x; }
static inline int64_t smaller(int64_t a, int64_t b) { return a < b ? a : b; }
static inline int64_t larger(int64_t a, int64_t b) { return a > b ? a : b; }
static inline int32_t limited(int64_t x, int32_t most) { return (int32_t)larger(smaller(x, most), -most); }

/* A word of so many bits is symmetric about zero. */
static inline int32_t in_word(int64_t x, int bits) { return limited(x, (INT32_C(1) << (bits - 1)) - 1); }

/* The same, where the word is meant to be wide enough. */
static inline int32_t fitted(struct work *work, int64_t x, int bits)
{
    work->overflows += in_word(x, bits) != x;
    return in_word(x, bits);
}

static inline int64_t times(struct work *work, int32_t a, int32_t b)
{
    work->multiplications += 1;
    return (int64_t)a * b;
}

/* x * 2^shift, rounded down. */
static inline int64_t scaled(int64_t x, int shift)
{
    if (shift >= 0)
        return x * (INT64_C(1) << shift);
    shift = shift < -63 ? 63 : -shift;
    return x < 0 ? ~(~x >> shift) : x >> shift;
}

/* x / 2^shift, with halves upwards. */
static inline int64_t rounded(int64_t x, int shift) { return scaled(x + (INT64_C(1) << shift >> 1), -shift); }

/* x / 2^shift, with halves away from zero. */
static inline int64_t rounded_outwards(int64_t x, int shift)
{
    return x < 0 ? -rounded(-x, shift) : rounded(x, shift);
}

/* x / (divisor * 2^shift), with halves away from zero. A divisor of 0 counts as 1. */
static inline int64_t quotient(struct work *work, int64_t x, int32_t divisor, int shift)
{
    int64_t top = scaled(absolute(x), shift < 0 ? -shift : 0);
    int64_t bottom = scaled(larger(absolute(divisor), 1), shift > 0 ? shift : 0);
    int64_t size = (top + bottom / 2) / bottom;
    work->divisions += 1;
    return (x < 0) != (divisor < 0) ? -size : size;
}

/* The square root of max(x, 0) / 2^shift, rounded down. It is found a bit at a time. */
static inline int64_t square_root(struct work *work, int64_t x, int shift)
{
    uint64_t square = (uint64_t)scaled(larger(x, 0), -shift), root = 0;
    for (uint64_t bit = UINT64_C(1) << 31; bit > 0; bit >>= 1)
        if ((root + bit) * (root + bit) <= square)
            root += bit;
    work->divisions += 1;
    return (int64_t)root;
}

#endif

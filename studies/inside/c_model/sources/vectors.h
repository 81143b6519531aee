/* Reading an export's text files, a little at a time. Any fault ends the program with a message and status 1. */
#ifndef VECTORS_H
#define VECTORS_H

#include <stdint.h>

/* Lets the next values come from this file, from where it was last left. */
void read_from(const char *folder, const char *name);

int32_t next_value(void);

/* The next value must be the one that the model has. */
void expect(int32_t found);

/* No file may have values left over. Returns how many were compared. */
long long finish_reading(void);

#endif

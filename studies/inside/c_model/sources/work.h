/* What the receiver counts as it runs. No result depends on it. */
#ifndef WORK_H
#define WORK_H

#include <stdint.h>

struct work {
    int64_t multiplications, divisions; /* of the detectors and exchanges; a square root counts as a division */
    int64_t overflows;                  /* results of a detector that did not fit their word */
    int64_t check_updates, edge_updates;
};

#endif

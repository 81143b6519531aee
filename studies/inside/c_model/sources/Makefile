# `make check` builds the receiver and its test bench, and holds them to this export's vectors.
CFLAGS ?= -std=c99 -O1 -Wall -Wextra -pedantic

RECEIVER = receiver.c decoder.c detectors.c tables.c
HEADERS = receiver.h sizes.h work.h arithmetic.h decoder.h tables.h detectors.h vectors.h

.PHONY: check clean

check: testbench
	./testbench

testbench: testbench.c vectors.c $(RECEIVER) $(HEADERS)
	$(CC) $(CFLAGS) $(LDFLAGS) -o $@ testbench.c vectors.c $(RECEIVER)

clean:
	rm -f testbench

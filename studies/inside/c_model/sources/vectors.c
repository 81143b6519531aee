#include "vectors.h"

#include <ctype.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "sizes.h"

/* There may be more files than can be open at once, so each keeps its place. */
static struct vector_file {
    char path[64];
    long offset, line, value;
} files[EXPORT_FILES], *current;
static int file_count;
static FILE *stream;
static long long compared;

static void fail(const char *fault)
{
    fprintf(stderr, "FAILED: %s, line %ld, value %ld: %s\n", current->path, current->line, current->value, fault);
    exit(1);
}

static void open_file(struct vector_file *file)
{
    if (stream) {
        current->offset = ftell(stream);
        fclose(stream);
    }
    current = file;
    stream = fopen(file->path, "rb");
    if (!stream || fseek(stream, file->offset, SEEK_SET) != 0) {
        fprintf(stderr, "FAILED: %s is missing, or cannot be read\n", file->path);
        exit(1);
    }
}

void read_from(const char *folder, const char *name)
{
    struct vector_file fresh = {"", 0, 1, 0};
    int number = 0;
    sprintf(fresh.path, "%.31s%.24s.txt", folder, name);
    while (number < file_count && strcmp(files[number].path, fresh.path) != 0)
        number++;
    if (number == file_count)
        files[file_count++] = fresh;
    open_file(&files[number]);
}

/* Moves on to the next value's first character, and returns that. */
static int peek(void)
{
    int character;
    while (isspace(character = getc(stream)))
        if (character == '\n') {
            current->line += 1;
            current->value = 0;
        }
    current->value += 1;
    return ungetc(character, stream);
}

int32_t next_value(void)
{
    char text[16] = "", *end;
    if (peek() == EOF || fscanf(stream, "%15s", text) != 1)
        fail("the file ends too soon");
    long long value = strtoll(text, &end, 10);
    if (*end != '\0' || value < INT32_MIN || value > INT32_MAX)
        fail("it is not a whole number of 32 bits");
    return (int32_t)value;
}

void expect(int32_t found)
{
    int32_t expected = next_value();
    if (found != expected) {
        char fault[80];
        sprintf(fault, "the export has %ld, but the model gives %ld", (long)expected, (long)found);
        fail(fault);
    }
    compared += 1;
}

long long finish_reading(void)
{
    for (int number = 0; number < file_count; number++) {
        open_file(&files[number]);
        if (peek() != EOF)
            fail("the file goes on beyond the export's frames");
    }
    fclose(stream);
    return compared;
}

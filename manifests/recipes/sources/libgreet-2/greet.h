#include <stdio.h>

/* Writes a greeting to a stream. The result is negative if it could not. */
int greet(FILE *stream, const char *name);

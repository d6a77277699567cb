#include "greet.h"

int greet(FILE *stream, const char *name) { return fprintf(stream, "Good day, %s.\n", name); }

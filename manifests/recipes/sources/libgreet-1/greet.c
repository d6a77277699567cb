#include <stdio.h>

#include "greet.h"

#ifdef LOUD
#define END "!"
#else
#define END "."
#endif

int greet(const char *name) { return printf("Hello, %s" END "\n", name); }

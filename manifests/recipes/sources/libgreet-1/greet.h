/* Prints a greeting. The result is negative if it could not. */
int greet(const char *name);
